"""Verdicts a second, beside the peers."""

import statistics
import time
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

from bench import peer_servers, servers
from bench.findings import Finding, at_least, under
from bench.load import alternate, rate_findings, ratio
from bench.proxy import proxy_targets
from bench.seeding import KINDS, seed
from bench.servers import EMPTY
from nimbus.cli.loadtest.charts import bar_chart
from nimbus.cli.loadtest.scenario import Bar, Chart

ASGI = "Empty ASGI application on Nimbus's listener"
FASTIFY = "Fastify, key and limit in memory"
NGINX = "nginx, map and limit_req"
PYTHON_PEERS = ("FastAPI, key and limit in Redis", "Django REST framework, key and throttle")


def _ours(port: str, kind: str) -> str:
    return f"Nimbus {port} port, {kind}"


def throughput(folder: Path, options: Namespace) -> list[Finding]:
    (seeded,) = seed(folder / "nimbus", sessions=1)
    with ExitStack() as stack:
        nimbus = stack.enter_context(servers.nimbus(folder / "nimbus"))
        ours = {
            _ours(port, kind): nimbus.verify(tokens, fast=port == "fast")
            for kind, tokens in seeded.by_kind().items()
            for port in ("default", "fast")
        }
        targets = {
            NGINX: stack.enter_context(peer_servers.nginx_limits(folder)),
            ASGI: stack.enter_context(servers.ceiling()),
            FASTIFY: stack.enter_context(peer_servers.fastify()),
            **ours,
            EMPTY: stack.enter_context(servers.fastapi_empty()),
            PYTHON_PEERS[0]: stack.enter_context(peer_servers.fastapi_limits(folder)),
            PYTHON_PEERS[1]: stack.enter_context(peer_servers.django_keys(folder)),
        }
        if options.chart:  # Bars can only be compared if they come from the same rounds.
            targets |= stack.enter_context(proxy_targets(folder))
        rates = alternate(targets, options.rounds, options.seconds)
        with_key = [target for name, target in ours.items() if name.endswith(KINDS[0])]
        nimbus.require_charged(seeded.workspace_id, with_key)

    findings = rate_findings(targets, rates, EMPTY)
    if options.chart:
        left_out = {ASGI, *(_ours("fast", kind) for kind in KINDS)}
        shown = [each.measure for each in findings if each.measure not in left_out]
        bars = [Bar(name, statistics.median(rates[name])) for name in shown]
        options.chart.write_text(bar_chart(Chart("Requests a second on one core", bars)) + "\n")
    if targets[FASTIFY].fills_load_core:
        raise SystemExit("wrk limited Fastify's rate, so a ratio to it would flatter Nimbus.")
    python_peer = max(PYTHON_PEERS, key=lambda name: statistics.median(rates[name]))
    for name in ours:
        findings += [
            at_least(f"{name} against the empty route", ratio(rates, name, EMPTY), 3),
            at_least(f"{name} against Fastify", ratio(rates, name, FASTIFY), 1.3),
        ]
    or_less = " or less" if targets[NGINX].fills_load_core else ""
    for kind in KINDS:
        name, fast = _ours("default", kind), _ours("fast", kind)
        findings += [
            at_least(f"{name} against the fast port", ratio(rates, name, fast), 0.95),
            at_least(f"{name} against the faster Python peer", ratio(rates, name, python_peer), 4),
            Finding(f"{name} as a share of nginx", f"{ratio(rates, name, NGINX):.0%}{or_less}"),
        ]
    return findings


def footprint(folder: Path, options: Namespace) -> list[Finding]:
    seconds, megabytes = [], []
    for number in range(options.rounds):
        with servers.nimbus(folder / str(number)) as nimbus:
            seconds.append(nimbus.ready_seconds)
            time.sleep(1)
            megabytes.append(nimbus.megabytes())
    return [
        under("First start until ready", statistics.median(seconds), 2, "s"),
        under("Idle memory", statistics.median(megabytes), 120, "MB"),
    ]
