"""What a plan's limits cost a verdict, whether a quota is exact, and what addresses cost."""

import csv
import shutil
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from ipaddress import IPv6Address
from itertools import cycle, islice
from pathlib import Path

import httpx

from bench import servers
from bench.findings import Finding, at_least, under
from bench.load import CONNECTIONS, alternate, rate_findings, ratio, send_all
from bench.seeding import KINDS, seed
from bench.versions import BEFORE_PLANS, check_out, seed_with
from nimbus.actors.cluster.unsaved_uses import SAVE_SECONDS
from nimbus.domain.limits.bucket import HIGHEST_LIMIT

RACING_KEYS = 10
BILLED_COLUMN = "cost"
_RULES = """
built_in = true
default_plan = "metered"

[plans.metered]
limits = [
  {{ name = "monthly", per = "workspace", limit = {quota}, window = "month" }},
  {{ name = "each", per = "credential", limit = {rate}, window = "1m" }},
  {{ name = "reads", per = "workspace", category = "read", limit = {rate}, window = "1m" }},
]

[[route]]
path = "/status"
public = true
rate_limit = 1  # the lowest, whose buckets stay in Valkey for longest
"""
_FIRST_ADDRESS = IPv6Address("2001:db8::1")


def plan_flags(folder: Path, quota: int = 10**12) -> tuple[object, ...]:
    """Put every workspace on a plan with three limits, of which only the quota can be reached."""
    (file := folder / f"plan-{quota}.toml").write_text(
        _RULES.format(quota=quota, rate=HIGHEST_LIMIT)
    )
    return "--routes", file, "--trusted-proxy", "127.0.0.1"


def plans(folder: Path, options: Namespace) -> list[Finding]:
    earlier = check_out(BEFORE_PLANS, folder / "earlier")
    targets = {}
    with ExitStack() as stack:
        for name, flags, checkout in (
            ("Before plans", (), earlier),
            ("No plan", (), servers.CHECKOUT),
            ("Three plan limits", plan_flags(folder), servers.CHECKOUT),
        ):
            (seeded,) = seed_with(checkout, folder / name, sessions=1)
            server = stack.enter_context(servers.nimbus(folder / name, *flags, checkout=checkout))
            for kind, tokens in seeded.by_kind().items():
                targets[f"{name}, {kind}"] = server.verify(tokens)
        rates = alternate(targets, options.rounds, options.seconds)
    return [
        *rate_findings(targets, rates, f"No plan, {KINDS[0]}"),
        *(
            at_least(
                f"{name} against {base.lower()}, {kind}",
                ratio(rates, f"{name}, {kind}", f"{base}, {kind}"),
                lowest,
            )
            for name, base, lowest in (
                ("No plan", "Before plans", 0.97),
                ("Three plan limits", "No plan", 0.8),
            )
            for kind in KINDS
        ),
    ]


def _billed(node: servers.Nimbus, workspace_id: str) -> int:
    answer = httpx.get(
        f"{node.url}/api/v1/operator/usage/",
        params={"month": time.strftime("%Y-%m", time.gmtime())},
        headers={"Authorization": f"Bearer {node.operator_token}"},
        trust_env=False,
    ).raise_for_status()
    rows = csv.DictReader(answer.text.splitlines())
    return sum(int(row[BILLED_COLUMN]) for row in rows if row["workspace_id"] == workspace_id)


def _race(
    where: str, nodes: Sequence[servers.Nimbus], keys: list[str], workspace_id: str, quota: int
) -> list[Finding]:
    headers = ({"Authorization": f"Bearer {key}"} for key in cycle(keys))
    statuses = send_all([each.verify_url for each in nodes], islice(headers, 2 * quota))
    time.sleep(SAVE_SECONDS + 1)  # until every node has stored its share
    billed, is_exact = (
        _billed(nodes[0], workspace_id),
        statuses == Counter({200: quota, 429: quota}),
    )
    racing = f"{CONNECTIONS} connections and {len(keys)} keys"
    return [
        Finding(f"Admitted with {racing}, {where}", f"{statuses[200]:,}", f"{quota:,}", is_exact),
        Finding(f"In the billing CSV, {where}", f"{billed:,}", f"{quota:,}", billed == quota),
    ]


def quota(folder: Path, options: Namespace) -> list[Finding]:
    flags = plan_flags(folder, options.quota)
    (seeded,) = seed(folder / "single", keys=RACING_KEYS)
    with servers.nimbus(folder / "single", *flags) as single:
        findings = _race("one node", [single], seeded.keys, seeded.workspace_id, options.quota)
    with servers.engines(folder) as (postgres, valkey), ExitStack() as stack:
        url = postgres.new_database()
        (seeded,) = seed(folder / "seeded", keys=RACING_KEYS, database_url=url)
        flags += "--database-url", url, "--redis-url", valkey.url
        nodes = []
        for number in range(3):
            shutil.copytree(folder / "seeded", own := folder / f"node-{number}")  # its master key
            nodes.append(stack.enter_context(servers.nimbus(own, *flags)))
        findings += _race("three nodes", nodes, seeded.keys, seeded.workspace_id, options.quota)
    return findings


def _ask_from(server: servers.Nimbus, numbers: range) -> Counter[int]:
    """Each number stands for an IPv6 /64 of its own."""
    proxied = {"X-Forwarded-Method": "GET", "X-Forwarded-Uri": "/status"}
    addresses = (str(_FIRST_ADDRESS + (number << 64)) for number in numbers)
    return send_all([server.verify_url], (proxied | {"X-Forwarded-For": a} for a in addresses))


def _growth(server: servers.Nimbus, count: int, processes: dict[str, int]) -> list[Finding]:
    before = {name: servers.megabytes(pid) for name, pid in processes.items()}
    for pid in processes.values():
        Path(f"/proc/{pid}/clear_refs").write_text("5")  # or the peak is that of the start
    statuses = _ask_from(server, range(count))
    if statuses != {200: count} or _ask_from(server, range(count - 1, count)) != {429: 1}:
        raise SystemExit(f"Each address should have been admitted once: {statuses}")
    findings = []
    for name, pid in processes.items():
        peak = servers.megabytes(pid, "VmHWM")
        measure = f"Memory of {name}, before and at its peak under {count:,} addresses"
        findings.append(Finding(measure, f"{before[name]:.0f} MB, {peak:.0f} MB"))
        findings.append(under(f"Growth of {name}", peak - before[name], 200, "MB"))
    return findings


def address_limits(folder: Path, options: Namespace) -> list[Finding]:
    flags, count = plan_flags(folder), options.addresses
    with servers.nimbus(folder / "single", *flags) as single:
        findings = _growth(single, count, {"a single node": single.pid})
    with servers.engines(folder) as (postgres, valkey):
        seed(folder / "node", database_url=(url := postgres.new_database()))
        flags += "--database-url", url, "--redis-url", valkey.url
        with servers.nimbus(folder / "node", *flags) as node:
            processes = {"a cluster's node": node.pid, "Valkey": valkey.process.pid}
            return findings + _growth(node, count, processes)
