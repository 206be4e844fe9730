"""What a long audit log does to reading it, and what counting does to a verdict."""

import json
import statistics
import subprocess
import time
from argparse import Namespace
from pathlib import Path

import httpx
import trio

from bench import servers
from bench.findings import Finding, at_least, under
from bench.load import alternate, ratio
from bench.seeding import Seeded, seed
from bench.versions import check_out, seed_with
from nimbus.domain.access.callers import Author
from nimbus.domain.times import format_time
from nimbus.flows.startup.open_service import open_service
from nimbus.flows.verdicts.gateway import Question, answer_all
from nimbus.settings.definitions import Settings
from nimbus.storage.audit.appending import audit_row
from nimbus.storage.drivers.driver import Statement

KEYS = 10_000
_RARE_ROWS = 60
_RARE_ACTION = "session.refresh_token_reused"  # a failure
_ROWS_PER_COMMIT = 2000
_PAGES_PER_ROUND = 20


def _id(prefix: str, number: int) -> str:
    return f"{prefix}_{number:024}"


def _fill_log(data_dir: Path, rows: int, start: float) -> str:
    """Ten rows a second. What the rare filters seek is oldest, where a scan would find it last."""
    home = seed(data_dir)[0].workspace_id

    def row(number: int) -> Statement:
        is_rare = number < _RARE_ROWS
        return audit_row(
            home,
            start + number / 10,
            Author(None, "192.0.2.1", f"req_{number:016x}"),
            _RARE_ACTION if is_rare else "contact.updated",
            _id("cont", 0 if is_rare else 1 + number % 5000),
            {"user_id": _id("usr", 0 if is_rare else 1 + number % 20), "fields": ["title"]},
        )

    async def fill() -> None:
        async with open_service(Settings(data_dir)) as service:
            for first in range(0, rows, _ROWS_PER_COMMIT):
                numbers = range(first, min(rows, first + _ROWS_PER_COMMIT))
                await service.database.commit([row(number) for number in numbers])

    trio.run(fill)
    return home


def _filters(start: float) -> dict[str, dict[str, str]]:
    return {
        "nothing": {},
        "time": {"since": format_time(start + 60), "until": format_time(start + 120)},
        "a rare actor": {"actor": _id("usr", 0)},
        "a common actor": {"actor": _id("usr", 1)},
        "a rare action": {"action": _RARE_ACTION},
        "a common action": {"action": "contact.updated"},
        "target": {"target": _id("cont", 0)},
        "outcome": {"outcome": "failure"},
        "a rare actor and a rare action": {"actor": _id("usr", 0), "action": _RARE_ACTION},
        "a common actor and outcome": {"actor": _id("usr", 1), "outcome": "success"},
    }


def _reader(server: servers.Nimbus, home: str) -> httpx.Client:
    return httpx.Client(
        base_url=f"{server.fast_url}/api/v1/operator/workspaces/{home}/",
        headers={"Authorization": f"Bearer {server.operator_token}"},
        trust_env=False,
        timeout=60,
    )


def _page_seconds(reader: httpx.Client, query: dict[str, str]) -> float:
    began = time.perf_counter()
    page = reader.get("audit-log/", params=query).raise_for_status()
    seconds = time.perf_counter() - began
    if len(page.json()["results"]) != 50:
        raise SystemExit(f"The page for {query} is not full.")
    return seconds


def _export(reader: httpx.Client, rows: int) -> None:
    with reader.stream("GET", "audit-log/export/") as response:
        lines = sum(piece.count(b"\n") for piece in response.raise_for_status().iter_bytes())
    if lines <= rows:
        raise SystemExit(f"The export of {rows} rows has {lines} lines.")


