"""Routes messages to workspaces, starting their actors on demand and retiring idle ones."""

import contextvars
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Hashable, Iterable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Self, TypeVar

import trio

from nimbus.actors.checkpointer import Checkpointer
from nimbus.actors.mailbox import NIMBUS_ITSELF, Mailbox
from nimbus.actors.messages.limits import ReadMeters, ReadStatuses, ReadTallies
from nimbus.actors.messages.sessions import ForgetExpired
from nimbus.actors.state.ledger import Ledger
from nimbus.actors.state.loading import ActorContext
from nimbus.actors.state.message_types import Change, Message
from nimbus.actors.supervisor import Supervisor
from nimbus.domain.access.callers import Author, Verdict
from nimbus.domain.errors import Problem, overloaded, unavailable
from nimbus.domain.limits.bucket import SECOND_US, LimitStatus, Meter
from nimbus.domain.limits.charging import Charge, pay
from nimbus.domain.limits.plans import Due
from nimbus.domain.limits.usage import Tallies
from nimbus.domain.lru_cache import LruCache
from nimbus.storage.tables.checkpoints import replay_journal

log = logging.getLogger(__name__)

R = TypeVar("R")

MOST_LIVE_ACTORS = 50_000
MOST_ADDRESS_BUCKETS = 100_000
"""Beyond this, the client address that has been quiet for longest gets a full bucket again."""
SWEEP_SECONDS = 300
"""An actor that gets no message between two sweeps is stopped, once its meters are saved."""
_TOLD_AT_ONCE = 4  # waking thousands of actors together would hold up every verdict
_NO_BOOKS = Ledger(lambda: None)  # a charge by address is not tallied


