"""Counts requests and failures in memory, by the minute, until the audit recorder writes them.

A *subject* is what is counted: an API key, a session, or one kind of failure. Each has a
`SubjectUsage` in each audit log that it touches. That holds a `Count` for each IP address and
outcome, and each `Count` becomes one audit row.

A `SubjectUsage` is *open* while requests are added to it. It is *closed*, and queued, when its
minute ends, or sooner if it counts failures or its log is about to be read. The recorder then
removes it with `take`. The limits below bound the memory in use during a flood or an outage.

`UsageCounts.count` runs for every verdict, and most calls cost one dictionary look-up. Whatever
else a row says about a credential is looked up when the row is written.
"""

from collections import Counter, deque
from collections.abc import Hashable
from typing import NamedTuple

from msgspec import Struct

from nimbus.domain.addresses import Address
from nimbus.domain.errors import Problem
from nimbus.domain.limits.usage import ALLOWED
from nimbus.domain.scopes import Scopes

REFUSING_STATUSES = (401, 403, 429)
LOGIN_FAILED = "login.failed"
ELSEWHERE = "elsewhere"
"""Takes the place of the IP address in a count, once the limits below allow no more addresses."""

# A subject's first count of a minute always keeps its IP address. Others do within these limits.
ADDRESSES_PER_SUBJECT = 50
ADDRESSES_PER_WORKSPACE = 1000
ADDRESSES_IN_ALL = 20_000
MOST_SUBJECTS = 100_000
"""The limit on unwritten subjects. It is doubled for a log with under `_FEW_SUBJECTS` open ones."""
_FEW_SUBJECTS = 16

Source = Address | str | None


class Attempt(Struct, gc=False):
    """One request with a credential. The verdict fills in `sender` and the workspace ids."""

    address: Address | None
    scopes: Scopes = ()  # the scopes that the request needs
    request_id: bytes | None = None
    sender: bytes | str | None = None  # a key's digest, or a session's id
    home_id: str = ""
    visited_id: str | None = None  # another workspace that the request names, and may access


class RowTemplate(NamedTuple):
    """The fields that all audit rows of one subject share. For a failure, this is the subject."""

    log_id: str
    action: str
    actor_type: str
    actor_id: str
    credential_id: str | None
    target_id: str


Subject = bytes | str | RowTemplate  # a key's digest, a session's id, or a kind of failure


class Count(Struct, gc=False):
    first_at: float
    last_at: float
    first_request_id: bytes | None
    scopes: dict[str, int]  # requests by the scope that they used or, if refused, lacked
    requests: int = 0

    def add(self, requests: int, scopes: Scopes, now: float) -> None:
        self.requests += requests
        self.last_at = now
        for scope in scopes:
            self.scopes[scope] = self.scopes.get(scope, 0) + requests


class SubjectUsage(Struct, gc=False):
    log_id: str
    subject: Subject
    counts: dict[tuple[Source, str], Count]  # by source and outcome
    # The fast path: most requests of a key have the address and scopes of its first allowed one.
    # Counting those here touches no other object, so a verdict is as cheap with many keys as few.
    usual_address: Address | None = None
    usual_scopes: Scopes | None = None
    repeats: int = 0
    repeated_at: float = 0.0

    def merge_repeats(self) -> "SubjectUsage":
        if self.repeats:
            count = self.counts[self.usual_address, ALLOWED]
            count.add(self.repeats, self.usual_scopes or (), max(count.last_at, self.repeated_at))
            self.repeats = 0
        return self


_ByLog = dict[str, dict[Hashable, SubjectUsage]]


