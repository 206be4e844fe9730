"""Latency when each server gets half of the load that it can take.

The load is that of `nimbus loadtest`: evenly paced however slow the answers, and timed from when a
request was due, so that a stall counts for every request that it delays.
"""

import statistics
import subprocess
import time
from argparse import Namespace
from pathlib import Path

import msgspec

from bench import peer_servers, servers
from bench.findings import Finding
from bench.load import CONNECTIONS, Target, alternate, pinned
from bench.seeding import seed
from bench.throughput import FASTIFY
from nimbus.cli.loadtest.disturbances import bottleneck_warning
from nimbus.cli.loadtest.traffic import Job, Outcome, Stream, percentile


def _paced(target: Target, per_second: float, seconds: int) -> Outcome:
    job = Job(target.url, seconds, [Stream(target.requests, CONNECTIONS, per_second)])
    command = pinned("load", [servers.PYTHON, "-m", "nimbus.cli.loadtest.generator"])
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=servers.environment()) as generator:
        generator.stdin.write(msgspec.json.encode(job) + b"\n")
        generator.stdin.flush()
        generator.stdout.readline()  # It has connected.
        output, _ = generator.communicate(f"{time.monotonic() + 0.1}\n".encode())
    outcome = msgspec.msgpack.decode(output, type=Outcome)
    if any(sample.status != 200 for sample in outcome.samples[0]):
        raise SystemExit(f"Requests to {target.url} failed.")
    return outcome


def _finding(name: str, per_second: float, outcomes: list[Outcome]) -> Finding:
    rounds = [[sample.latency_ms for sample in each.samples[0]] for each in outcomes]
    p50, p99 = (statistics.median(percentile(each, at) for each in rounds) for at in (0.5, 0.99))
    value = f"p99 {p99:.2f} ms, median {p50:.2f} ms, at {per_second:,.0f}/s"
    if strained := sum(bool(bottleneck_warning(each)) for each in outcomes):
        value += f"; the generator was busy or late in {strained} of {len(outcomes)} rounds"
    return Finding(f"Latency at half load: {name}", value)


def latency(folder: Path, options: Namespace) -> list[Finding]:
    (seeded,) = seed(folder, sessions=1)
    with (
        servers.nimbus(folder) as server,
        servers.fastapi_empty() as empty,
        peer_servers.fastify() as fastify,
    ):
        targets = {
            f"Nimbus default port, {kind}": server.verify(tokens)
            for kind, tokens in seeded.by_kind().items()
        } | {servers.EMPTY: empty, FASTIFY: fastify}
        halves = {
            name: full / 2 for name, (full,) in alternate(targets, 1, options.seconds).items()
        }
        outcomes: dict[str, list[Outcome]] = {name: [] for name in targets}
        for _ in range(options.rounds):
            for name, target in targets.items():
                outcomes[name].append(_paced(target, halves[name], options.seconds))
    return [_finding(name, halves[name], outcomes[name]) for name in targets]
