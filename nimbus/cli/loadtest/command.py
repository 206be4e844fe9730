"""Runs the scenarios against a throw-away server or a running one, and writes the reports."""

import argparse
import os
import secrets
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext, suppress
from pathlib import Path

import trio

from nimbus import __version__
from nimbus.cli.loadtest.disturbances import host_warning
from nimbus.cli.loadtest.html_report import as_html
from nimbus.cli.loadtest.machine import can_split_cores, describe_given, describe_throw_away
from nimbus.cli.loadtest.plan import read_plan
from nimbus.cli.loadtest.report import Report, Result, as_json, as_text
from nimbus.cli.loadtest.rig import Rig, Server, child_process
from nimbus.cli.loadtest.scenario import Scenario, Unavailable
from nimbus.cli.operator_client import open_operator_client
from nimbus.cli.process import allow_open_files, cancel_on_signal
from nimbus.domain.errors import SetupError
from nimbus.domain.times import format_time
from nimbus.settings.definitions import Settings, parse_bearer_secret
from nimbus.storage.data_folder import DataFolder

_START_SECONDS = 60
_PLAN = "loadtest"
_RULES = f"""
built_in = true
[plans.{_PLAN}]
limits = [{{ name = "monthly", per = "workspace", limit = 1, window = "month" }}]
"""


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _split_cores(server_pid: int) -> None:
    """Pin the server to one core, and this process and its generators to the other cores."""
    if sys.platform == "linux" and can_split_cores():
        first, *others = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(server_pid, {first})
        os.sched_setaffinity(0, others)


@asynccontextmanager
async def _throw_away_server() -> AsyncIterator[tuple[Settings, str, Server]]:
    with tempfile.TemporaryDirectory(prefix="nimbus-loadtest-") as folder:
        settings = Settings(Path(folder), operator_token=secrets.token_hex(32))
        # The user's NIMBUS_* variables are dropped, since one could name the production database.
        variables = {name: v for name, v in os.environ.items() if not name.startswith("NIMBUS_")}
        variables["NIMBUS_OPERATOR_TOKEN"] = str(settings.operator_token)
        variables["NIMBUS_GATEWAY_TOKEN"] = gateway_token = secrets.token_hex(32)
        await (rules := trio.Path(folder, "rules.toml")).write_text(_RULES)
        # With no fast port, the address that the server announces is its default port's.
        flags = ["--data-dir", folder, "--routes", str(rules), "--port", "0", "--no-fast-port"]
        command = [sys.executable, "-m", "nimbus", "serve", *flags]
        with tempfile.TemporaryFile() as log:
            async with child_process(
                command, env=variables, stdout=subprocess.DEVNULL, stderr=log
            ) as server:
                _split_cores(server.pid)
                deadline = trio.current_time() + _START_SECONDS
                while not (address := DataFolder(Path(folder)).running_server()):
                    if server.poll() is not None or trio.current_time() > deadline:
                        log.seek(0)
                        cause = log.read().decode(errors="replace").strip()
                        raise SetupError(f"The throw-away server did not start. {cause}")
                    await trio.sleep(0.05)
                yield settings, address["url"], Server(gateway_token, _PLAN, server.pid)


def _given_server(settings: Settings) -> Server:
    folder = DataFolder(settings.data_dir)
    with suppress(SetupError, OSError):  # only one flood needs it, and says so
        return Server(
            settings.gateway_token or folder.read_secret(folder.gateway_token, parse_bearer_secret)
        )
    return Server()


async def _run_scenario(scenario: Scenario, rig: Rig) -> Result:
    try:
        found = await scenario.run(rig)
    finally:
        await rig.clean_up()
    return Result(
        name=scenario.name or scenario.kind,
        kind=scenario.kind,
        passed=all(check.passed for check in found.checks),
        settings=scenario,
        checks=found.checks,
        figures=found.figures,
        warnings=list(filter(None, [*dict.fromkeys(rig.warnings), host_warning(rig.stolen_share)])),
        chart=found.chart,
        question=scenario.question,
        summary=found.summary,
        notes=found.notes,
        timelines=found.timelines,
    )


async def _run_plan(
    plan: list[Scenario], settings: Settings, given: list[str], *, may_skip: bool
) -> Report:
    started_at, results, skipped = format_time(int(time.time())), [], []
    setup = describe_given(given) if given else describe_throw_away()
    running = (
        nullcontext((settings, given[0], _given_server(settings)))
        if given
        else _throw_away_server()
    )
    async with running as (settings, url, server), open_operator_client(settings, url) as operator:
        for number, scenario in enumerate(plan, 1):
            _say(f"[{number}/{len(plan)}] {scenario.name or scenario.kind}")
            rig = Rig(url, operator, lambda step: _say(f"    {step}"), given[1:], server)
            try:
                results.append(await _run_scenario(scenario, rig))
            except Unavailable as reason:
                if not may_skip:
                    raise
                skipped.append(str(reason))
            skipped += rig.skipped
    passed = all(result.passed for result in results)
    target = ", ".join(given) or "a throw-away server"
    return Report(__version__, target, started_at, passed, results, setup, skipped)


def _require_writable(path: Path) -> None:
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise SetupError(f"Cannot write the report {path}. Give another with --json or --html.")


async def run_loadtest(settings: Settings, arguments: argparse.Namespace) -> int:
    """Run the load test. Returns the exit status: 0 if every threshold was met, and 1 if not."""
    plan = read_plan(arguments.scenarios, arguments.seconds)
    for path in (arguments.json, arguments.html):
        _require_writable(path)
    allow_open_files(65_536)
    report = None
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM, signal.SIGHUP) as signals:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(cancel_on_signal, signals, nursery.cancel_scope)
            report = await _run_plan(
                plan, settings, arguments.url or [], may_skip=not arguments.scenarios
            )
            nursery.cancel_scope.cancel()
    if report is None:
        raise KeyboardInterrupt
    print(as_text(report), flush=True)
    arguments.json.write_bytes(as_json(report))
    arguments.html.write_text(as_html(report), "utf-8")
    _say(f"Wrote {arguments.json} and {arguments.html}.")
    return 0 if report.passed else 1