class Workspaces:
    replies_are_final = True  # false in a cluster, where `ask` does I/O before and after a call
    _nursery: trio.Nursery

    def __init__(self, context: ActorContext) -> None:
        self._context = context
        self._live: dict[str, Supervisor] = {}
        self._last_called = Mailbox()
        self._closed = False
        self.is_ready = True
        self._address_buckets = LruCache[str, Meter](MOST_ADDRESS_BUCKETS)
        self.checkpointer = Checkpointer(context.database)

    def ask(
        self, workspace_id: str, message: Message[R], urgent_for: Hashable | None = None
    ) -> Awaitable[R]:
        """Send a message to a workspace's actor, and return an awaitable for the reply.

        `urgent_for` names a sender who may use the mailbox's reserve.
        """
        return self.mailbox_of(workspace_id).ask(message, urgent_for)

    def mailbox_of(self, workspace_id: str) -> Mailbox:
        """Return the mailbox for one call. Use it directly only if `replies_are_final`.

        This starts the actor if need be, so the id must come from a verified credential or from
        storage.
        """
        supervisor = self._live.get(workspace_id) or self._start(workspace_id)
        supervisor.was_called = True
        mailbox = supervisor.mailbox
        if mailbox is self._last_called:
            mailbox.calls_in_a_row += 1
        else:
            self._last_called.calls_in_a_row, self._last_called = 0, mailbox
        return mailbox

    def is_live(self, workspace_id: str) -> bool:
        return workspace_id in self._live

    def mailbox_depths(self) -> list[int]:
        return [supervisor.mailbox.unanswered for supervisor in self._live.values()]

    async def catch_up(self) -> None:
        """Learn what other nodes have committed so far. A single node has nothing to learn."""

    async def live_meters(self, workspace_id: str, subjects: Sequence[str]) -> dict[str, Meter]:
        """Return the subjects' meters that are in memory, and so may be newer than the stored."""
        is_live = self.is_live(workspace_id)
        return await self.ask(workspace_id, ReadMeters(subjects)) if is_live else {}

    async def live_tallies(self, workspace_ids: Sequence[str]) -> dict[str, Tallies]:
        """Return the tallies that are in memory, and so may be newer than the stored."""
        return {
            each: await live.mailbox.ask(ReadTallies(), NIMBUS_ITSELF)
            for each in workspace_ids
            if (live := self._live.get(each)) is not None
        }

    async def read_statuses(self, workspace_id: str, dues: Sequence[Due]) -> list[LimitStatus]:
        """Return what is left of each of a workspace's limits, and charge nothing."""
        return await self.ask(workspace_id, ReadStatuses(dues))

    async def charge_address(self, charge: Charge) -> Verdict:
        """Pay a public route's limit. It belongs to no workspace, so no actor or row holds it."""
        now_us = int(self._context.clock() * SECOND_US)
        status, refusal = pay(charge, None, self._address_bucket, _NO_BOOKS, now_us)
        return Verdict(None, refusal, status)

    def _address_bucket(self, subject: str, _: object) -> Meter:
        if (meter := self._address_buckets.get(subject)) is None:
            self._address_buckets.put(subject, meter := Meter())
        return meter

    async def refresh_accounts(self, user_ids: Iterable[str]) -> None:
        """Call this after a commit that may have changed these users or their memberships."""
        await self._context.accounts.refresh(user_ids)

    async def tell_holders(self, user_id: str, message: Change[None]) -> None:
        """Send a message to every actor that knows the user, and wait for them all.

        The message must write nothing: an actor whose write is rolled back keeps its state.
        """
        holders = self._context.accounts.holders_of(user_id)
        remaining = iter(holders)

        async def tell_some() -> None:
            for workspace_id in remaining:
                await self._tell(workspace_id, message)

        async with trio.open_nursery() as nursery:
            for _ in holders[:_TOLD_AT_ONCE]:
                nursery.start_soon(tell_some)

    async def _tell(self, workspace_id: str, message: Change[None]) -> None:
        if supervisor := self._live.get(workspace_id):
            with suppress(Problem):  # after a failure the actor reloads, which is as good
                await supervisor.mailbox.ask(message, NIMBUS_ITSELF)

    def _start(self, workspace_id: str) -> Supervisor:
        if self._closed:
            raise unavailable()
        if len(self._live) >= MOST_LIVE_ACTORS:
            idle = next((each for each in self._live.values() if each.may_leave), None)
            if idle is None:
                self.checkpointer.save_soon()
                raise overloaded()
            self._retire(idle)
        supervisor = self._live[workspace_id] = self._new_supervisor(workspace_id)
        # A task inherits its starter's context variables, which would keep a request alive.
        contextvars.Context().run(self._nursery.start_soon, supervisor.run)
        return supervisor

    def _new_supervisor(self, workspace_id: str) -> Supervisor:
        return Supervisor(self._context, workspace_id, self.checkpointer.note_change)

    def _retire(self, supervisor: Supervisor) -> None:
        del self._live[supervisor.workspace_id]
        supervisor.stop()

    async def sweep(self) -> None:
        tidy = ForgetExpired(by=Author(None))
        while True:
            await trio.sleep(SWEEP_SECONDS)
            for workspace_id in list(self._live):
                if (supervisor := self._live.get(workspace_id)) is None:
                    continue
                if supervisor.was_called:
                    supervisor.was_called = False
                    await self._tell(workspace_id, tidy)
                elif supervisor.may_leave:
                    self._retire(supervisor)
                    await trio.lowlevel.checkpoint()

    def _duties(self) -> list[Callable[[], Awaitable[None]]]:
        return [self.checkpointer.run, self.sweep]

    async def _save(self) -> None:
        await self.checkpointer.save()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[Self]:
        """Own every actor. On leaving, even by cancellation, buckets and counts are saved."""
        await replay_journal(self._context.database)
        try:
            async with trio.open_nursery() as self._nursery:
                for duty in self._duties():
                    self._nursery.start_soon(duty)
                try:
                    await self.catch_up()
                    yield self
                finally:
                    self._closed = True
                    self._live.clear()
                    self._nursery.cancel_scope.cancel()
        finally:
            with trio.CancelScope(shield=True):
                try:
                    await self._save()
                except Problem:
                    log.error("could not save the last buckets and usage counts")
