"""Verdicts as a proxy asks for them, and what matching the route rules costs."""

import random
import statistics
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from ipaddress import ip_network
from pathlib import Path

from bench import servers
from bench.findings import Finding, at_least, under
from bench.load import UNIQUE, Rounds, Target, alternate, rate_findings, ratio
from bench.route_files import Table, request_for, write_rules
from bench.seeding import CLIENT_NETWORK, KINDS, Seeded, seed
from nimbus.domain.access.route_rules import decide
from nimbus.domain.access.rule_tree import RuleTree
from nimbus.settings.rules_file import load_rules

WORKSPACES, CREDENTIALS_EACH, RULES = 40, 5, 300
FEW_RULES, MANY_RULES = 10, 3000
_REQUESTS = MANY_ADDRESSES = 10_000


def _as_nginx_asks(
    server: servers.Nimbus, seeded: list[Seeded], kind: str, tables: list[Table], addresses: int
) -> Target:
    """The headers that examples/nginx.conf sets, and those of the client that it passes on."""
    chance, network = random.Random(0), ip_network(CLIENT_NETWORK)
    callers = [(each.workspace_id, token) for each in seeded for token in each.by_kind()[kind]]
    chance.shuffle(callers)
    headers = []
    hosts = chance.sample(range(network.num_addresses), addresses)
    for number in range(_REQUESTS):
        workspace_id, _ = callers[number % len(callers)]
        method, target = request_for(chance.choice(tables), workspace_id, chance)
        headers.append(
            {
                "Host": "nimbus",
                "X-Forwarded-For": str(network[hosts[number % addresses]]),
                "X-Forwarded-Method": method,
                "X-Forwarded-Uri": target,
                "User-Agent": "python-httpx/0.28.1",
                "Accept": "application/json",
                "Accept-Encoding": "gzip, deflate",
            }
        )
    authorizations = [f"Bearer {token}" for _, token in callers]
    return Target(f"{server.url}/api/v1/auth/verify/", authorizations, more_headers=headers)


@contextmanager
def proxy_targets(
    folder: Path, addresses: int = WORKSPACES * CREDENTIALS_EACH
) -> Iterator[dict[str, Target]]:
    """By default, each credential is used from one IP address of its own."""
    tables = write_rules(folder / "routes.toml", RULES)
    seeded = seed(
        folder / "proxied", count=WORKSPACES, keys=CREDENTIALS_EACH, sessions=CREDENTIALS_EACH
    )
    flags = ("--routes", folder / "routes.toml", "--trusted-proxy", "127.0.0.1")
    with servers.nimbus(folder / "proxied", *flags) as server:
        yield {
            f"Nimbus as a proxy asks, {kind}": _as_nginx_asks(
                server, seeded, kind, tables, addresses
            )
            for kind in KINDS
        }


def proxy(folder: Path, options: Namespace) -> list[Finding]:
    with proxy_targets(folder) as ours, servers.fastapi_empty() as empty:
        targets = ours | {servers.EMPTY: empty}
        rates = alternate(targets, options.rounds, options.seconds)
    load_share = max(statistics.median(each.load_shares) for each in ours.values())
    return [
        *rate_findings(targets, rates, servers.EMPTY),
        *(
            at_least(f"{name} against the empty route", ratio(rates, name, servers.EMPTY), 2)
            for name in ours
        ),
        under("wrk's own work on these requests", 100 * load_share, 90, "% of its core"),
    ]


def addresses(folder: Path, options: Namespace) -> list[Finding]:
    """The same with each credential used from 50 addresses, which usage is counted by."""
    with proxy_targets(folder, MANY_ADDRESSES) as ours, servers.fastapi_empty() as empty:
        targets = {f"{name}, {MANY_ADDRESSES:,} addresses": each for name, each in ours.items()}
        targets[servers.EMPTY] = empty
        rates = alternate(targets, options.rounds, options.seconds)
    return rate_findings(targets, rates, servers.EMPTY)


def _requests(rules: RuleTree, tables: list[Table], in_use: int) -> list[tuple[str, str]]:
    """Requests for the last rules, which a matcher that tried one at a time would reach last."""
    chance, requests = random.Random(0), []
    for number in range(_REQUESTS):
        index = -1 - chance.randrange(in_use)
        method, target = request_for(tables[index], f"ws_{number:024}", chance)
        requests.append((method, target.replace(UNIQUE, f"{number:010}")))
        if decide(rules, *requests[-1]).rule is not rules.in_order[index]:
            raise SystemExit(f"Another rule than {tables[index]} decided {target}.")
    return requests


def matching(folder: Path, options: Namespace) -> list[Finding]:
    """`decide` alone. With all rules in use, the tree also outgrows the processor's cache."""
    cases, file = {}, folder / "routes.toml"
    for count, in_use in (
        (FEW_RULES, FEW_RULES),
        (MANY_RULES, FEW_RULES),
        (MANY_RULES, MANY_RULES),
    ):
        tables = write_rules(file, count)
        began = time.process_time()
        rules = load_rules(file)
        load_seconds = time.process_time() - began
        cases[f"{count:,} rules ({in_use:,} in use)"] = rules, _requests(rules, tables, in_use)
    costs: Rounds = {name: [] for name in cases}
    for _ in range(5 * options.rounds):
        for name, (rules, requests) in cases.items():
            began = time.process_time()
            for method, target in requests:
                decide(rules, method, target)
            costs[name].append((time.process_time() - began) / len(requests) * 1e6)
    few, *larger = cases
    growths = {name: ratio(costs, name, few) for name in larger}
    return [
        *(
            Finding(f"Matching a request among {name}", f"{statistics.median(each):.1f} µs")
            for name, each in costs.items()
        ),
        *(
            Finding(f"{name} against {FEW_RULES}", f"{growth:.2f}x", "1.2x or less", growth <= 1.2)
            for name, growth in growths.items()
        ),
        under(f"Loading a file of {MANY_RULES:,} rules", load_seconds, 1, "s"),
    ]
