"""What many workspaces, keys and sessions do to the cost of a verdict."""

from argparse import Namespace
from pathlib import Path

from bench import servers
from bench.findings import Finding, at_least, under
from bench.load import alternate, cpu_seconds, ratio, warm_up
from bench.seeding import seed

WORKSPACES = 10_000
_LEAST_ROUNDS = 35  # over a minute, so that meters are saved and usage is written
FEW, MANY = 1_000, 10_000


def workspaces(folder: Path, options: Namespace) -> list[Finding]:
    """By CPU time, which includes the work that a server puts off until the other one's turn."""
    (one,) = seed(folder / "one")
    keys = [each.keys[0] for each in seed(folder / "many", count=WORKSPACES)]
    with servers.nimbus(folder / "one") as small, servers.nimbus(folder / "many") as large:
        targets = {"one": small.verify(one.keys), "many": large.verify(keys)}
        processes = {"one": small.pid, "many": large.pid}
        for target in targets.values():
            warm_up(target)
        before = {
            name: (cpu_seconds(pid), targets[name].answered) for name, pid in processes.items()
        }
        alternate(targets, max(options.rounds, _LEAST_ROUNDS), 1)
        costs = {
            name: (cpu_seconds(processes[name]) - cpu) / (targets[name].answered - answered) * 1e6
            for name, (cpu, answered) in before.items()
        }
        peak = large.megabytes("VmHWM")
    many = f"{WORKSPACES:,} active workspaces"
    return [
        at_least(f"{many} against one, per second of CPU", costs["one"] / costs["many"], 0.8),
        Finding("CPU for a verdict", f"{costs['many']:.0f} µs against {costs['one']:.0f} µs"),
        under(f"Peak memory with {many}", peak, 300, "MB"),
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
