"""The `noisy-neighbour` scenario: a quiet tenant's latency alone, and beside each kind of flood."""

from typing import Annotated

from msgspec import Meta, Struct, field

from nimbus.cli.loadtest.rig import Key, Rig
from nimbus.cli.loadtest.scenario import (
    Bar,
    Chart,
    Check,
    Connections,
    Findings,
    Milliseconds,
    PerSecond,
    Scenario,
    count_statuses,
    flood_faults,
    parse_floods,
)
from nimbus.cli.loadtest.timeline import Timeline
from nimbus.cli.loadtest.traffic import SERIAL, Sample, Stream, percentile

FLOOD_STATUSES = {"valid": 200, "rate-limited": 429, "forged": 401, "logins": 200, "writes": 201}
_FLOOD_REQUESTS = {
    "valid": "another tenant's valid key",
    "rate-limited": "a key that is over its limit",
    "forged": "false credentials that name the quiet tenant",
    "logins": "correct passwords",
    "writes": "new contacts",
}


def _parse_floods(given: list[str] | str) -> list[str]:
    return parse_floods(given, FLOOD_STATUSES)


def _forge(token: str) -> str:
    """Return a token that still names its workspace, but has a wrong checksum or signature."""
    return token[:-10] + ("1" if token[-10] == "0" else "0") + token[-9:]


class Phase(Struct):
    p50_ms: float
    p99_ms: float
    max_ms: float
    failed: int
    flood_statuses: dict[int, int]

    @classmethod
    def of(cls, quiet: list[Sample], flood: list[Sample]) -> "Phase":
        latencies = [sample.latency_ms for sample in quiet]
        return cls(
            percentile(latencies, 0.5),
            percentile(latencies, 0.99),
            max(latencies),
            sum(sample.status != 200 for sample in quiet),
            count_statuses(flood),
        )


class NoisyNeighbour(Scenario):
    kind = "noisy-neighbour"
    question = "Is a quiet tenant still answered quickly while another floods the server?"
    floods: Annotated[list[str] | str, _parse_floods] = field(
        default_factory=lambda: list(FLOOD_STATUSES)
    )
    connections: Connections = 256  # of each flood
    quiet_per_second: PerSecond = 200
    max_p99_factor: Annotated[float, Meta(ge=1, le=1000)] = 2
    max_p99_extra_ms: Milliseconds = 5

    async def _flood(self, rig: Rig, name: str, quiet_id: str, quiet_key: Key) -> list[bytes]:
        if name == "forged":
            token = await rig.log_in(await rig.member(quiet_id))
            return [rig.verify(_forge(quiet_key.token)), rig.verify(_forge(token))]
        noisy_id = await rig.workspace()
        if name == "logins":
            account = await rig.member(noisy_id)
            return [rig.request("POST", "auth/login/", None, account._asdict())]
        key = await rig.key(noisy_id, rate_limit=1 if name == "rate-limited" else None)
        if name == "writes":
            contact = {"email": f"{SERIAL.decode()}@example.invalid"}
            return [rig.request("POST", "contacts/", key.token, contact)]
        return [rig.verify(key.token)]

    async def run(self, rig: Rig) -> Findings:
        quiet_id = await rig.workspace()
        quiet_key = await rig.key(quiet_id)
        quiet = [Stream([rig.verify(quiet_key.token)], 8, self.quiet_per_second)]
        rig.say("alone")
        start, (alone,) = await rig.generate(self.seconds, quiet)
        phases = {"alone": Phase.of(alone.samples[0], [])}
        timelines = [Timeline.of("alone", start, self.seconds, {"quiet tenant": alone.samples[0]})]
        for name in self.floods:
            rig.say(f"beside {name}")
            flood = [Stream(await self._flood(rig, name, quiet_id, quiet_key), self.connections)]
            start, (beside, flooded) = await rig.generate(self.seconds, quiet, flood)
            phases[name] = Phase.of(beside.samples[0], flooded.samples[0])
            tenants = {"quiet tenant": beside.samples[0], "flood": flooded.samples[0]}
            timelines.append(Timeline.of(f"beside {name}", start, self.seconds, tenants))
        ceiling = phases["alone"].p99_ms * self.max_p99_factor + self.max_p99_extra_ms
        checks = [_check(name, phase, ceiling) for name, phase in phases.items()]
        bars = [Bar(name, phase.p99_ms, ceiling) for name, phase in phases.items()]
        chart = Chart("The quiet tenant's p99 in ms; the line is the threshold", bars)
        worst = max(self.floods, key=lambda name: phases[name].p99_ms)
        summary = (
            f"Alone, 99% of its requests were answered within {phases['alone'].p99_ms:.1f} ms. "
            f"Beside the worst flood ({worst}) that was {phases[worst].p99_ms:.1f} ms, and the "
            f"threshold is {ceiling:.1f} ms."
        )
        note = (
            "The p99 is the time within which 99% of requests were answered. Each flood keeps "
            f"{self.connections} connections busy with "
            + "; ".join(f"{_FLOOD_REQUESTS[name]} ({name})" for name in self.floods)
            + "."
        )
        return Findings(checks, chart, dict(phases), summary, timelines, [note])


def _check(name: str, phase: Phase, ceiling_ms: float) -> Check:
    faults = [f"{phase.failed} not admitted"] if phase.failed else []
    if name == "alone":
        return Check("p99 alone", ", ".join([f"{phase.p99_ms:.1f} ms", *faults]), "", not faults)
    faults += flood_faults(phase.flood_statuses, FLOOD_STATUSES[name])
    return Check(
        f"p99 beside {name}",
        ", ".join([f"{phase.p99_ms:.1f} ms", *faults]),
        f"{ceiling_ms:.1f} ms or less",
        phase.p99_ms <= ceiling_ms and not faults,
    )
