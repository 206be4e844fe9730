"""The base class of the scenarios, and the checks and charts that they return."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import Annotated, ClassVar

from msgspec import Meta, Struct

from nimbus.cli.loadtest.rig import Rig
from nimbus.cli.loadtest.timeline import Timeline
from nimbus.cli.loadtest.traffic import Sample
from nimbus.domain.errors import SetupError, quote, suggest
from nimbus.domain.text import fold, parse_name, split_list

Connections = Annotated[int, Meta(ge=1, le=4096)]
Count = Annotated[int, Meta(ge=0, le=200)]
Index = Annotated[float, Meta(gt=0, le=1)]
Milliseconds = Annotated[float, Meta(ge=0, le=60_000)]
PerSecond = Annotated[float, Meta(ge=1, le=10_000)]
Seconds = Annotated[float, Meta(ge=0.5, le=600)]


class Unavailable(SetupError):
    """This server lacks what a scenario or flood needs. One that nobody named is then skipped."""


class Check(Struct):
    name: str
    result: str
    target: str
    passed: bool


class Bar(Struct):
    label: str
    value: float
    mark: float | None = None  # a threshold, drawn as a line


class Chart(Struct):
    title: str
    bars: list[Bar]


class Findings(Struct):
    checks: list[Check]
    chart: Chart
    figures: dict[str, object]
    summary: str  # what happened, in sentences that are true whether or not it passed
    timelines: list[Timeline]
    notes: Sequence[str] = ()  # what a newcomer needs in order to judge the figures


class Scenario(Struct, kw_only=True):
    """One kind of load test. Its fields are the keys of a [[scenario]] table in a TOML file."""

    kind: ClassVar[str]
    question: ClassVar[str]  # a pass answers it with yes
    name: Annotated[str, parse_name] = ""
    seconds: Seconds = 5

    @abstractmethod
    async def run(self, rig: Rig) -> Findings: ...


def parse_floods(given: list[str] | str, known: Collection[str]) -> list[str]:
    floods = [fold(name).replace("_", "-") for name in split_list(given)]
    for name in floods or [""]:
        if name not in known:
            hint = suggest(name, known) or f" Give some of {', '.join(known)}."
            raise ValueError(f"unknown flood {quote(name)}.{hint}")
    return list(dict.fromkeys(floods))


def count_statuses(samples: Iterable[Sample]) -> dict[int, int]:
    return Counter(sample.status for sample in samples)


def flood_faults(
    statuses: dict[int, int], expected: int, tolerated: Collection[int] = ()
) -> list[str]:
    """Say so if a flood was turned away for some other reason, since it then proves nothing."""
    counted = Counter({status: n for status, n in statuses.items() if status not in tolerated})
    if expected in statuses and statuses[expected] >= max(counted.values(), default=0) / 10:
        return []
    commonest = max(statuses, key=statuses.__getitem__, default=None)
    return [f"the flood got {commonest or 'no answers'}, not {expected or 'silence'}"]
