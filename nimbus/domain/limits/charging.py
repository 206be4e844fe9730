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
from nimbus.domain.limits.bucket import SECOND_US, LimitStatus, Meter
from nimbus.domain.limits.plans import Counter, Due, Limit
from nimbus.domain.limits.quota import HIGHEST_QUOTA, Quota
from nimbus.domain.limits.sharing import Contest
from nimbus.domain.limits.usage import ALLOWED, SHADOW
from nimbus.domain.times import format_time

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
    sharer_id: str = (
        ""  # who gets a share of a shared bucket: the user, or the first of a key's line
    )


class Books(Protocol):
    """Where a workspace's use is noted."""

    alerts: QuotaAlerts

    def tally(self, outcome: str, cost: int, now: float) -> None: ...


_ABOVE_ANY_LIMIT = HIGHEST_QUOTA + 1
_Low = tuple[Limit, str, Counter, int, int]
"""A limit that is low or spent: its subject, its counter, the price, and what would be left."""
_Contested = tuple[Meter, int, bool]
"""A bucket that credentials compete for, the price, and whether this one's share is too small."""


def pay(
    charge: Charge,
    refusal: errors.Problem | None,
    counter_of: CounterOf,
    books: Books,
    now_us: int,
) -> tuple[LimitStatus | None, errors.Problem | None]:
    """Return the figures for the headers, and the 429 if there is one or else `refusal`."""
    now, emptiest, least = now_us / SECOND_US, None, _ABOVE_ANY_LIMIT
    payments: tuple[tuple[Counter, int], ...] = ()
    low: tuple[_Low, ...] = ()
    contested: tuple[_Contested, ...] = ()
    for limit, subject in charge.dues:
        counter = counter_of(subject, limit.counter)
        price = charge.cost if limit.counts_cost else charge.fee
        left = counter.advance(limit.limit, now_us, limit.window_us, limit.burst) - price
        if limit.is_shared and (left < 0 or counter.contest) and price:
            left = _offer(counter, charge.sharer_id, price, left + price) - price
            if counter.contest:
                contested += ((counter, price, left < 0),)
        if left <= limit.low_water:
            low += ((limit, subject, counter, price, left),)
            if left < 0:
                continue
        if price:
            payments += ((counter, price),)
        if left < least and not limit.shadow:
            emptiest, least = counter, left
    if low and (refused := _refuse(charge, low, contested, books, now)):
        return refused
    for counter, price in payments:
        counter.use(price, now)
    if contested:
        for meter, price, _ in contested:
            meter.contest.settle(meter, charge.sharer_id, price, price, False)
    if low:
        _note_admission(charge, low, books, now)
    if charge.is_tallied:
        books.tally(ALLOWED if refusal is None else refusal.code, charge.cost, now)
    return emptiest and emptiest.status_with(least), refusal


def _offer(meter: Meter, sharer_id: str, price: int, tokens: int) -> int:
    """Return how many of a shared bucket's tokens are this credential's to take."""
    if meter.contest and not meter.contest.is_over(meter.updated_us):
        return int(meter.contest.offer(meter, sharer_id, price))
    meter.contest = Contest() if tokens < price else None
    return tokens


def _refuse(
    charge: Charge,
    low: tuple[_Low, ...],
    contested: tuple[_Contested, ...],
    books: Books,
    now: float,
) -> tuple[LimitStatus, errors.Problem] | None:
    """Name the limit with the longest wait, if any is spent. After that wait all have room."""
    refuser, longest_wait = None, 0
    for limit, subject, counter, price, left in low:
        if left >= 0 or limit.shadow:
            continue
        if type(counter) is Quota:
            _alert(charge, books, limit, subject, counter, is_reached=True)
        wait = counter.wait_seconds(price)
        if limit.is_shared and isinstance(counter, Meter):
            wait = max(wait, counter.contest.settle(counter, charge.sharer_id, price, 0, True))
        # But a credential's own bucket is named before the workspace's, whatever their waits.
        if refuser is None or (wait > longest_wait and limit.counts_cost):
            refuser = limit, counter, left + price
        longest_wait = max(longest_wait, wait)
    if refuser is None:
        return None
    for meter, price, is_short in contested:
        if not is_short:
            meter.contest.settle(meter, charge.sharer_id, price, 0, False)
    limit, counter, remaining = refuser
    status = counter.status_with(remaining)
    if limit.is_quota:
        figures = charge.cost, status.remaining, format_time(status.reset_at)
        refusal = errors.quota_exceeded(limit.name, longest_wait, *figures)
    else:
        refusal = errors.over_limit(limit.name, longest_wait)
    if charge.is_tallied:
        books.tally(refusal.code, 0, now)
    return status, refusal


def _note_admission(charge: Charge, low: tuple[_Low, ...], books: Books, now: float) -> None:
    for limit, subject, counter, price, left in low:
        if limit.shadow:
            if left < 0:
                books.tally(SHADOW + limit.name, price, now)
        elif type(counter) is Quota:
            _alert(charge, books, limit, subject, counter, is_reached=left == 0)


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
