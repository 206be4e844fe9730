"""The `heavy-work` scenario: a quiet tenant's longest waits alone, and beside heavy work."""

import time
from itertools import chain
from typing import Annotated

import trio
from msgspec import Meta, Struct

from nimbus.cli.loadtest.heavy_floods import FLOODS, Flood, Sizes, login, new_contact
from nimbus.cli.loadtest.machine import resident_megabytes
from nimbus.cli.loadtest.rig import Rig
from nimbus.cli.loadtest.scenario import (
    Bar,
    Chart,
    Check,
    Findings,
    Milliseconds,
    PerSecond,
    Unavailable,
    count_statuses,
    flood_faults,
    parse_floods,
)
from nimbus.cli.loadtest.timeline import Timeline
from nimbus.cli.loadtest.traffic import NO_ANSWER, Sample, Stream

_OVER_BUDGET = (503, NO_ANSWER)  # how a fair server treats the part of a flood that does not fit
_MEMORY_SAMPLE_SECONDS = 0.1


def _parse_floods(given: list[str] | str) -> list[str]:
    return parse_floods(given, FLOODS)


class Waits(Struct):
    """The quiet tenant's requests of one kind."""

    max_ms: float
    failed: int

    @classmethod
    def of(cls, samples: list[Sample]) -> "Waits":
        longest = max(sample.latency_ms for sample in samples)
        return cls(longest, sum(not sample.is_admitted for sample in samples))

    def check(self, name: str, ceiling_ms: float | None) -> Check:
        result = f"{self.max_ms:.1f} ms" + (f", {self.failed} not admitted" if self.failed else "")
        if ceiling_ms is None:
            return Check(name, result, "", not self.failed)
        passed = self.max_ms <= ceiling_ms and not self.failed
        return Check(name, result, f"{ceiling_ms:.1f} ms or less", passed)


class Phase(Struct):
    quiet: dict[str, Waits]  # by kind: verdict, write and perhaps login
    flood_statuses: dict[int, int]
    growth_mb: float | None  # of the server's memory, where that is measured


async def _growth(process_id: int | None, end: float) -> float | None:
    """Return how far the process grows by the time `end`, if that can be seen from here."""
    if process_id is None or (before := resident_megabytes(process_id)) is None:
        return None
    peak = before
    while time.monotonic() < end:
        await trio.sleep(_MEMORY_SAMPLE_SECONDS)
        peak = max(peak, resident_megabytes(process_id) or 0)
    return peak - before


