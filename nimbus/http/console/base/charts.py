"""The figures behind the bar chart of requests, which `chart.html` draws."""

from collections.abc import Mapping
from typing import NamedTuple

from nimbus.domain.limits.usage import ALLOWED

_LIMITED = ("rate_limited", "quota_exceeded")


class Bar(NamedTuple):
    label: str
    allowed: int
    limited: int
    refused: int

    @property
    def total(self) -> int:
        return self.allowed + self.limited + self.refused


def bar_of(label: str, outcomes: Mapping[str, int]) -> Bar:
    allowed, limited = outcomes.get(ALLOWED, 0), sum(outcomes.get(name, 0) for name in _LIMITED)
    return Bar(label, allowed, limited, sum(outcomes.values()) - allowed - limited)


def top_of_axis(highest: int) -> int:
    """Round up to an even, round number, so that the middle of the axis is a whole number too."""
    unit: int = 10 ** (len(str(highest)) - 1)
    return next(step * unit for step in (2, 4, 6, 8, 10) if step * unit >= highest)