class UsageCounts:
    def __init__(self) -> None:
        self._opened_at = self._closes_at = 0.0
        self._second_began = self._second_ends = 0.0  # the fast path is valid within this second
        self._oldest_minute: _ByLog = {}  # a closed minute; empty once `take` has removed it all
        self._open: dict[Hashable, SubjectUsage] = {}  # by subject, or by (sender, visited_id)
        self._open_by_log: _ByLog = {}
        self._open_failures: dict[RowTemplate, None] = {}
        self._closed: deque[_ByLog] = deque()
        self._addresses: Counter[str] = Counter()  # by log, towards ADDRESSES_PER_WORKSPACE
        self._addresses_in_all = 0
        self._unwritten = 0
        self.uncounted = 0  # requests that were dropped because of MOST_SUBJECTS

    def count(self, attempt: Attempt, refusal: Problem | None, now: float) -> None:
        """Count any request of an API key, or a refused (401, 403, 429) request of a session."""
        sender = attempt.sender
        if refusal is None:
            usage = self._open.get(sender)
            if (
                usage is not None
                and usage.usual_address is attempt.address
                and usage.usual_scopes == attempt.scopes
                and attempt.visited_id is None
                and self._second_began <= now < self._second_ends
            ):
                usage.repeats += 1
                usage.repeated_at = self._second_began  # shared, so no float is allocated or freed
                return
            if not isinstance(sender, bytes):
                return
            outcome, scopes = ALLOWED, attempt.scopes
        elif sender is None or (
            refusal.status not in REFUSING_STATUSES and isinstance(sender, str)
        ):
            return
        else:
            lacking = refusal.members.get("scope")
            outcome, scopes = refusal.code, (lacking,) if lacking else ()
        if (visited_id := attempt.visited_id) is not None:
            self._add((sender, visited_id), visited_id, sender, attempt, outcome, scopes, now)
            if isinstance(sender, str):
                return  # a user's home is not told what they do in another workspace
        self._add(sender, attempt.home_id, sender, attempt, outcome, scopes, now)

    def count_failure(
        self, failure: RowTemplate, attempt: Attempt, reason: str, now: float
    ) -> None:
        self._add(failure, failure.log_id, failure, attempt, reason, (), now)
        if failure in self._open:
            self._open_failures[failure] = None

    def _add(
        self,
        name: Hashable,
        log_id: str,
        subject: Subject,
        attempt: Attempt,
        outcome: str,
        scopes: Scopes,
        now: float,
    ) -> None:
        if not self._opened_at <= now < self._closes_at:
            self._begin_minute(now)
        self._second_began = now // 1
        self._second_ends = self._second_began + 1
        usage = self._open.get(name) or self._new_usage(name, log_id, subject)
        if usage is None:
            return
        count = usage.counts.get((attempt.address, outcome))
        if count is None:
            count = self._new_count(usage, attempt, outcome, now)
            is_first = outcome is ALLOWED and usage.usual_scopes is None
            if is_first and (attempt.address, outcome) in usage.counts:
                usage.usual_address, usage.usual_scopes = attempt.address, scopes
        count.add(1, scopes, now)

    def _new_usage(self, name: Hashable, log_id: str, subject: Subject) -> SubjectUsage | None:
        has_few = len(self._open_by_log.get(log_id, ())) < _FEW_SUBJECTS
        if self._unwritten >= MOST_SUBJECTS * (2 if has_few else 1):
            self.uncounted += 1
            return None
        self._unwritten += 1
        usage = self._open[name] = SubjectUsage(log_id, subject, {})
        self._open_by_log.setdefault(log_id, {})[name] = usage
        return usage

    def _new_count(self, usage: SubjectUsage, attempt: Attempt, outcome: str, now: float) -> Count:
        source: Source = attempt.address
        if usage.counts:
            if (
                len(usage.counts) < ADDRESSES_PER_SUBJECT
                and self._addresses[usage.log_id] < ADDRESSES_PER_WORKSPACE
                and self._addresses_in_all < ADDRESSES_IN_ALL
            ):
                self._addresses[usage.log_id] += 1
                self._addresses_in_all += 1
            elif source != next(iter(usage.counts))[0]:
                source = ELSEWHERE
        return usage.counts.setdefault((source, outcome), Count(now, now, attempt.request_id, {}))

    def _begin_minute(self, now: float) -> None:
        if not self._oldest_minute:  # the address limits are not reset while storage is behind
            self._oldest_minute = self._open_by_log
            self._addresses, self._addresses_in_all = Counter(), 0
        self.close_all()
        self._opened_at = now // 60 * 60
        self._closes_at = self._opened_at + 60

    def close_all(self) -> None:
        if self._open_by_log:
            self._closed.append(self._open_by_log)
        self._open, self._open_by_log, self._open_failures = {}, {}, {}

    def close_due(self, now: float) -> None:
        """Close the minute if it is over, and close the failures, which do not wait for that."""
        if not self._opened_at <= now < self._closes_at:
            self._begin_minute(now)
        failures, self._open_failures = self._open_failures, {}
        closed: _ByLog = {}
        for failure in failures:
            if usage := self._open.pop(failure, None):
                del self._open_by_log[usage.log_id][failure]
                closed.setdefault(usage.log_id, {})[failure] = usage
        if closed:
            self._closed.append(closed)

    def open_in(self, log_id: str) -> int:
        return len(self._open_by_log.get(log_id, ()))

    def close_log(self, log_id: str) -> None:
        if usage_counts := self._open_by_log.pop(log_id, None):
            for name in usage_counts:
                del self._open[name]
            self._closed.append({log_id: usage_counts})

    def has_closed(self, log_id: str | None = None) -> bool:
        return any(log_id is None or log_id in by_log for by_log in self._closed)

    def take(self, counts: int, only_log_id: str | None = None) -> list[SubjectUsage]:
        """Remove and return closed subjects, oldest first, with about `counts` counts in all."""
        taken: list[SubjectUsage] = []
        for by_log in self._closed:
            while counts > 0 and by_log and (only_log_id is None or only_log_id in by_log):
                if only_log_id is None:
                    log_id, usage_counts = by_log.popitem()
                else:
                    log_id, usage_counts = only_log_id, by_log.pop(only_log_id)
                while counts > 0 and usage_counts:
                    taken.append(usage_counts.popitem()[1].merge_repeats())
                    counts -= len(taken[-1].counts)
                if usage_counts:
                    by_log[log_id] = usage_counts
        self._closed = deque(filter(None, self._closed))
        self._unwritten -= len(taken)
        return taken
