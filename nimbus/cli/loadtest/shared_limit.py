"""The `shared-limit` scenario: is one workspace's rate limit shared fairly between its keys?"""

from itertools import chain
from typing import Annotated

from msgspec import Meta, field

from nimbus.cli.loadtest.fair_share import (
    describe_shares,
    explain_jains_index,
    index_check,
    jains_index,
)
from nimbus.cli.loadtest.limits import allowance, explain_allowance
from nimbus.cli.loadtest.rig import Rig
from nimbus.cli.loadtest.scenario import (
    Bar,
    Chart,
    Check,
    Connections,
    Findings,
    Index,
    PerSecond,
    Scenario,
    Seconds,
)
from nimbus.cli.loadtest.timeline import Timeline
from nimbus.cli.loadtest.traffic import Stream, with_status
from nimbus.http.wire.inputs import RateLimit

_SETTLING_SECONDS = 1  # fair sharing is promised from this long after the bucket runs dry
_MODEST_CONNECTIONS = 32  # enough to keep its pace while its refusals are held back


class SharedLimit(Scenario):
    kind = "shared-limit"
    question = "Does a modest key get its requests while other keys flood the limit they share?"
    seconds: Seconds = 10
    limit: RateLimit = 3000
    connections: Annotated[list[Connections], Meta(min_length=2, max_length=200)] = field(
        default_factory=lambda: [900, 250]
    )
    modest_per_second: PerSecond = 10
    min_modest_percent: Annotated[float, Meta(ge=0, le=100)] = 99
    min_index: Index = 0.95

    def __post_init__(self) -> None:
        if self.modest_per_second >= self._equal_share:
            raise ValueError(
                f"modest_per_second must be under an equal share of the limit, which is "
                f"{self._equal_share:.4g} a second. Lower it, or raise limit."
            )

    @property
    def _equal_share(self) -> float:
        return self.limit / 60 / (len(self.connections) + 1)

    async def run(self, rig: Rig) -> Findings:
        workspace_id = await rig.workspace()
        await rig.edit_workspace(workspace_id, workspace_rate_limit=self.limit)

        async def stream(connections: int, per_second: float | None = None) -> Stream:
            return Stream(
                [rig.verify((await rig.key(workspace_id)).token)], connections, per_second
            )

        start, (paced, flooded) = await rig.generate(
            self.seconds,
            [await stream(_MODEST_CONNECTIONS, self.modest_per_second)],
            [await stream(connections) for connections in self.connections],
        )
        tenants = {"modest key": paced.samples[0]} | {
            f"key {number}, on {connections} connections": flooded.samples[number - 1]
            for number, connections in enumerate(self.connections, 1)
        }
        everything, end = list(chain(*tenants.values())), start + self.seconds
        total = allowance(everything, self.limit)
        dry = min((sample.answered for sample in with_status(everything, 429)), default=end)
        since = min(end, dry + _SETTLING_SECONDS)
        judged = {name: [s for s in each if s.due >= since] for name, each in tenants.items()}
        admitted = {name: len(with_status(samples, 200)) for name, samples in judged.items()}
        rates = {name: count / (end - since) if count else 0 for name, count in admitted.items()}
        _, *flood_rates = rates.values()
        asked, got = len(judged["modest key"]), admitted["modest key"]
        percent, index = 100 * got / (asked or 1), jains_index(flood_rates)
        checks = [
            Check(
                "modest key admitted",
                f"{percent:.1f}% of {asked}" if asked else "the limit was not reached in time",
                f"{self.min_modest_percent:g}% or more",
                bool(asked) and percent >= self.min_modest_percent,
            ),
            index_check(index, self.min_index),
            Check(
                "total admitted",
                str(total.admitted),
                f"{total.most} or less",
                total.admitted <= total.most,
            ),
        ]
        shares = (
            f"Once the limit was reached, the modest key got {got} of its {asked} requests "
            f"({percent:.1f}%). The flooding keys {describe_shares(flood_rates, self.connections)}."
            if asked
            else "The limit was reached too late to judge shares. Lower limit, or raise seconds."
        )
        note = (
            f"The keys share one limit of {self.limit:,} a minute. The modest key asks for "
            f"{self.modest_per_second:g} a second, which is less than an equal share of "
            f"{self._equal_share:,.1f}, so it should get them all, and the others should split the "
            f"rest equally. Shares count from a second after the first refusal, here from "
            f"{since - start:.1f} seconds into the run. Until the limit is reached, it is first "
            "come, first served, so the totals for the whole run are not equal."
        )
        bars = [Bar(name, rate) for name, rate in rates.items()]
        return Findings(
            checks,
            Chart("Requests a second admitted, once the limit was reached", bars),
            {"modest_percent": percent, "index": index, "per_second": flood_rates, "total": total},
            f"{shares} In all, {total.admitted:,} were admitted of an allowance of {total.most:,}.",
            [Timeline.of("", start, self.seconds, tenants)],
            [
                note,
                explain_allowance("this run", self.limit, total),
                explain_jains_index(self.connections),
            ],
        )
