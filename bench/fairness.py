"""`nimbus loadtest` with its built-in scenarios, several times over."""

import json
import statistics
import subprocess
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from bench.findings import Finding, at_least


def _run_once(folder: Path) -> dict[str, Any]:
    """Each scenario's figures. The command gives the server one core and the load the others."""
    done = subprocess.run(
        [sys.executable, "-m", "nimbus", "loadtest"], cwd=folder, capture_output=True, text=True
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


def fairness(folder: Path, options: Namespace) -> list[Finding]:
    runs = []
    for number in range(options.rounds):
        print(f"  round {number + 1} of {options.rounds}", file=sys.stderr)
        runs.append(_run_once(folder))
    index = statistics.median(run["fair-share"]["index"] for run in runs)
    allowances = [each for run in runs for each in run["limits"].values()]
    excess = sum(max(0, each["admitted"] - each["most"]) for each in allowances)
    shortfall = max(0, *(1 - each["admitted"] / each["least"] for each in allowances))
    leaked = sum(run["revocation"]["admitted_after"] for run in runs)
    return [
        at_least("Jain's index of tenants on 256 and 32 connections", index, 0.95, ""),
        *_neighbours([run["noisy-neighbour"] for run in runs]),
        Finding("Admitted above the allowance, in all rounds", str(excess), "0", not excess),
        Finding(
            "Worst shortfall from the allowance",
            f"{shortfall:.1%}",
            "1% or less",
            shortfall <= 0.01,
        ),
        Finding("Admitted after revocation, in all rounds", str(leaked), "0", not leaked),
    ]
