"""Times the quiet tenant alone, and then for as long beside some heavy work.

A shared host sometimes takes a core away for milliseconds, and a maximum keeps every such pause. So
work that can be repeated gets three rounds, and is judged by the median of their maxima. The worst
round is shown too, and so is the time that the host stole.
"""

import json
import os
import statistics
import subprocess
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import httpx

from bench import servers
from bench.findings import Finding
from bench.load import pinned
from bench.neighbours.clients import CaseFailed, raw_request, require
from bench.neighbours.quiet import Probe, Sample
from bench.neighbours.stage import Stage
from bench.neighbours.tenants import PASSWORD, log_in

ROUNDS = 3
FAILURES = (CaseFailed, httpx.HTTPError, OSError)
_ALLOWED_GROWTH_MS = {"verdict": 10, "write": 100, "read": 10, "cold verdict": 100}
_LONGEST_LOGIN_MS = 1000
_BUDGET_MEGABYTES = 32
_LEAD_IN_SECONDS = 0.3

Work = Callable[[int], object]  # takes the number of the round, or of the client if it has several


@dataclass
class _Phase:
    """The rounds alone, or those beside the heavy work."""

    windows: list[tuple[float, float]] = field(default_factory=list)
    work_seconds: list[float] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    cpu_seconds: float = 0
    stolen_ms: float = 0
    megabytes_grown: float = 0

    @property
    def seconds(self) -> float:
        return sum(end - start for start, end in self.windows)

    def rounds_of(self, samples: Sequence[Sample]) -> list[list[Sample]]:
        return [
            [
                each
                for each in samples
                if start <= each.sent_at + each.seconds and each.sent_at < end
            ]
            for start, end in self.windows
        ]


def _probes(stage: Stage, also: str) -> list[Probe]:
    quiet, port = stage.tenants.quiet, stage.api.port
    verify, contact = "GET auth/verify/?scope=contacts:read", f"contacts/{quiet.small_contact_id}/"
    edits = [raw_request(f"PATCH {contact}", quiet.key, {"title": str(n)}) for n in range(101)]
    probes = []
    for api in stage.apis:
        interval = 0.002 if api is stage.api else 0.02
        probes.append(Probe("verdict", api.port, interval, [raw_request(verify, quiet.key)]))
        probes.append(Probe("write", api.port, 0.025 * len(stage.apis), edits))
    if also == "read":
        probes.append(Probe(also, port, 0.01, [raw_request(f"GET {contact}", quiet.key)]))
    elif also == "cold verdict":
        keys, stage.cold_keys = stage.cold_keys[:100], stage.cold_keys[100:]
        probes.append(Probe(also, port, 0.1, [raw_request(verify, key) for key in keys], False))
    elif also == "login":
        log_in(stage.api, quiet.member_email)  # which makes the address a known one
        body = {"email": quiet.member_email, "password": PASSWORD}
        probes.append(Probe(also, port, 0.5, [raw_request("POST auth/login/", body=body)]))
    return probes


@contextmanager
def _quiet_tenant(probes: list[Probe]) -> Iterator[list[Sample]]:
    """Yields a list that has the samples once the block has ended."""
    command = pinned("load", [servers.PYTHON, "-m", "bench.neighbours.quiet"])
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    samples: list[Sample] = []
    with subprocess.Popen(command, env=servers.environment(), **pipes) as process:
        print(json.dumps(probes), file=process.stdin, flush=True)
        process.stdout.readline()
        time.sleep(_LEAD_IN_SECONDS)
        yield samples
        samples += (Sample(*each) for each in json.loads(process.communicate()[0]))


def _stolen_ms() -> float:
    ticks = int(Path("/proc/stat").read_text().split(maxsplit=9)[8])
    return ticks * 1000 / os.sysconf("SC_CLK_TCK")


def _give_way() -> None:
    """Keep this thread off the server's core, and behind the quiet tenant and the database."""
    os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[1]})
    os.nice(10)


def _run_phase(
    stage: Stage, work: Work | None, rounds: int, seconds: float, clients: int, linger: float
) -> _Phase:
    phase = _Phase(cpu_seconds=-stage.cpu_seconds(), stolen_ms=-_stolen_ms())
    megabytes = [node.megabytes() for node in stage.nodes]

    def run_client(number: int, until: float) -> None:
        while work is not None:
            began = time.time()
            try:
                work(number)
            except FAILURES as error:
                phase.failures.append(str(error) or type(error).__name__)
                return
            finally:
                phase.work_seconds.append(time.time() - began)
            if not clients or time.time() > until:
                return

    def watch_memory() -> None:
        grown = (node.megabytes() - at for node, at in zip(stage.nodes, megabytes, strict=True))
        phase.megabytes_grown = max(phase.megabytes_grown, *grown)

    with ThreadPoolExecutor(max(clients, 1), initializer=_give_way) as threads:
        for number in range(rounds):
            start = time.time()
            numbers = range(clients) if clients else [number]
            running = [threads.submit(run_client, each, start + seconds) for each in numbers]
            while wait(running, 0.05).not_done:
                watch_memory()
            end = max(start + seconds, time.time() + linger)
            while time.time() < end:
                time.sleep(0.05)
                watch_memory()
            phase.windows.append((start, time.time()))
            for each in running:
                each.result()
            if phase.failures or phase.seconds > 5 * rounds * seconds:
                break
    phase.cpu_seconds += stage.cpu_seconds()
    phase.stolen_ms += _stolen_ms()
    return phase


