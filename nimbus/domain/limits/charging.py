"""Pays a list of limits: all of them, or none.

Every limit of a request goes through `pay`: those of its credential, its workspace, its plan and
its client address. On one node `pay` works on the counters themselves. In a cluster a Redis script
does the paying and returns the counters as they were before, and `pay` replays it on those.
"""

from collections.abc import Callable
from copy import copy
from typing import Any, Protocol

from msgspec import Struct

from nimbus.domain import errors
from nimbus.domain.limits.alerts import REACHED, WARNING, QuotaAlerts
from nimbus.domain.limits.bucket import SECOND_US, LimitStatus
from nimbus.domain.limits.plans import Counter, Due, Limit
from nimbus.domain.limits.quota import Quota
from nimbus.domain.limits.usage import ALLOWED, SHADOW

CounterOf = Callable[[str, Any], Any]
"""Returns a subject's counter, and makes one of the given class if there is none."""


class Charge(Struct, frozen=True, gc=False, cache_hash=True):
    workspace_id: str  # whose counters these are
    dues: tuple[Due, ...]
    fee: int  # for each limit that counts requests: 1, or 0 to read it only
    cost: int  # for each limit that counts cost
    is_tallied: bool = False  # whether the request acts on this workspace's guarded API
    payer_id: str = ""  # the key or the user
    credential_id: str = ""  # the key or the session, if this is its home


class Books(Protocol):
    """Where a workspace's use is noted."""

    alerts: QuotaAlerts

    def tally(self, outcome: str, cost: int, now: float) -> None: ...


def pay(
    charge: Charge,
    refusal: errors.Problem | None,
    counter_of: CounterOf,
    books: Books,
    now_us: int,
) -> tuple[LimitStatus | None, errors.Problem | None]:
    """Return the figures for the headers, and the 429 if there is one or else `refusal`."""
    fee, cost, now = charge.fee, charge.cost, now_us / SECOND_US
    payments: list[tuple[Limit, str, Counter, int]] = []
    would_refuse: tuple[Limit, ...] = ()
    refuser, longest_wait = None, 0
    for limit, subject in charge.dues:
        counter = counter_of(subject, limit.counter)
        counter.advance(limit.limit, now_us, limit.window_us, limit.burst)
        price = cost if limit.counts_cost else fee
        if not (wait := counter.wait_seconds(price)):
            payments.append((limit, subject, counter, price))
        elif limit.shadow:
            would_refuse += (limit,)
        else:
            if type(counter) is Quota:
                _alert(charge, books, limit, subject, counter, is_reached=True)
            # A credential's own bucket is named before the workspace's, whatever their waits.
            if refuser is None or (wait > longest_wait and limit.counts_cost):
                refuser = limit, counter
            longest_wait = max(longest_wait, wait)

    if refuser is not None:
        limit, counter = refuser
        refusal = errors.over_limit(limit.name, longest_wait, is_quota=limit.is_quota)
        if charge.is_tallied:
            books.tally(refusal.code, 0, now)
        return counter.limit_status(), refusal

    emptiest = None
    for limit, subject, counter, price in payments:
        if price:
            counter.use(price, now)
        if limit.shadow:
            continue
        if emptiest is None or counter.remaining() < emptiest.remaining():
            emptiest = counter
        if type(counter) is Quota and 5 * counter.spent >= 4 * limit.limit:
            _alert(charge, books, limit, subject, counter, is_reached=not counter.remaining())
    if charge.is_tallied:
        books.tally(ALLOWED if refusal is None else refusal.code, cost, now)
        for limit in would_refuse:
            books.tally(SHADOW + limit.name, cost, now)
    return None if emptiest is None else emptiest.limit_status(), refusal


def status_of(limit: Limit, counter: Counter | None, now_us: int) -> LimitStatus:
    """Read a counter, which may not exist yet, and leave it unchanged."""
    counter = limit.counter() if counter is None else copy(counter)
    counter.advance(limit.limit, now_us, limit.window_us, limit.burst)
    return counter.limit_status()


def _alert(
    charge: Charge, books: Books, limit: Limit, subject: str, quota: Quota, *, is_reached: bool
) -> None:
    for event in (WARNING, REACHED) if is_reached else (WARNING,):
        books.alerts.note(event, charge.workspace_id, subject, limit, quota, charge.payer_id)
