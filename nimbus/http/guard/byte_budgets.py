"""Budgets for bytes in flight: request bodies, answers that are being built, and unsent answers.

Each request holds a `Claim` on its owner's budget, and resizes it before it needs more memory.
The owner is a workspace or, for a caller with no valid credential, an IP address. A claim that does
not fit is refused with 503. What must not be refused, such as a revocation or the answer to a write
that is already made, overdraws the budget instead, and its client then has little time to stall.
"""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager

import trio

from nimbus.domain.addresses import Address, address_group
from nimbus.domain.errors import Problem
from nimbus.flows.service.service import Service
from nimbus.http.wire.asgi import Event, Receive, Send

KIB, MIB = 1024, 1024 * 1024

WORKSPACE_BYTES = 24 * MIB
"""The promise is 32 MB of real memory. The rest is for overdrafts and the allocator's waste."""
ANONYMOUS_BYTES = 24 * MIB
SERVER_BYTES = 256 * MIB
GATEWAY_BYTES = 128 * MIB  # beside the server's; it carries the verdicts of all workspaces
_ADMINS_BYTES, _ALL_ADMINS_BYTES = 4 * MIB, 32 * MIB  # the same, for admins of a full workspace
REQUEST_BYTES = 16 * KIB
"""What a request's task and objects take, besides its headers and body."""
BUILDING_BYTES = 3 * MIB  # a full page as rows, as records and encoded
SMALL_CLAIM_BYTES = 96 * KIB
_ORDINARY_HEAD_BYTES = 2 * KIB
OVERDRAWN_SECONDS = 2
OVERDRAWN_BYTES = 6 * MIB


def over_budget() -> Problem:
    detail = "Too many bytes of uploads and unread answers are in flight. Retry shortly."
    return Problem(503, "overloaded", detail, 1)


