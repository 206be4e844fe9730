"""What many workspaces, keys and sessions do to the cost of a verdict."""

from argparse import Namespace
from pathlib import Path

from bench import servers
from bench.findings import Finding, at_least, under
from bench.load import alternate, ratio
from bench.seeding import seed

WORKSPACES = 10_000
FEW, MANY = 1_000, 10_000


def workspaces(folder: Path, options: Namespace) -> list[Finding]:
    (one,) = seed(folder / "one")
    keys = [each.keys[0] for each in seed(folder / "many", count=WORKSPACES)]
    with servers.nimbus(folder / "one") as small, servers.nimbus(folder / "many") as large:
        targets = {"one": small.verify(one.keys), "many": large.verify(keys)}
        rates = alternate(targets, options.rounds, options.seconds)
        peak = large.megabytes("VmHWM")
    return [
        at_least(f"{WORKSPACES:,} active workspaces against one", ratio(rates, "many", "one"), 0.6),
        under(f"Peak memory with {WORKSPACES:,} active workspaces", peak, 400, "MB"),
    ]


def credentials(folder: Path, options: Namespace) -> list[Finding]:
    (few,) = seed(folder / "few", keys=FEW, sessions=FEW)
    (many,) = seed(folder / "many", keys=MANY, sessions=MANY)
    with servers.nimbus(folder / "few") as small, servers.nimbus(folder / "many") as large:
        targets = {}
        for kind, among_few, among_many in (
            ("keys", few.keys, many.keys),
            ("sessions", few.tokens, many.tokens),
        ):
            targets[f"{kind}, {FEW:,} in use"] = large.verify(among_many[:: MANY // FEW])
            targets[kind] = small.verify(among_few)
            targets[f"{kind}, all in use"] = large.verify(among_many)
        rates = alternate(targets, options.rounds, options.seconds)
    findings = []
    for name in targets:
        kind, _, use = name.partition(", ")
        if use:
            cost = ratio(rates, kind, name)
            measure = f"Cost of a verdict among {MANY:,} {kind} ({use}) against {FEW:,}"
            findings.append(Finding(measure, f"{cost:.2f}x", "1.1x or less", cost <= 1.1))
    return findings