def long_log(folder: Path, options: Namespace) -> list[Finding]:
    many, few = options.audit_rows, options.audit_rows // 10
    start, sizes = time.time() - many / 10, f"{many:,} rows against {few:,}"
    homes = _fill_log(folder / "few", few, start), _fill_log(folder / "many", many, start)
    findings = []
    with (
        servers.nimbus(folder / "few") as small,
        servers.nimbus(folder / "many") as large,
        _reader(small, homes[0]) as short,
        _reader(large, homes[1]) as long,
    ):
        for name, query in _filters(start).items():
            pairs = [
                (_page_seconds(long, query), _page_seconds(short, query))
                for _ in range(options.rounds * _PAGES_PER_ROUND)
            ]
            cost = statistics.median(a / b for a, b in pairs)
            value = f"{cost:.2f}x ({statistics.median(a for a, _ in pairs) * 1000:.1f} ms)"
            measure = f"A page filtered by {name}, {sizes}"
            findings.append(Finding(measure, value, "2x or less", cost <= 2))
        _export(short, few)
        _export(long, many)
        growth = large.megabytes("VmHWM") / small.megabytes("VmHWM")
        measure = f"Peak memory with an export of {sizes}"
        findings.append(Finding(measure, f"{growth:.2f}x", "1.1x or less", growth <= 1.1))
        began = time.perf_counter()
        verify = [servers.PYTHON, "-m", "nimbus", "audit", "verify", "--url", large.fast_url]
        variables = servers.environment(NIMBUS_OPERATOR_TOKEN=large.operator_token)
        report = subprocess.check_output(verify, env=variables)
        measure = f"`nimbus audit verify` on {json.loads(report)['rows']:,} rows"
        findings.append(Finding(measure, f"{time.perf_counter() - began:.0f} s"))
    return findings


def _earlier_commit() -> str:
    """The last commit with neither the chain nor webhooks."""
    migrations = [f"nimbus/storage/migrations/000{number}_*" for number in (5, 6)]
    added = ["git", "-C", servers.CHECKOUT, "log", "--diff-filter=A", "--format=%H", "--"]
    return subprocess.check_output([*added, *migrations], text=True).split()[-1] + "~"


async def _write_a_minute(data_dir: Path, seeded: Seeded) -> tuple[float, float]:
    """The CPU seconds that it takes, and the longest that the event loop is held."""
    longest, now = 0.0, time.time()

    async def watch() -> None:
        nonlocal longest
        while True:
            due = time.perf_counter() + 0.005
            await trio.sleep(0.005)
            longest = max(longest, time.perf_counter() - due)

    async with open_service(Settings(data_dir), lambda: now) as service:
        questions = [Question(key, "contacts:read", ip="127.0.0.1") for key in seeded.keys]
        await answer_all(service, questions)
        now += 60
        began = time.process_time()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(watch)
            await service.recorder.write_due()
            nursery.cancel_scope.cancel()
        return time.process_time() - began, longest


def counting(folder: Path, options: Namespace) -> list[Finding]:
    earlier = check_out(_earlier_commit(), folder / "earlier")
    (old,) = seed_with(earlier, folder / "before", keys=KEYS)
    (seeded,) = seed(folder / "after", keys=KEYS)
    findings = []
    with (
        servers.nimbus(folder / "before", checkout=earlier) as before,
        servers.nimbus(folder / "after") as after,
    ):
        for name, count in (("one key", 1), (f"{KEYS:,} keys", KEYS)):
            targets = {
                "before": before.verify(old.keys[:count], fast=True),
                "after": after.verify(seeded.keys[:count], fast=True),
            }
            rates = alternate(targets, options.rounds, options.seconds)
            measure = f"Verdicts on {name}, against the version without usage, audit and webhooks"
            findings.append(at_least(measure, ratio(rates, "after", "before"), 0.9))
    # A median of short rounds hides what happens once a minute.
    cpu_seconds, held = trio.run(_write_a_minute, folder / "after", seeded)
    return [
        *findings,
        under(f"Writing each minute's use of {KEYS:,} keys", cpu_seconds / 0.6, 5, "% of a core"),
        Finding("Longest delay of the event loop meanwhile", f"{held * 1000:.0f} ms"),
    ]
