"""Hashing and checking passwords with Argon2id, in a thread pool, with throttling before it."""

import os
import secrets
import sys
import threading
from collections.abc import Awaitable, Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import NamedTuple, TypeVar

import trio
from argon2 import PasswordHasher
from argon2.exceptions import VerifyMismatchError

from nimbus.domain import errors
from nimbus.domain.addresses import Address, address_group
from nimbus.domain.records import User
from nimbus.domain.text import normalize_password
from nimbus.domain.times import Clock
from nimbus.flows.service.login_throttle_stores import WrongPasswords
from nimbus.scheduling.fairness import FairGate
from nimbus.scheduling.timed_gate import TimedGate

T = TypeVar("T")

# The settings of OWASP's Password Storage Cheat Sheet.
HASHER = PasswordHasher(time_cost=2, memory_cost=19 * 1024, parallelism=1)
HASH_SECONDS = 0.035
"""About how long one hash takes. The queues assume it until they have measured their own pace."""
LONGEST_WAIT_SECONDS = 10
_MOST_THREADS = 4
_NICENESS = 10


class Standing(NamedTuple):
    """Where a password waits. Lanes take turns, so all strangers together count as few tenants."""

    lane: str
    is_known: bool = False
    """Whether the IP address has logged in to the account before."""


_SIGNED_IN = Standing("signed in")


def _lower_thread_priority() -> None:
    if sys.platform == "linux":  # elsewhere the priority would be the whole process's
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), _NICENESS)


def _matches(password_hash: str | None, password: str) -> bool:
    if not password_hash:
        HASHER.hash(password)  # an unknown e-mail address takes as long as a wrong password
        return False
    try:
        return HASHER.verify(password_hash, password)
    except VerifyMismatchError:
        return False


class Passwords:
    def __init__(
        self, threads: ThreadPoolExecutor, slots: int, clock: Clock, throttle: WrongPasswords
    ) -> None:
        self._threads = threads
        self._clock = clock
        self._callers = FairGate(4096, waiting_per_lane=256, most_lanes=4096)
        self._gate = TimedGate(
            slots,
            slots_per_lane=slots,
            longest_wait_seconds=LONGEST_WAIT_SECONDS,
            turn_seconds=HASH_SECONDS,
        )
        self._throttle = throttle

    async def _in_thread(self, work: Callable[[], T]) -> T:
        done, token = trio.Event(), trio.lowlevel.current_trio_token()
        future = self._threads.submit(work)
        future.add_done_callback(lambda _: token.run_sync_soon(done.set))
        with trio.CancelScope(shield=True):  # the slot is not free until the thread is
            await done.wait()
        return future.result()

    async def hash(self, lane: Hashable, password: str) -> str:
        async with self._callers.turn(("hash", lane)), self._gate.turn("new passwords"):
            return await self._in_thread(lambda: HASHER.hash(normalize_password(password)))

    async def forgive(self, email: str, address: Address | None) -> None:
        """Count a successful login from an IP address whose user has proved ownership otherwise."""
        await self._throttle.record(email, address_group(address), self._clock(), succeeded=True)

    async def _refuse_if_throttled(self, email: str, group: int, is_known: bool) -> None:
        if wait := await self._throttle.wait_seconds(email, group, self._clock(), is_known):
            raise errors.rate_limited(wait, "wrong passwords")

    async def check(
        self,
        email: str,
        password: str,
        address: Address | None,
        find_user: Callable[[], Awaitable[User | None]],
        standing: Standing = _SIGNED_IN,
    ) -> User:
        """Return the user. A wrong password and an unknown or disabled user raise one error."""
        group = address_group(address)
        await self._refuse_if_throttled(email, group, standing.is_known)
        # An IP address gets one turn at a time, so concurrent guesses are counted one by one.
        # Where it is known, only its guesses at that account count, so it waits for no others.
        async with self._callers.turn((email, group) if standing.is_known else group):
            await self._refuse_if_throttled(email, group, standing.is_known)
            user = await find_user()
            stored = user.password_hash if user else None
            async with self._gate.turn(standing.lane):
                matches = await self._in_thread(
                    lambda: _matches(stored, normalize_password(password))
                )
            verified = user if user and matches and not user.disabled else None
            await self._throttle.record(email, group, self._clock(), succeeded=verified is not None)
        if verified is None:
            raise errors.invalid_credentials()
        return verified


def generate_password() -> str:
    return secrets.token_hex(12)


@contextmanager
def open_passwords(clock: Clock, throttle: WrongPasswords) -> Iterator[Passwords]:
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    slots = max(1, min(cores - 1, _MOST_THREADS))  # one core is left to the verdicts
    with ThreadPoolExecutor(slots, "nimbus-hashing", _lower_thread_priority) as threads:
        yield Passwords(threads, slots, clock, throttle)
