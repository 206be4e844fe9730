"""What each tenant offered and got during one phase, in total and over time."""

from collections import Counter
from collections.abc import Mapping, Sequence

from msgspec import Struct

from nimbus.cli.loadtest.traffic import Sample, percentile

_STEP_SECONDS = 0.5
_FEWEST_STEPS, _MOST_STEPS = 5, 60


class Load(Struct):
    """One tenant's requests. The lists have an entry for each step of the phase."""

    tenant: str
    offered: int
    admitted: int
    other_statuses: dict[int, int]
    p99_ms: float
    max_ms: float
    offered_per_second: list[float]
    admitted_per_second: list[float]
    longest_ms: list[float | None]  # None where no request was due


def _load(tenant: str, samples: Sequence[Sample], start: float, seconds: float) -> Load:
    count = min(max(round(seconds / _STEP_SECONDS), _FEWEST_STEPS), _MOST_STEPS)
    step_seconds = seconds / count
    steps: list[list[Sample]] = [[] for _ in range(count)]
    for sample in samples:
        # The margin keeps a paced request that is due on a boundary out of the step before.
        steps[min(count - 1, int((sample.due - start) / step_seconds + 1e-6))].append(sample)
    others = Counter(sample.status for sample in samples if not sample.is_admitted)
    latencies = [sample.latency_ms for sample in samples]
    return Load(
        tenant,
        len(samples),
        len(samples) - others.total(),
        dict(others.most_common()),
        percentile(latencies, 0.99),
        max(latencies, default=0),
        [len(step) / step_seconds for step in steps],
        [sum(sample.is_admitted for sample in step) / step_seconds for step in steps],
        [max((round(sample.latency_ms, 2) for sample in step), default=None) for step in steps],
    )


class Timeline(Struct):
    phase: str  # empty if the scenario has only one
    seconds: float
    loads: list[Load]
    about: str

    @classmethod
    def of(
        cls,
        phase: str,
        start: float,
        seconds: float,
        tenants: Mapping[str, Sequence[Sample]],
        about: str = "",
    ) -> "Timeline":
        loads = [_load(name, samples, start, seconds) for name, samples in tenants.items()]
        return cls(phase, seconds, loads, about)
