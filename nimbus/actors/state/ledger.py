"""A workspace's buckets, quotas and tallies of use.

The supervisor holds them, so a crash of the actor refills no bucket and frees no quota.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from copy import copy
from typing import Any

from nimbus.domain.limits.alerts import QuotaAlerts
from nimbus.domain.limits.bucket import SECOND_US, Meter
from nimbus.domain.limits.quota import (
    DAY_SECONDS,
    LAPSES_AFTER_DAYS,
    MOST_DAYS_AHEAD,
    Quota,
    day_of,
)
from nimbus.domain.limits.usage import ALLOWED, Tallies, Tally, parse_tally_subject, tally_subject
from nimbus.scheduling.pacing import emptying

Entries = Mapping[str, Meter | Quota | Tally]
"""By subject. The subject's form says which class it has, and in which table it is stored."""


class Ledger:
    charges = True  # false in a cluster, where Redis holds the buckets and quotas

    def __init__(self, on_change: Callable[[], None], alerts: QuotaAlerts | None = None) -> None:
        self.alerts = alerts or QuotaAlerts()
        self.first_day = 0
        """The stored tallies of earlier days are not loaded, so they must not be written over."""
        self.early: Tallies = {}
        """The use on such days, after a clock was set back. It waits for `load_tallies`."""
        self._on_change = on_change
        self._entries: dict[str, Any] = {}
        self._tally_subjects: set[str] = set()  # so that reading them visits no other entry
        self._loaded_tallies: set[str] = set()
        # The plan's counters, which can be walked here while `_entries` changes.
        self._may_lapse: deque[str] | None = None
        # A used entry passes through these three in order, until its own row is written.
        self._changed: dict[str, Any] = {}
        self._journalled: dict[str, Any] = {}
        self._saving: dict[str, Any] = {}
        self._retired: set[str] = set()
        # Most requests add to one tally, so its subject is kept with the times at which it holds.
        self._usual_subject, self._day_begins, self._day_ends = "", 0.0, 0.0

    @property
    def is_saved(self) -> bool:
        return not (self._changed or self._journalled or self._saving or self.early)

    def peek(self, subject: str) -> Any:
        return self._entries.get(subject)

    def touch(self, subject: str, kind: Callable[[], Any] = Meter) -> Any:
        """Return the subject's entry, and mark it for the next checkpoint."""
        entry = self._changed.get(subject)
        if entry is None:
            entry = self._entries.get(subject)
            if entry is None:
                entry = self._entries[subject] = kind()
                self._index(subject, entry)
            if not self._changed:
                self._on_change()
            self._changed[subject] = entry
        return entry

    def _index(self, subject: str, entry: object) -> None:
        if type(entry) is Tally:
            self._loaded_tallies.add(subject)
        elif "/" in subject:
            if self._may_lapse is None:  # an empty deque is large, and most ledgers need none
                self._may_lapse = deque()
            self._may_lapse.append(subject)

    def tally(self, outcome: str, cost: int, now: float) -> None:
        if outcome is ALLOWED and self._day_begins <= now < self._day_ends:
            subject = self._usual_subject
        elif day_of(now) < self.first_day:
            self.early.setdefault((day_of(now), outcome), Tally()).add(Tally(1, cost))
            self._on_change()
            return
        else:
            subject = tally_subject(day_of(now), outcome)
            if outcome is ALLOWED:
                self._usual_subject, self._day_begins = subject, now - now % DAY_SECONDS
                self._day_ends = self._day_begins + DAY_SECONDS
        tally = self._changed.get(subject) or self._touch_tally(subject)
        tally.requests += 1
        tally.cost += cost

    def _touch_tally(self, subject: str) -> Any:
        self._tally_subjects.add(subject)
        return self.touch(subject, Tally)

    def load_tallies(self, first_day: int, stored: Entries) -> None:
        """Take the stored tallies from that day on, and add the use that has waited for them."""
        self.restore(stored)
        self.first_day = first_day
        for place in [each for each in self.early if each[0] >= first_day]:
            self._touch_tally(tally_subject(*place)).add(self.early.pop(place))

    def tallies(self) -> Tallies:
        """Return copies of the tallies that this ledger has added to."""
        places = {subject: parse_tally_subject(subject) for subject in self._tally_subjects}
        return {place: copy(self._entries[subject]) for subject, place in places.items() if place}

    def restore(self, stored: Entries) -> None:
        """Take a stored entry if we have none, or if another process has used it more since."""
        for subject, entry in stored.items():
            if (ours := self._entries.get(subject)) is None:
                self._index(subject, entry)
            if ours is None or self._is_newer(subject, entry, ours):
                self._entries[subject] = entry
                self._changed.pop(subject, None)
                self._journalled.pop(subject, None)

    def _is_newer(self, subject: str, stored: Any, ours: Any) -> bool:
        if type(ours) is Quota and stored.day > ours.day + MOST_DAYS_AHEAD:
            return not self._is_unsaved(subject)  # or it was stored under a wrong clock
        if type(ours) is Meter and "/" in subject:  # its uses restart after `forget_lapsed`
            return bool((stored.updated_us, stored.uses) > (ours.updated_us, ours.uses))
        return bool(stored.progress > ours.progress)

    def retire(self, subject: str) -> None:
        """Drop an entry that is no longer needed, once its last figures are stored."""
        if self._is_unsaved(subject):
            self._retired.add(subject)
        else:
            self._entries.pop(subject, None)

    def _is_unsaved(self, subject: str) -> bool:
        return subject in self._changed or subject in self._journalled or subject in self._saving

    def subjects(self) -> list[str]:
        return list(self._entries)

    def forget_lapsed(self, subjects: Iterable[str], now: float) -> None:
        """Drop the plan's counters that are as good as new, such as those of revoked keys."""
        for subject in subjects:
            is_candidate = "/" in subject and not self._is_unsaved(subject)
            if is_candidate and _has_lapsed(self._entries.get(subject), now):
                del self._entries[subject]

    def sweep(self, now: float) -> Iterator[None]:
        """Do `forget_lapsed` for one counter in each step. The ledger may be used in between."""
        for _ in range(len(self._may_lapse or ())):
            if not self._may_lapse:
                return
            self.forget_lapsed([subject := self._may_lapse.popleft()], now)
            if subject in self._entries:
                self._may_lapse.append(subject)
            yield

    def clear(self) -> Iterator[None]:
        """Forget all but the tallies, since a deleted workspace's last use is still billed.

        That is done on return. Each step of the result frees one entry, and dropping it frees all.
        """
        forgotten = [self._entries, self._changed, self._journalled]  # a save may read `_saving`
        self._entries, self._changed, self._journalled, self._saving = (
            {subject: held[subject] for subject in self._loaded_tallies if subject in held}
            for held in (*forgotten, self._saving)
        )
        subjects, self._may_lapse = self._may_lapse or deque(), None
        return _free(forgotten, subjects)

    def take_changed(self) -> Entries:
        changed, self._changed = self._changed, {}
        self._journalled |= changed
        return changed

    def begin_save(self) -> Entries:
        self.take_changed()
        self._saving, self._journalled = self._journalled, {}
        return self._saving

    def end_save(self, *, saved: bool) -> None:
        taken, self._saving = self._saving, {}
        if not saved:
            self._journalled |= taken
        if self._retired:
            retired, self._retired = self._retired, set()
            for subject in retired:
                self.retire(subject)


def _free(tables: list[dict[str, Any]], subjects: deque[str]) -> Iterator[None]:
    while subjects:
        subjects.pop()
        yield
    yield from emptying(tables)


def _has_lapsed(entry: object, now: float) -> bool:
    if isinstance(entry, Meter):
        return entry.debt <= (now * SECOND_US - entry.updated_us) * entry.limit
    return isinstance(entry, Quota) and entry.day < day_of(now) - LAPSES_AFTER_DAYS
