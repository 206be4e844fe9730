"""The queues in which requests wait to have a password hashed.

They wait outside Quart, so that a flood costs little and only a few of its requests compete with
other routes. An address that has logged in to the account before waits only for its own tenant's
logins. Other addresses have two queues for each route: one for those that keep failing, and one
for the rest. The hashing threads serve all these queues in turn.
"""

import random
from collections import defaultdict
from collections.abc import AsyncIterator, Hashable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial

import trio

from nimbus.domain.addresses import address_group
from nimbus.domain.errors import Problem, overloaded
from nimbus.domain.limits.throttle import Throttle
from nimbus.domain.text import parse_email
from nimbus.flows.accounts.known_addresses import KnownAddresses
from nimbus.flows.service.passwords import HASH_SECONDS, LONGEST_WAIT_SECONDS
from nimbus.flows.service.service import Service
from nimbus.http.guard.exchange import Exchange
from nimbus.http.wire import formats
from nimbus.http.wire.forms import read_form
from nimbus.scheduling.fairness import Turnstile
from nimbus.scheduling.timed_gate import TimedGate

STRANGERS_AT_ONCE = 16
_REFUSALS = Throttle("refused logins", burst=20, every_seconds=0.002)
_LONGEST_HOLD_SECONDS = 8
_PASSES_BETWEEN_REFUSALS = 3
_RETRY_SECONDS = (2, 5)
_THROTTLED_TURN_SECONDS = 0.05
_SMALL_BODY = 1024

_gate = partial(
    TimedGate,
    slots_per_lane=4,
    longest_wait_seconds=LONGEST_WAIT_SECONDS,
    turn_seconds=HASH_SECONDS,
)


def _email_in(exchange: Exchange) -> str | None:
    """This only chooses the queue. The route reads the body again, and reports its faults."""
    try:
        if exchange.on_page:
            email = read_form(exchange.body, exchange.headers)[0].get("email")
        else:
            content_type = exchange.headers.get(b"content-type", b"")
            email = formats.decode(exchange.body, content_type).get("email")
        return parse_email(email) if isinstance(email, str) else None
    except (Problem, ValueError):
        return None


class LoginLine:
    def __init__(self, service: Service) -> None:
        self._addresses = service.part(KnownAddresses)
        self._large_bodies = Turnstile(waiting_per_lane=1024)
        self._accounts, self._tenants = _gate(100_000), _gate(1024)
        self._strangers = defaultdict[Hashable, TimedGate](lambda: _gate(STRANGERS_AT_ONCE))
        self._refusals_clear_at: float | None = None
        self._refusing = trio.Lock()

    async def _enter(self, exchange: Exchange, turns: AsyncExitStack) -> TimedGate:
        address = address_group(exchange.address)
        with trio.move_on_after(LONGEST_WAIT_SECONDS):
            if len(exchange.body) > _SMALL_BODY:
                await self._large_bodies.pass_through(address)
            email = _email_in(exchange)
            standing = await self._addresses.standing_of(email, address)
            if standing.is_known:
                # The account has a queue first, so that it cannot fill its tenant's.
                await turns.enter_async_context(self._accounts.turn(email))
                await turns.enter_async_context(self._tenants.turn(standing.lane))
                return self._tenants
            gate = self._strangers[exchange.route_path, standing.lane]
            await turns.enter_async_context(gate.turn(address))
            return gate
        raise overloaded()

    async def _hold_refusal(self) -> None:
        """Space out refusals, or a flood that retries at once would keep the event loop busy."""
        now = trio.current_time()
        seconds = _REFUSALS.wait_seconds(self._refusals_clear_at, now)
        if seconds < _LONGEST_HOLD_SECONDS:
            self._refusals_clear_at = _REFUSALS.after_use(self._refusals_clear_at, now)
        else:
            seconds = _LONGEST_HOLD_SECONDS * random.uniform(0.5, 1)
        await trio.sleep(seconds)
        # Each is logged at the turnstile that all routes wait at. Coming more slowly than it
        # turns, they build up no queue there, however slow the loop's passes are.
        async with self._refusing:
            for _ in range(_PASSES_BETWEEN_REFUSALS):
                await trio.lowlevel.checkpoint()

    @asynccontextmanager
    async def turn(self, exchange: Exchange) -> AsyncIterator[None]:
        """Wait for the request's turn, or raise a 503. Cancelling gives up the place."""
        async with AsyncExitStack() as turns:
            try:
                gate = await self._enter(exchange, turns)
            except Problem as problem:
                await turns.aclose()
                if problem.code == "overloaded":
                    # It is random, or a burst that was refused together would return together.
                    problem.retry_after_seconds = random.randint(*_RETRY_SECONDS)
                    await self._hold_refusal()
                raise
            try:
                yield
            except Problem as problem:
                # A throttled guess is not hashed, so nothing else slows a crowd of them.
                if problem.status == 429 and gate.lanes_waiting > STRANGERS_AT_ONCE:
                    await trio.sleep(_THROTTLED_TURN_SECONDS)
                raise
