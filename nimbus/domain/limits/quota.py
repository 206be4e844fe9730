"""A quota counts what was spent in a day or a month, and starts afresh at midnight UTC.

It always counts both, so the count stays true when another plan has the other window under the same
name. It also stores the last day on which it was looked at. That day never moves back with the
clock, so setting a clock back over midnight and forward again frees nothing.

A cluster runs the same arithmetic in a Redis script, and a test checks that the results agree.
"""

from calendar import monthrange
from datetime import date, timedelta
from functools import lru_cache

from msgspec import Struct

from nimbus.domain.limits.bucket import SECOND_US, LimitStatus

DAY_SECONDS = 86_400
DAY_US = DAY_SECONDS * SECOND_US
MONTH_US = 31 * DAY_US  # stands for the calendar month, whatever its length
HIGHEST_QUOTA = 10**15  # which the doubles of Lua and JavaScript hold exactly
MOST_DAYS_AHEAD = 3
"""A count from further in the future came from a wrong clock, and is taken to be today's."""
LAPSES_AFTER_DAYS = 31 + MOST_DAYS_AHEAD
"""A count that is older belongs to no current period, whichever plan the workspace gets."""
_EPOCH = date(1970, 1, 1)


def day_of(now: float) -> int:
    """Days are numbered from 1 January 1970, in UTC."""
    return int(now // DAY_SECONDS)


def date_of(day: int) -> date:
    return _EPOCH + timedelta(days=day)


@lru_cache(maxsize=64)
def period_around(day: int, window_us: int) -> range:
    """Return the days of the period that this day is in."""
    if window_us == DAY_US:
        return range(day, day + 1)
    when = date_of(day)
    first = day - when.day + 1
    return range(first, first + monthrange(when.year, when.month)[1])


class Quota(Struct, gc=False):
    """Has the methods of a `Meter`, so that a verdict pays both alike."""

    spent: int = 0  # in the month of `day`
    day: int = 0
    spent_earlier: int = 0  # the part of `spent` from before `day`
    # `advance` sets the fields below, and they are not stored.
    limit: int = 0
    window_us: int = 0
    ends_at: int = 0
    outside_period: int = 0  # the part of `spent` that this window does not count
    now_us: int = 0

    def advance(self, limit: int, now_us: int, window_us: int, burst: int = 0) -> int:
        self.limit, self.now_us, today = limit, now_us, now_us // DAY_US
        if today != self.day or window_us != self.window_us:
            last = today if self.day > today + MOST_DAYS_AHEAD else self.day
            self.day, self.window_us = max(last, today), window_us
            self.ends_at = period_around(self.day, window_us).stop * DAY_SECONDS
            if last < today:
                is_new_month = last < period_around(today, MONTH_US).start
                self.spent = self.spent_earlier = 0 if is_new_month else self.spent
            self.outside_period = self.spent_earlier if window_us == DAY_US else 0
        left = limit - self.spent + self.outside_period
        return left if left > 0 else 0

    @property
    def figures(self) -> tuple[int, int, int]:
        """What is stored, in the order of the fields."""
        return self.spent, self.day, self.spent_earlier

    @property
    def spent_in_period(self) -> int:
        return self.spent - self.outside_period

    def wait_seconds(self, cost: int) -> int:
        return 0 if cost <= self.remaining() else self.ends_at - self.now_us // SECOND_US

    def use(self, cost: int, now: float) -> None:
        self.spent += cost

    def remaining(self) -> int:
        return max(self.limit - self.spent_in_period, 0)

    def limit_status(self) -> LimitStatus:
        return self.status_with(self.remaining())

    def status_with(self, remaining: int) -> LimitStatus:
        return LimitStatus(self.limit, remaining, self.ends_at)

    @property
    def progress(self) -> tuple[int, int]:
        return self.day, self.spent