class HeavyWork(Sizes):
    kind = "heavy-work"
    question = "Is a quiet tenant left undisturbed by another's heaviest ordinary work?"
    floods: Annotated[list[str] | str, _parse_floods] | None = None  # None is all that can run
    quiet_per_second: PerSecond = 200
    quiet_writes_per_second: PerSecond = 20
    max_verdict_extra_ms: Milliseconds = 10
    max_write_extra_ms: Milliseconds = 100
    max_login_ms: Milliseconds = 1000
    max_growth_mb: Annotated[float, Meta(ge=0, le=100_000)] = 64

    async def _quiet_streams(self, rig: Rig, flood: Flood) -> dict[str, Stream]:
        """Each phase has a new tenant, since the serial numbers of its contacts start again."""
        workspace_id = await rig.workspace()
        token = (await rig.key(workspace_id)).token
        await rig.seed([rig.verify(token)], 16)  # its first verdict on each node loads it there
        streams = {
            "verdict": Stream([rig.verify(token)], 8, self.quiet_per_second),
            "write": Stream([new_contact(rig, token)], 8, self.quiet_writes_per_second),
        }
        if flood.delays_logins:
            account = await rig.member(workspace_id)
            await rig.log_in(account)  # from now on the account knows this IP address
            streams["login"] = Stream([login(rig, account)], 2, 1)
        return streams

    async def _measure(self, rig: Rig, name: str, flood: Flood) -> tuple[Phase, Timeline]:
        quiet = await self._quiet_streams(rig, flood)
        heavy: list[Sample] = []
        growth_mb = None

        async def watch_memory(end: float) -> None:
            nonlocal growth_mb
            growth_mb = await _growth(rig.server.process_id, end)

        async def meanwhile(start: float) -> None:
            async with trio.open_nursery() as nursery:
                if flood.holds_memory:
                    nursery.start_soon(watch_memory, start + self.seconds)
                if flood.act is not None:
                    await trio.sleep(max(0, start - time.monotonic()))
                    heavy.extend(await flood.act(start + self.seconds))

        groups = filter(None, [list(quiet.values()), list(flood.streams)])
        start, (paced, *flooded) = await rig.generate(self.seconds, *groups, meanwhile=meanwhile)
        for outcome in flooded:
            heavy += chain(*outcome.samples)
        samples = dict(zip(quiet, paced.samples, strict=True))
        tenants = {f"quiet tenant's {kind}s": each for kind, each in samples.items()}
        tenants |= {"heavy tenant": heavy} if heavy else {}
        waits = {kind: Waits.of(each) for kind, each in samples.items()}
        phase = Phase(waits, count_statuses(heavy), growth_mb)
        return phase, Timeline.of(
            name, start, self.seconds, tenants, flood.about and f"The heavy tenant {flood.about}."
        )

    def _checks(
        self, name: str, flood: Flood, phase: Phase, ceilings: dict[str, float]
    ) -> list[Check]:
        checks = [
            waits.check(f"longest {kind} beside {name}", ceilings[kind])
            for kind, waits in phase.quiet.items()
        ]
        if (growth := phase.growth_mb) is not None:
            target, passed = f"{self.max_growth_mb:g} MB or less", growth <= self.max_growth_mb
            checks.append(Check(f"memory growth beside {name}", f"{growth:.0f} MB", target, passed))
        faults = flood_faults(phase.flood_statuses, flood.status, _OVER_BUDGET)
        return checks + [Check(f"{name} ran", fault, "", False) for fault in faults]

    async def run(self, rig: Rig) -> Findings:
        rig.say("alone")
        alone, timeline = await self._measure(rig, "alone", Flood("", NO_ANSWER))
        ceilings = {
            "verdict": alone.quiet["verdict"].max_ms + self.max_verdict_extra_ms,
            "write": alone.quiet["write"].max_ms + self.max_write_extra_ms,
            "login": self.max_login_ms,
        }
        checks = [waits.check(f"longest {kind} alone", None) for kind, waits in alone.quiet.items()]
        beside, timelines, missed, stalls = {}, [timeline], [], []
        for name in self.floods or FLOODS:
            rig.say(f"beside {name}")
            try:
                flood = await FLOODS[name](rig, self)
            except Unavailable as reason:
                if self.floods:
                    raise
                rig.skipped.append(str(reason))
                continue
            beside[name], timeline = await self._measure(rig, f"beside {name}", flood)
            timelines.append(timeline)
            stalls += [beside[name]] if flood.holds_memory else []
            checks += (of_flood := self._checks(name, flood, beside[name], ceilings))
            missed += [] if all(check.passed for check in of_flood) else [name]
        phases = {"alone": alone} | beside
        bars = [
            Bar(name, phase.quiet["verdict"].max_ms, ceilings["verdict"])
            for name, phase in phases.items()
        ]
        chart = Chart("The quiet tenant's longest verdict in ms; the line is the threshold", bars)
        summary = _summary(alone, beside, missed)
        return Findings(checks, chart, dict(phases), summary, timelines, self._notes(stalls))

    def _notes(self, stalls: list[Phase]) -> list[str]:
        notes = [
            "A verdict is the server's check of one request's credential, and a write stores a "
            f"contact. The quiet tenant's longest verdict may grow by {self.max_verdict_extra_ms:g}"
            f" ms, and its longest write by {self.max_write_extra_ms:g} ms. One late answer fails "
            "a check, so anything else that runs on the machine can fail it too."
        ]
        if stalls:
            memory = (
                "The server's memory cannot be seen from here, so it was not checked."
                if stalls[0].growth_mb is None
                else "The growth of the server's memory is checked beside them. A tenant may hold "
                "32 MB of bodies and answers, and its connections need some more."
            )
            notes.append(f"Clients that stall choose to wait until the phase ends. {memory}")
        return notes


def _summary(alone: Phase, beside: dict[str, Phase], missed: list[str]) -> str:
    sentences = []
    for kind, waits in alone.quiet.items():
        longest, worst = max((each.quiet[kind].max_ms, name) for name, each in beside.items())
        what = "check of a credential" if kind == "verdict" else kind
        sentences.append(
            f"Its longest {what} took {waits.max_ms:.1f} ms alone, and {longest:.1f} ms beside "
            f"the worst work ({worst})."
        )
    if missed:
        sentences.append(
            f"A threshold was missed beside {len(missed)} of {len(beside)} kinds of work: "
            f"{', '.join(missed)}."
        )
    return " ".join(sentences)
