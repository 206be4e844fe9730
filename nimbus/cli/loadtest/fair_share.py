"""The `fair-share` scenario: do busy tenants with unequal connection counts get equal service?"""

from collections.abc import Sequence
from typing import Annotated

from msgspec import Meta, field

from nimbus.cli.loadtest.rig import Rig
from nimbus.cli.loadtest.scenario import Bar, Chart, Check, Connections, Findings, Index, Scenario
from nimbus.cli.loadtest.timeline import Timeline
from nimbus.cli.loadtest.traffic import Stream, with_status


def jains_index(shares: Sequence[float]) -> float:
    """Return 1 if all shares are equal, 1/n if one has everything, and 0 if nobody was served."""
    return sum(shares) ** 2 / (len(shares) * sum(s * s for s in shares)) if any(shares) else 0.0


def explain_jains_index(connections: Sequence[int]) -> str:
    return (
        "Jain's index says how equal some shares are: the square of their sum, divided by their "
        "number and by the sum of their squares. It is 1 if all are equal, and "
        f"{1 / len(connections):.2f} if one of {len(connections)} gets everything. Shares in "
        f"proportion to these numbers of connections would score {jains_index(connections):.2f}."
    )


def index_check(index: float, lowest: float) -> Check:
    return Check("Jain's index", f"{index:.3f}", f"{lowest} or more", index >= lowest)


def describe_shares(rates: Sequence[float], connections: Sequence[int]) -> str:
    """Describe the shares of those with the most and the fewest connections."""
    (fewest, its_rate), *_, (most, rate) = sorted(zip(connections, rates, strict=True))
    return (
        f"got {rate:,.0f} requests a second on {most} connections and {its_rate:,.0f} on {fewest}, "
        f"for a Jain's index of {jains_index(rates):.3f}, where 1 means equal shares"
    )


class FairShare(Scenario):
    kind = "fair-share"
    question = "Do busy tenants get equal service, however many connections they open?"
    connections: Annotated[list[Connections], Meta(min_length=2, max_length=200)] = field(
        default_factory=lambda: [256, 32]
    )
    min_index: Index = 0.95

    async def run(self, rig: Rig) -> Findings:
        streams = [
            Stream([rig.verify((await rig.key(await rig.workspace())).token)], connections)
            for connections in self.connections
        ]
        start, (outcome,) = await rig.generate(self.seconds, streams)
        # Answers after the end would favour whoever had more requests waiting then.
        end = start + self.seconds
        rates = [
            sum(sample.answered < end for sample in with_status(samples, 200)) / self.seconds
            for samples in outcome.samples
        ]
        index = jains_index(rates)
        bars = [
            Bar(f"{connections} connections", rate)
            for connections, rate in zip(self.connections, rates, strict=True)
        ]
        chart = Chart("Requests a second admitted for each tenant", bars)
        tenants = {
            f"tenant {number}, on {bar.label}": samples
            for number, (bar, samples) in enumerate(zip(bars, outcome.samples, strict=True), 1)
        }
        return Findings(
            [index_check(index, self.min_index)],
            chart,
            {"index": index, "per_second": rates},
            f"Tenants {describe_shares(rates, self.connections)}.",
            [Timeline.of("", start, self.seconds, tenants)],
            [explain_jains_index(self.connections)],
        )
