"""A workspace's use of the guarded API: requests and cost, by day and outcome.

These tallies are made in the step that pays the quotas, and saved with them, so the two agree.
"""

from msgspec import Struct

ALLOWED = "allowed"
"""The outcome of a request that was not refused. Any other outcome is the refusal's code."""
SHADOW = "shadow:"
"""With a limit's name, the outcome that counts what a shadow limit would have refused.

Those requests were admitted, so they count as `ALLOWED` too.
"""
KEPT_DAYS = 400
_PREFIX = "usage/"


class Tally(Struct, gc=False):
    requests: int = 0
    cost: int = 0

    def add(self, other: "Tally") -> None:
        self.requests += other.requests
        self.cost += other.cost

    @property
    def progress(self) -> int:
        return self.requests


Tallies = dict[tuple[int, str], Tally]
"""By day and outcome."""


def tally_subject(day: int, outcome: str) -> str:
    return f"{_PREFIX}{day}/{outcome}"


def parse_tally_subject(subject: str) -> tuple[int, str] | None:
    if not subject.startswith(_PREFIX):
        return None
    _, day, outcome = subject.split("/", 2)
    return int(day), outcome
