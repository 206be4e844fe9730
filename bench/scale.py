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
        at_least(f"{WORKSPACES:,} active workspaces against one", ratio(rates, "many", "one"), 0.8),
        under(f"Peak memory with {WORKSPACES:,} active workspaces", peak, 300, "MB"),
    ]


def credentials(folder: Path, options: Namespace) -> list[Finding]:
    """In one process, so that no difference between two processes passes for one of size."""
    few, twin = seed(folder, count=2, keys=FEW, sessions=FEW)
    (many,) = seed(folder, keys=MANY, sessions=MANY)
    findings = []
    with servers.nimbus(folder) as server:
        # Sessions first, or the writing of the keys' usage would fall into their rounds.
        for kind, held in (("sessions", "tokens"), ("keys", "keys")):
            among_few, among_twin, among_many = (getattr(each, held) for each in (few, twin, many))
            targets = {
                f"{FEW:,} in use": server.verify(among_many[:: MANY // FEW]),
                "few": server.verify(among_few),
                "all in use": server.verify(among_many),
                "twin": server.verify(among_twin),
            }
            rates = alternate(targets, options.rounds, options.seconds)
            for use in (f"{FEW:,} in use", "all in use"):
                cost = ratio(rates, "few", use)
                measure = f"Cost of a verdict among {MANY:,} {kind} ({use}) against {FEW:,}"
                findings.append(Finding(measure, f"{cost:.2f}x", "1.1x or less", cost <= 1.1))
            noise = f"{ratio(rates, 'few', 'twin'):.2f}x"
            findings.append(Finding(f"The same for two workspaces of {FEW:,} {kind}", noise))
    return findings
