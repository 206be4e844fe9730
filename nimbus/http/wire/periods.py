"""Parses the `since`, `until` and `month` parameters of a query."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, date, datetime
from typing import Annotated

from nimbus.domain.errors import invalid
from nimbus.domain.limits.quota import MONTH_US, day_of, period_around
from nimbus.domain.text import trim

# A plus sign that was not percent-encoded arrives as a space.
_LOST_PLUS = re.compile(r"(:\d\d(?:\.\d+)?) (\d\d:?\d\d)$")
_MONTH = re.compile(r"(\d{4})[-/](0?[1-9]|1[0-2])", re.ASCII)
_MOST_PERIODS = 1500
_LATEST = 253_402_000_000  # late in the year 9999


def _parse_moment(text: str) -> float:
    try:
        moment = datetime.fromisoformat(_LOST_PLUS.sub(r"\1+\2", trim(text).upper()))
    except ValueError:
        raise ValueError("give a date or a time, such as 2030-01-31T12:00:00Z.") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _parse_end(text: str) -> float:
    """Parse `until`. A date without a time means the end of that day."""
    with suppress(ValueError):
        return _parse_moment(date.fromisoformat(trim(text)).isoformat()) + 86_400
    return _parse_moment(text)


def _parse_month(text: str) -> float:
    parts = _MONTH.fullmatch(trim(text))
    if parts is None or not 1970 <= int(parts[1]) < 9999:
        raise ValueError("give a year and a month, such as 2030-01.")
    return datetime(int(parts[1]), int(parts[2]), 1, tzinfo=UTC).timestamp()


Month = Annotated[str, _parse_month]
Since = Annotated[str, _parse_moment]
Until = Annotated[str, _parse_end]


def period_bounds(since: Since | None, until: Until | None) -> tuple[float | None, float | None]:
    """Return both bounds in Unix seconds. Though typed as text, they are already parsed."""
    first, last = (None if each is None else float(each) for each in (since, until))
    if first is not None and last is not None and first > last:
        raise invalid("until", "must not be before since.")
    return first, last


def period_starts(
    since: Since | None,
    until: Until | None,
    now: float,
    step: int,
    default_start: Callable[[int], int],
    unit: str,
) -> range:
    """Return the start time of each period of `step` seconds that the time range overlaps.

    Without `since`, `default_start` gets the end of the last period and returns the start.
    """
    first, last = period_bounds(since, until)
    for field, moment in (("since", first), ("until", last)):
        if moment is not None and not 0 <= moment <= _LATEST:
            raise invalid(field, "is out of range.")
    if last is None:
        stop = int(max(now, first or 0) // step + 1) * step
    else:
        stop = math.ceil(last / step) * step
    starts = range(default_start(stop) if first is None else int(first // step) * step, stop, step)
    if len(starts) > _MOST_PERIODS:
        advice = "" if unit == "days" else ", or for a longer interval"
        raise invalid("since", f"ask for {_MOST_PERIODS} {unit} at most{advice}.")
    return starts


def days_of_month(month: Month | None, now: float) -> range:
    """Return the numbers of a month's days, by default this month's."""
    return period_around(day_of(now if month is None else float(month)), MONTH_US)
