"""Parses the names, numbers and windows that plans, rules, decorators and batches are written in.

Each parser raises ValueError with a message for the user, and its caller adds the place.
"""

import re
import unicodedata
from collections.abc import Collection

from nimbus.domain.errors import quote, suggest
from nimbus.domain.limits.bucket import HIGHEST_LIMIT
from nimbus.domain.limits.plans import (
    LONGEST_WINDOW_SECONDS,
    QUOTA_WINDOWS,
    Plans,
    first_too_small,
    limits_on,
)
from nimbus.domain.text import fold, trim

_LONGEST_NAME = 40
# A name becomes part of a counter's subject and of an outcome, which "/", ":" and " " divide.
_NAME = re.compile(rf"[^\W_][\w.-]{{0,{_LONGEST_NAME - 1}}}")
_WINDOW = re.compile(r"([0-9]{0,9})\s*([a-z]*)")
_UNIT_SECONDS = {"s": 1, "m": 60, "h": 3600}
_UNIT_WORDS = {
    "s": ("", "sec", "secs", "second", "seconds"),
    "m": ("min", "mins", "minute", "minutes"),
    "h": ("hr", "hrs", "hour", "hours", "hourly"),
}
_WINDOWS = 'give "day" or "month" for a quota, or a time such as "1s", "5m" or "1h" for a bucket'


def parse_short_name(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError("give a name in quotes.")
    name = unicodedata.normalize("NFC", trim(value)[: 4 * _LONGEST_NAME + 1])
    if not _NAME.fullmatch(name):
        raise ValueError(
            f"use up to {_LONGEST_NAME} letters, digits, '-', '_' and '.', beginning with a letter "
            f"or a digit, not {quote(value)}."
        )
    return name


def fold_name(text: str) -> str:
    """Normalize what may be a name for comparison. Unlike `fold`, it takes text of any length."""
    name = trim(text)
    return fold(name) if len(name) <= 4 * _LONGEST_NAME else name


def parse_category(value: object) -> str:
    """Letter case is dropped, or a limit on "Export" would silently miss a rule's "export"."""
    return parse_short_name(value).lower()


def parse_whole_number(value: object, lowest: int = 1, highest: int = HIGHEST_LIMIT) -> int:
    if isinstance(value, int) and not isinstance(value, bool) and lowest <= value <= highest:
        return value
    advice = {str: ", without quotes", float: ", without a decimal point or an exponent"}
    raise ValueError(
        f"give a whole number from {lowest} to {highest:,}{advice.get(type(value), '')}."
    )


def parse_cost(value: object) -> int:
    return parse_whole_number(value, lowest=0)


def parse_window(value: object) -> tuple[str, int]:
    """Return the window in its plain spelling, and its seconds, which are 0 for a quota."""
    if value is None:
        raise ValueError(f"{_WINDOWS}.")
    written = trim(str(value))
    if (window := written.lower()) in QUOTA_WINDOWS:
        return window, 0
    parts = _WINDOW.fullmatch(window)
    digits, unit = parts.groups() if parts else ("", "")
    count = int(digits or 1)
    if digits and written.endswith("M") and unit == "m":
        raise ValueError(
            f'{quote(written)} is ambiguous. Write "{count}m" for minutes, '
            'or "month" for a quota that starts afresh each month.'
        )
    if (count, unit) in ((1, "d"), (1, "day")):
        raise ValueError(
            f'{quote(written)} is ambiguous. Write "day" for a quota that starts afresh at '
            'midnight UTC, or "24h" for a bucket that refills evenly.'
        )
    if digits and unit in _UNIT_SECONDS:
        if not 1 <= (seconds := count * _UNIT_SECONDS[unit]) <= LONGEST_WINDOW_SECONDS:
            raise ValueError(
                f"a bucket's window is from 1 second to 24 hours, not {quote(written)}. "
                'For a longer one, use a quota: "day" or "month".'
            )
        return f"{count}{unit}", seconds
    meant = [f"{count}{short}" for short, words in _UNIT_WORDS.items() if unit in words]
    if unit in ("d", "days") and 28 <= count <= 31:
        meant = ["month"]
    hint = f" Did you mean {meant[0]!r}?" if meant and (digits or unit) else ""
    raise ValueError(
        f"{_WINDOWS}, not {quote(written)}.{hint or suggest(unit, QUOTA_WINDOWS, 0.5)}"
    )


def check_cost(plans: Plans, methods: Collection[str], category: str | None, cost: int) -> None:
    """Raise ValueError if a limit that counts such a request could never admit its cost."""
    for plan in plans.by_name.values():
        if small := first_too_small(limits_on(plan.limits, methods, category), cost):
            raise ValueError(
                f"the limit {small.name!r} of the plan {plan.name!r} never admits more than "
                f"{small.capacity:,} at once, and this is {cost:,}. Lower the cost, or raise "
                f"that limit's {'burst' if small.burst else 'size'}."
            )
