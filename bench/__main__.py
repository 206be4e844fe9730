"""Runs benchmarks, prints a Markdown table, and exits non-zero if a target was missed."""

import argparse
import signal
import sys
import tempfile
from pathlib import Path

from bench import (
    audit,
    cluster,
    fairness,
    guarding,
    latency,
    plans,
    protocols,
    proxy,
    rest,
    scale,
    soak,
    throughput,
)
from bench.findings import TABLE_HEAD, as_rows
from bench.neighbours import running

BENCHMARKS = {
    "throughput": throughput.throughput,
    "proxy": proxy.proxy,
    "addresses": proxy.addresses,
    "matching": proxy.matching,
    "plans": plans.plans,
    "quota": plans.quota,
    "address-limits": plans.address_limits,
    "reads": rest.reads,
    "writes": rest.writes,
    "latency": latency.latency,
    "tls": protocols.tls,
    "http2": protocols.http2,
    "footprint": throughput.footprint,
    "workspaces": scale.workspaces,
    "credentials": scale.credentials,
    "fairness": fairness.fairness,
    "neighbours": running.neighbours,
    "guarding": guarding.guarding,
    "audit": audit.long_log,
    "counting": audit.counting,
    "cluster": cluster.cluster,
    "soak": soak.soak,
}


def main() -> int:
    parser = argparse.ArgumentParser("bench/run", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(BENCHMARKS)} (default: all)")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=2, help="for each target in each round")
    parser.add_argument("--soak-seconds", type=int, default=600)
    parser.add_argument("--audit-rows", type=int, default=1_000_000, help="in the longer log")
    parser.add_argument("--quota", type=int, default=10_000, help="that the keys race for")
    parser.add_argument("--addresses", type=int, default=1_000_000, help="for address-limits")
    parser.add_argument("--chart", type=Path, help="write the throughput chart to this SVG file")
    running.add_options(parser)
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"no benchmark is named {', '.join(unknown)}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the servers are stopped
    findings = []
    print(TABLE_HEAD, flush=True)
    for name in options.names or BENCHMARKS:
        print(name, file=sys.stderr)
        with tempfile.TemporaryDirectory(prefix="nimbus-bench-") as folder:
            for finding in BENCHMARKS[name](Path(folder), options):
                print(as_rows([finding]), flush=True)  # so that a later failure loses nothing
                findings.append(finding)
    return 0 if all(finding.met for finding in findings) else 1


raise SystemExit(main())