class Budget:
    """A total that owners share. The fuller it is, the less of it one owner may take."""

    def __init__(self, service: Service, total: int, least_share: int, most_share: int) -> None:
        self._metrics = service.database.metrics
        self._total, self._least_share, self._most_share = total, least_share, most_share
        self._used = 0
        self.by_owner: dict[Hashable, int] = {}
        self.leaders: dict[Hashable, Claim] = {}
        self._overdrawn_waits: dict[Hashable, dict[trio.CancelScope, int]] = {}  # by owner
        self._overdrawn_bytes = 0

    def has_room(self, owner: Hashable, held: int, wanted: int) -> bool:
        """Return whether one of the owner's claims may grow from `held` to `wanted`."""
        owned, total = self.by_owner.get(owner, 0), self._total
        share = min(self._most_share, max(self._least_share, (total - self._used + owned) // 4))
        if wanted > SMALL_CLAIM_BYTES:  # large claims leave room for ordinary requests
            share, total = share * 7 // 8, total * 7 // 8
        more = wanted - held
        # A claim that is alone may exceed the share, or no retry of it could ever succeed.
        return self._used + more <= total and (owned + more <= share or owned == held)

    def add(self, owner: Hashable, size: int) -> None:
        self._used += size
        self._metrics.bytes_in_flight += size
        if owned := self.by_owner.pop(owner, 0) + size:
            self.by_owner[owner] = owned

    def _end_wait(self, owner: Hashable, wait: trio.CancelScope) -> None:
        waits = self._overdrawn_waits.get(owner, {})
        self._overdrawn_bytes -= waits.pop(wait, 0)
        if not waits:
            self._overdrawn_waits.pop(owner, None)

    @contextmanager
    def overdrawn_wait(self, owner: Hashable, size: int, deadline: float) -> Iterator[None]:
        """Wait for a client with no room to do so.

        If too many wait, the oldest of the owner that has the most gives way.
        """
        by_owner = self._overdrawn_waits
        while by_owner and self._overdrawn_bytes + size > OVERDRAWN_BYTES:
            heaviest = max(by_owner, key=lambda each: sum(by_owner[each].values()))
            self._end_wait(heaviest, oldest := next(iter(by_owner[heaviest])))
            oldest.cancel()
        with trio.move_on_at(deadline) as wait:
            by_owner.setdefault(owner, {})[wait] = size
            self._overdrawn_bytes += size
            try:
                yield
            finally:
                self._end_wait(owner, wait)


class Claim:
    __slots__ = ("_budget", "_overdrawn_until", "_owner", "size")

    def __init__(self, budget: Budget, owner: Hashable) -> None:
        self._budget, self._owner = budget, owner
        self.size = 0
        self._overdrawn_until: float | None = None

    @property
    def is_alone(self) -> bool:
        return self._budget.by_owner.get(self._owner, 0) == self.size

    def resize(self, size: int, *, may_overdraw: bool = False) -> None:
        """Raise a 503 if the claim grows and there is no room, unless it may overdraw."""
        if size > self.size and not self._budget.has_room(self._owner, self.size, size):
            if not may_overdraw:
                raise over_budget()
            if self._overdrawn_until is None:
                self._overdrawn_until = trio.current_time() + OVERDRAWN_SECONDS
        self._budget.add(self._owner, size - self.size)
        self.size = size

    def grow(self, size: int, *, may_lead: bool) -> None:
        """One claim of an owner may lead and overdraw, or those that wait could starve them all."""
        leads = may_lead and self._budget.leaders.setdefault(self._owner, self) is self
        self.resize(self.size + size, may_overdraw=leads)

    def hold_head(self, size: int) -> None:
        """Claim for an unfinished head. One of an ordinary size is never refused."""
        if size or self.size:
            self.resize(size, may_overdraw=size <= _ORDINARY_HEAD_BYTES or self.is_alone)

    def release(self) -> None:
        if self.size:
            self._budget.add(self._owner, -self.size)
            if self._budget.leaders.get(self._owner) is self:
                del self._budget.leaders[self._owner]
            self.size = 0

    async def receive(self, receive: Receive) -> Event:
        """Receive part of the body. Raises a 503 if the claim is overdrawn and it is late."""
        if self._overdrawn_until is None:
            return await receive()
        with self._budget.overdrawn_wait(self._owner, self.size, self._overdrawn_until):
            return await receive()
        raise over_budget()

    async def send(self, send: Send, event: Event) -> None:
        """Send part of the answer. Raises TimeoutError if it is overdrawn and goes unread."""
        if self._overdrawn_until is None:
            return await send(event)
        deadline = trio.current_time() + OVERDRAWN_SECONDS
        with self._budget.overdrawn_wait(self._owner, self.size, deadline):
            return await send(event)
        raise TimeoutError


class ByteBudgets:
    """The server's budget, of which a fixed part is for callers with no valid credential."""

    def __init__(self, service: Service) -> None:
        self._workspaces = Budget(service, SERVER_BYTES - ANONYMOUS_BYTES, 4 * MIB, WORKSPACE_BYTES)
        self._anonymous = Budget(service, ANONYMOUS_BYTES, 256 * KIB, ANONYMOUS_BYTES)
        self._admins = Budget(service, _ALL_ADMINS_BYTES, _ADMINS_BYTES, _ADMINS_BYTES)
        self._gateway = Budget(service, GATEWAY_BYTES, GATEWAY_BYTES, GATEWAY_BYTES)

    def for_gateway(self) -> Claim:
        return Claim(self._gateway, None)

    def for_admin(self, lane: str) -> Claim:
        """An admin must still be able to find and revoke the key that fills the budget."""
        has_room = self._workspaces.has_room(lane, 0, 2 * _ADMINS_BYTES)
        return Claim(self._workspaces if has_room else self._admins, lane)

    def for_workspace(self, lane: str) -> Claim:
        """The operator and the metrics scraper each count as a workspace."""
        return Claim(self._workspaces, lane)

    def for_address(self, address: Address | None) -> Claim:
        return Claim(self._anonymous, address_group(address))
