"""What a verdict costs a node of a cluster, and PostgreSQL and Valkey.

It is compared with a single node, and with a node of the released version on its fast port, which
is the faster of that version's two.
"""

import statistics
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

from bench import servers
from bench.findings import Finding, at_least
from bench.load import Rounds, Target, cpu_seconds, ratio, warm_up
from bench.plans import plan_flags
from bench.seeding import seed
from bench.versions import RELEASED, check_out, seed_with

WORKSPACES = 1000
_PLANNED = "node with three plan limits"
_OLD_NODE = f"node of {RELEASED}"


def _measure(
    target: Target, seconds: int, processes: dict[str, int]
) -> tuple[float, dict[str, float]]:
    """The verdicts a second, and the microseconds of CPU that each process spent on one."""
    before, answered = {name: cpu_seconds(pid) for name, pid in processes.items()}, target.answered
    rate = target.requests_per_second(seconds)
    verdicts = target.answered - answered
    return rate, {
        name: (cpu_seconds(pid) - before[name]) / verdicts * 1e6 for name, pid in processes.items()
    }


def cluster(folder: Path, options: Namespace) -> list[Finding]:
    with servers.engines(folder) as (postgres, valkey), ExitStack() as stack:
        url = postgres.new_database()
        keys_alone = [each.keys[0] for each in seed(folder / "single", count=WORKSPACES)]
        keys = [each.keys[0] for each in seed(folder / "node", count=WORKSPACES, database_url=url)]
        single = stack.enter_context(servers.nimbus(folder / "single"))
        flags = ("--database-url", url, "--redis-url", valkey.url)
        node = stack.enter_context(servers.nimbus(folder / "node", *flags))
        plan_url = postgres.new_database()
        on_plan = seed(folder / "planned", count=WORKSPACES, database_url=plan_url)
        flags = ("--database-url", plan_url, "--redis-url", valkey.url)
        planned = stack.enter_context(
            servers.nimbus(folder / "planned", *flags, *plan_flags(folder))
        )
        with_plan = {_PLANNED: planned.pid, "Valkey with those limits": valkey.process.pid}
        released, old_url = check_out(RELEASED, folder / "released"), postgres.new_database()
        old = seed_with(released, folder / "old", count=WORKSPACES, database_url=old_url)
        old_keys = [each.keys[0] for each in old]
        old_flags = ("--database-url", old_url, "--redis-url", valkey.url)
        old_node = stack.enter_context(
            servers.nimbus(folder / "old", *old_flags, checkout=released)
        )
        in_cluster = {
            "node": node.pid,
            "PostgreSQL": postgres.process_id,
            "Valkey": valkey.process.pid,
        }
        findings = []
        for case, count in (("one key", 1), (f"{WORKSPACES:,} workspaces", WORKSPACES)):
            targets = [
                (single.verify(keys_alone[:count]), {"single": single.pid}),
                (node.verify(keys[:count]), in_cluster),
                (planned.verify([each.keys[0] for each in on_plan[:count]]), with_plan),
                (old_node.verify(old_keys[:count], fast=True), {_OLD_NODE: old_node.pid}),
            ]
            for target, _ in targets:
                warm_up(target)
            rates: Rounds = {}
            costs: Rounds = {}
            for _ in range(options.rounds):
                for target, processes in targets:
                    rate, spent = _measure(target, options.seconds, processes)
                    rates.setdefault(next(iter(processes)), []).append(rate)
                    for name, cost in spent.items():
                        costs.setdefault(name, []).append(cost)
            each = ", ".join(
                f"{name} {statistics.median(cost):.0f} µs" for name, cost in costs.items()
            )
            measure = f"A node's verdicts per second of its CPU against a single node's, {case}"
            against_old = f"A node's verdicts a second against a {_OLD_NODE}, {case}"
            of_plan = f"A {_PLANNED} against one with no plan, {case}"
            findings += [
                at_least(of_plan, ratio(rates, _PLANNED, "node"), 0.8),
                at_least(against_old, ratio(rates, "node", _OLD_NODE), 1),
                at_least(measure, ratio(costs, "single", "node"), 0.4),
                Finding(f"CPU for a verdict, {case}", each),
            ]
    return findings
