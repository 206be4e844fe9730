"""`nimbus loadtest` with its built-in scenarios, several times over.

The benchmarks `quota` and `neighbours` do the work of the other two scenarios, at full size.
"""

import json
import secrets
import statistics
import subprocess
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from bench import servers
from bench.findings import Finding, at_least
from bench.load import pinned

_MOST_ROUNDS = 3  # One takes over a minute.
_ON_BOTH_PORTS = ("fair-share", "limits", "revocation", "shared-limit")


def _on_one_node(folder: Path, *, fast: bool) -> dict[str, Any]:
    folder.mkdir()
    with servers.nimbus(folder / "data") as server:
        words = ["--url", server.fast_url] if fast else ["noisy-neighbour", "--url", server.url]
        return _load_test(folder, server, [*_ON_BOTH_PORTS, *words])


def _on_two_nodes(folder: Path, rounds: int) -> list[dict[str, Any]]:
    folder.mkdir()
    with servers.engines(folder) as (postgres, valkey):
        (config := folder / "nimbus.toml").write_text(f'master_key = "{secrets.token_hex()}"')
        flags = ("--config", config, "--redis-url", valkey.url)
        flags += ("--database-url", postgres.new_database())
        with (
            servers.nimbus(folder / "first", *flags) as first,
            servers.nimbus(folder / "second", *flags) as second,
        ):
            words = ["shared-limit", "--url", first.url, "--url", second.url]
            return [_load_test(folder, first, words) for _ in range(rounds)]


def _load_test(folder: Path, server: servers.Nimbus, words: list[str]) -> dict[str, Any]:
    """Each scenario's figures."""
    done = subprocess.run(
        pinned("load", [servers.PYTHON, "-m", "nimbus", "loadtest", *words]),
        cwd=folder,
        env=servers.environment(NIMBUS_OPERATOR_TOKEN=server.operator_token),
        capture_output=True,
        text=True,
    )
    if done.returncode not in (0, 1):
        raise SystemExit(done.stderr)
    scenarios = json.loads((folder / "nimbus-loadtest.json").read_text())["scenarios"]
    for scenario in scenarios:
        faults = [check["name"] for check in scenario["checks"] if not check["passed"]]
        for remark in [*scenario["warnings"], *(f"missed: {name}" for name in faults)]:
            print(f"    {scenario['kind']}: {remark}", file=sys.stderr)
    return {scenario["kind"]: scenario["figures"] for scenario in scenarios}


def _neighbours(runs: list[dict[str, Any]]) -> list[Finding]:
    alone = [run["alone"]["p99_ms"] for run in runs]
    findings = [Finding("Quiet tenant's p99 alone", f"{statistics.median(alone):.1f} ms")]
    for flood in list(runs[0])[1:]:
        beside = [run[flood]["p99_ms"] for run in runs]
        shares = [p99 / (2 * base + 5) for p99, base in zip(beside, alone, strict=True)]
        share = statistics.median(shares)
        value = (
            f"{statistics.median(beside):.1f} ms, {share:.0%} of the threshold; "
            f"met in {sum(each <= 1 for each in shares)} of {len(runs)} rounds"
        )
        met = share <= 1 and not any(run[flood]["failed"] for run in runs)
        findings.append(Finding(f"Its p99 beside the {flood} flood", value, "2x alone + 5 ms", met))
    return findings


def _shared_limit(runs: list[dict[str, Any]]) -> list[Finding]:
    shared = [run["shared-limit"] for run in runs]
    modest, index = (min(each[name] for each in shared) for name in ("modest_percent", "index"))
    excess = sum(max(0, each["total"]["admitted"] - each["total"]["most"]) for each in shared)
    return [
        at_least("A modest key's requests admitted by a flooded limit, at worst", modest, 99, "%"),
        at_least("Jain's index of its keys on 900 and 250 connections, at worst", index, 0.95, ""),
        Finding("Admitted above that limit, in all rounds", str(excess), "0", not excess),
    ]


def _guarantees(runs: list[dict[str, Any]]) -> list[Finding]:
    index = statistics.median(run["fair-share"]["index"] for run in runs)
    allowances = [each for run in runs for each in run["limits"].values()]
    excess = sum(max(0, each["admitted"] - each["most"]) for each in allowances)
    shortfall = max(0, *(1 - each["admitted"] / each["least"] for each in allowances))
    leaked = sum(run["revocation"]["admitted_after"] for run in runs)
    return [
        at_least("Jain's index of tenants on 256 and 32 connections", index, 0.95, ""),
        Finding("Admitted above the allowance, in all rounds", str(excess), "0", not excess),
        Finding(
            "Worst shortfall from the allowance",
            f"{shortfall:.1%}",
            "1% or less",
            shortfall <= 0.01,
        ),
        Finding("Admitted after revocation, in all rounds", str(leaked), "0", not leaked),
        *_shared_limit(runs),
    ]


def fairness(folder: Path, options: Namespace) -> list[Finding]:
    rounds = min(options.rounds, _MOST_ROUNDS)
    runs: dict[str, list[dict[str, Any]]] = {"default": [], "fast": []}
    for number in range(rounds):
        print(f"  round {number + 1} of {rounds}", file=sys.stderr)
        for port, of_port in runs.items():
            of_port.append(_on_one_node(folder / f"{port}-{number}", fast=port == "fast"))
    return [
        *(
            finding._replace(measure=f"{finding.measure}, {port} port")
            for port, of_port in runs.items()
            for finding in _guarantees(of_port)
        ),
        *(
            finding._replace(measure=f"{finding.measure}, two nodes")
            for finding in _shared_limit(_on_two_nodes(folder / "cluster", rounds))
        ),
        *_neighbours([run["noisy-neighbour"] for run in runs["default"]]),
    ]
