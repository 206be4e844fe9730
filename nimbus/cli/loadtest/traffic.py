"""What a generator process is asked to send, and what it reports.

Times are `time.monotonic()`, which all processes of a machine share.
"""

import math
from collections.abc import Iterable, Sequence

from msgspec import Struct

SERIAL = b"~~serial~~"
"""A placeholder in a request. Each time it is sent, it becomes a new number of the same length."""
NO_ANSWER = 0


class Stream(Struct):
    """One kind of request on its own connections."""

    requests: list[bytes]
    connections: int
    per_second: float | None = None
    """A fixed rate, however slow the answers. With None, a connection sends again when answered."""
    total: int | None = None
    """How many requests a stream with no rate sends at most. The run ends when all are answered."""
    source_addresses: Sequence[str] = ()
    """Local IP addresses to connect from, in turn."""


class Job(Struct):
    url: str
    seconds: float
    streams: list[Stream]
    more_urls: Sequence[str] = ()
    """A cluster's other nodes. Each stream's connections are spread round-robin over all nodes."""


class Sample(Struct, array_like=True, gc=False):
    due: float
    sent: float
    answered: float
    status: int

    @property
    def latency_ms(self) -> float:
        """Measured from when the request was due, so that a stall counts for all that it delays."""
        return (self.answered - self.due) * 1000

    @property
    def is_admitted(self) -> bool:
        return 200 <= self.status < 300


class Outcome(Struct):
    samples: list[list[Sample]]  # for each stream
    cpu_share: float
    late_ms: float  # p99 of how late the generator noticed that a paced request was due


def with_status(samples: Iterable[Sample], status: int) -> list[Sample]:
    return [sample for sample in samples if sample.status == status]


def percentile(values: Sequence[float], share: float) -> float:
    return sorted(values)[max(0, math.ceil(share * len(values)) - 1)] if values else 0.0