def _p99_ms(samples: Sequence[Sample]) -> float:
    """Count too the requests that were due while an answer was awaited."""
    waits = sorted(
        each.seconds - skipped * each.interval_seconds
        for each in samples
        for skipped in range(1 + int(each.seconds / each.interval_seconds))
    )
    return waits[int(len(waits) * 0.99)] * 1000


def _compare(name: str, kind: str, samples: list[Sample], *phases: _Phase) -> Finding:
    samples = [each for each in samples if each.kind == kind]
    if failed := Counter(each.status or "no answer" for each in samples if each.status != 200):
        longest = max(each.seconds for each in samples) * 1000
        value = f"failed: {dict(failed)}; the longest took {longest:.0f} ms"
        return Finding(f"{name}: {kind}", value, "no failure", False)
    longest, worst, p99 = [], [], []
    for phase in phases:
        rounds = [some for some in phase.rounds_of(samples) if some]
        require(rounds, f"the quiet tenant sent no {kind}")
        maxima = [max(each.seconds for each in some) * 1000 for some in rounds]
        longest.append(statistics.median(maxima))
        worst.append(max(maxima))
        p99.append(_p99_ms([each for some in rounds for each in some]))
    value = "{:.1f} ms alone, {:.1f} beside; p99 {:.1f}, {:.1f}".format(*longest, *p99)
    if worst != longest:
        value += "; worst round {:.1f}, {:.1f}".format(*worst)
    if kind == "login":
        target, met = f"under {_LONGEST_LOGIN_MS} ms", worst[1] < _LONGEST_LOGIN_MS
    else:
        allowed = _ALLOWED_GROWTH_MS[kind]
        target, met = f"+{allowed} ms", longest[1] - longest[0] <= allowed
    return Finding(f"{name}: longest {kind}", value, target, met)


def _describe_work(name: str, alone: _Phase, beside: _Phase) -> Finding:
    count = len(beside.work_seconds)
    value = (
        f"{count} x {statistics.median(beside.work_seconds) * 1000:,.0f} ms;"
        f" watched {alone.seconds:.1f} s alone, {beside.seconds:.1f} beside;"
        f" server's CPU {alone.cpu_seconds:.2f} s, {beside.cpu_seconds:.2f};"
        f" stolen {alone.stolen_ms:.0f} ms, {beside.stolen_ms:.0f}"
    )
    if beside.failures:
        return Finding(f"{name}: the work", f"{beside.failures[0]}; {value}", "succeeds", False)
    return Finding(f"{name}: the work", value)


def measure(
    stage: Stage,
    name: str,
    work: Work,
    *,
    rounds: int = ROUNDS,
    seconds: float = 0.8,
    clients: int = 0,
    cleans_up: bool = False,
    also: str = "",
    memory: bool = False,
) -> Iterator[Finding]:
    """Do `work` once in each round of `seconds`, or over and over from each of several `clients`.

    A round lasts longer if the work does. Work that `cleans_up` after its answer has one round,
    which goes on after the answer. `also` names a further kind of request for the quiet tenant.
    """
    linger = 0.0
    if cleans_up:
        rounds, seconds, linger = 1, stage.clean_up_seconds, stage.clean_up_seconds
    probes = _probes(stage, also)
    with _quiet_tenant(probes) as samples:
        alone = _run_phase(stage, None, rounds, seconds, 0, 0)
        beside = _run_phase(stage, work, rounds, seconds, clients, linger)
    for kind in dict.fromkeys(probe.kind for probe in probes):
        yield _compare(name, kind, samples, alone, beside)
    if memory:
        grown, target = beside.megabytes_grown, f"{_BUDGET_MEGABYTES} MB or less"
        yield Finding(
            f"{name}: growth of RSS", f"{grown:.0f} MB", target, grown <= _BUDGET_MEGABYTES
        )
    described = _describe_work(name, alone, beside)
    if cleans_up:
        state = "still going on" if stage.is_cleaning_up() else "finished"
        described = described._replace(value=f"{described.value}; clean-up {state}")
    yield described
