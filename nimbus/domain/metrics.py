"""A process's counters and histograms. They are plain numbers, since every verdict updates some."""

from bisect import bisect_left

from msgspec import Struct, field

from nimbus.domain.errors import Problem

BOUNDS_SECONDS = (
    *(0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01),
    *(0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0),
)
_HOLD_CAUSES = ("work", "garbage_collection", "waiting", "paused")


class Durations(Struct):
    counts: list[int] = field(default_factory=lambda: [0] * (len(BOUNDS_SECONDS) + 1))
    """A histogram: one count for each of `BOUNDS_SECONDS`, then one for all longer durations."""
    total_seconds: float = 0.0

    def add(self, seconds: float) -> None:
        self.counts[bisect_left(BOUNDS_SECONDS, seconds)] += 1
        self.total_seconds += seconds


class Metrics(Struct):
    allowed: int = 0
    refused: dict[str, int] = {}
    """Counts by problem code. The codes are fixed in the source, so no caller can add an entry."""
    verdicts: Durations = field(default_factory=Durations)
    batches: Durations = field(default_factory=Durations)
    commits: Durations = field(default_factory=Durations)
    failed_commits: int = 0
    actor_restarts: int = 0
    bytes_in_flight: int = 0
    """Request bodies and unsent answers that the server holds now."""
    loop_holds: dict[str, int] = field(default_factory=lambda: dict.fromkeys(_HOLD_CAUSES, 0))
    """Passes of the event loop that took over 10 ms, by cause."""

    def count_verdict(self, refusal: Problem | None) -> None:
        if refusal is None:
            self.allowed += 1
        else:
            self.refused[refusal.code] = self.refused.get(refusal.code, 0) + 1
