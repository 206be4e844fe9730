"""The commands for plans and billing, and the start with a stored plan that the rules lack."""

import csv
import json
from dataclasses import replace

import pytest

from nimbus import open_nimbus
from nimbus.cli.arguments import parse_arguments
from nimbus.cli.commands.operator import run_command
from nimbus.domain.errors import SetupError, StorageUnavailable, first_cause
from nimbus.flows.limits import billing
from tests.support.commands import operate
from tests.support.harness import expect, open_harness, settings_for
from tests.support.process import run_nimbus
from tests.workspaces.plans import EXPORT, RULES, rules_in


@pytest.fixture
def settings(tmp_path):
    return settings_for(tmp_path / "data", routes=rules_in(tmp_path))


@pytest.fixture
def workspace(capsys):
    """Runs `nimbus workspace ...` in this process, and returns its JSON or CSV."""

    async def run(settings, *words):
        capsys.readouterr()
        try:
            await run_command(settings, parse_arguments(["workspace", *words]))
        except BaseExceptionGroup as failures:
            raise first_cause(failures) from None
        finally:
            run.out, run.err = capsys.readouterr()
        is_csv = words[0] == "billing"
        return list(csv.DictReader(run.out.splitlines())) if is_csv else json.loads(run.out)

    return run


@pytest.mark.parametrize("state", ["running", "stopped"])
async def test_the_commands_work_beside_a_running_server_and_without_one(
    settings, workspace, state
):
    async with open_harness(settings) as nimbus:
        key = await (await nimbus.admin()).new_key()
        expect(await key.verify(headers=EXPORT), 200)
        where = ["--url", nimbus.url] if state == "running" else []
        if state == "stopped":
            await nimbus.stop()

        async def run(*words):
            return await workspace(settings, *words, *where)

        terms = ["--plan", "pro", "--override", "monthly=50,000", "--metadata", '{"crm": 7}']
        for shown in (await run("create", "B", *terms), await run("update", "acme", *terms)):
            assert (shown["plan"], shown["metadata"]) == ("pro", {"crm": 7})
        await run("update", "Acme", "--override", "daily = 5", "--override", "max_keys=3")
        shown = await run("update", "Acme", "--remove-override", "Daily")
        assert shown["limit_overrides"] == {"monthly": 50_000, "max_keys": 3}
        with pytest.raises(SetupError, match=r"no override 'montly'\. Did you mean 'monthly'"):
            await run("update", "Acme", "--remove-override", "montly")
        limits = (await run("limits", "Acme"))["results"]
        assert [each["limit"] for each in limits] == [1000, 120, 50_000, 100]
        assert (await run("usage", "Acme", "--month", "2027-01"))["results"][0]["cost"] == 10
        rows = await run("billing", "--month", "2027-01")
        assert {row["name"]: row["cost"] for row in rows} == {"Acme": "10", "B": "0"}
        assert not workspace.err
        assert (await run("suspend", "B"))["suspended"]
        assert not (await run("resume", "B"))["suspended"]
        await run("suspend", "Acme")
        if state == "stopped":
            await nimbus.start()
        expect(await key.verify(), 403, "workspace_suspended")


async def test_a_missing_plan_stops_the_start_and_can_be_mended_offline(
    settings, workspace, database_url, tmp_path, capsys
):
    settings = replace(settings, database_url=database_url)
    stranded = (await workspace(settings, "create", "Acme", "--plan", "pro"))["id"]
    rules_in(tmp_path, RULES.replace("plans.pro", "plans.pro2"))
    cause = f"The plan 'pro' is assigned to the workspace {stranded}, but the rules lack it."
    flags = ["--data-dir", "data", "--routes", "routes.toml", "--port", "0", "--no-fast-port"]
    done = await run_nimbus(tmp_path, "serve", *flags, NIMBUS_DATABASE_URL=database_url)
    assert done.returncode == 1
    assert f"{cause} Did you mean 'pro2'?" in done.stderr
    assert f"nimbus workspace update {stranded} --plan" in done.stderr
    embedded = {"data_dir": settings.data_dir, "database_url": database_url}
    with pytest.raises(SetupError, match=cause):
        async with open_nimbus(**embedded):
            pass
    assert await operate(settings, "doctor") == 1
    assert f"fault   database: {cause}" in capsys.readouterr().out

    no_file = replace(settings, routes=None)
    for given in (settings, no_file):
        assert (await workspace(given, "suspend", "Acme"))["plan"] == "pro"
        assert (await workspace(given, "billing"))[0]["plan"] == "pro"
        assert ("--routes" in workspace.err) == (given is no_file)
        with pytest.raises(SetupError, match=r"lack the plan 'pro'.*--routes"):
            await workspace(given, "limits", "Acme")
    for flag in (["--plan", "free"], ["--override", "monthly=99"]):
        with pytest.raises(SetupError, match="--routes"):
            await workspace(no_file, "update", "Acme", *flag)
    await workspace(no_file, "update", "Acme", "--default-plan")
    async with open_nimbus(**embedded, routes=settings.routes):
        pass


async def test_the_doctor_finds_an_override_that_a_route_has_outgrown(
    settings, workspace, tmp_path, capsys
):
    await workspace(settings, "create", "Acme", "--override", "monthly=10")
    rules_in(tmp_path, RULES.replace("cost = 10", "cost = 20"))
    await operate(settings, "doctor")
    assert "monthly must be at least 20" in capsys.readouterr().out
    rules_in(tmp_path, RULES.replace("monthly", "calls"))
    await operate(settings, "doctor")
    assert "an override of 'monthly', which has no effect" in capsys.readouterr().out


async def test_a_bill_that_fails_or_has_no_database_prints_nothing(
    settings, workspace, monkeypatch
):
    async def fail(*arguments):
        raise StorageUnavailable

    with pytest.raises(SetupError, match="There is no database"):
        await workspace(settings, "billing")
    monkeypatch.setattr(billing, "read_tallies", fail)
    async with open_harness(settings) as nimbus:
        await nimbus.workspace()
        with pytest.raises(SetupError, match="no whole answer"):
            await workspace(settings, "billing", "--url", nimbus.url)
        assert not workspace.out
    with pytest.raises(SetupError, match="failed midway"):
        await workspace(settings, "billing")
    assert not workspace.out


@pytest.mark.parametrize(
    "flag", ["--override=monthly", "--override=monthly=1,5", "--metadata=[]", "--metadata={a:1}"]
)
def test_a_malformed_flag_gets_an_example(flag, capsys):
    with pytest.raises(SystemExit):
        parse_arguments(["workspace", "update", "Acme", flag])
    assert "such as" in capsys.readouterr().err
