"""The routes that show a workspace's limits and use, and the CSV for billing."""

import csv
import io

import httpx
import pytest

from nimbus.domain.errors import StorageUnavailable
from nimbus.flows.limits import billing
from tests.support.harness import OPERATOR_TOKEN, expect, expect_invalid
from tests.support.wire import Wire
from tests.workspaces.plans import EXPORT, assign, rules_in

DAY = 86_400  # the clock starts at 08:00 on 15 January 2027
everywhere = pytest.mark.deployments("sqlite-fast", "cluster")
one_deployment = pytest.mark.deployments("sqlite-fast")


@pytest.fixture
async def admin(nimbus, tmp_path):
    await nimbus.restart(routes=rules_in(tmp_path))
    return await nimbus.admin()


async def settle(nimbus):
    """In a cluster, spare the test the wait for the other node's share."""
    for server in getattr(nimbus, "servers", ()):
        await server.service.workspaces.uses.save()


async def remaining(client, path="auth/limits/", **options):
    results = expect(await client.get(path, **options), 200)["results"]
    assert all((each["remaining"] is None) == (each["reset_at"] is None) for each in results)
    return {each["name"]: each["remaining"] for each in results}


async def bill(nimbus, query=""):
    await settle(nimbus)
    answer = await nimbus.operator.get(f"operator/usage/{query}")
    assert answer.headers["content-type"] == "text/csv; charset=utf-8"
    rows = list(csv.DictReader(io.StringIO(answer.text, newline=""), strict=True))
    by_id = {row["workspace_id"]: row for row in rows}
    assert len(by_id) == len(rows)
    return by_id


@everywhere
async def test_limits_are_shown_free_of_charge_even_when_spent_or_suspended(nimbus, admin):
    key = await admin.new_key()
    expect(await key.verify(), 200)
    shown = expect(await key.get("auth/limits/"), 200)
    assert shown["plan"] == "free"
    assert shown["results"][1] == {
        "name": "monthly",
        "per": "workspace",
        "category": None,
        "limit": 30,
        "window": "month",
        "burst": None,
        "remaining": 29,
        "shadow": False,
        "reset_at": "2027-02-01T00:00:00Z",
    }
    assert await remaining(key) == {"key_rate_limit": 97, "monthly": 29, "reads": 39, "try": 1}
    assert (await remaining(admin))["reads"] is None
    await assign(nimbus, admin.home, limit_overrides={"monthly": 11})
    expect(await key.verify(headers=EXPORT), 200)
    expect(await key.verify(), 429, "quota_exceeded")
    await assign(nimbus, admin.home, suspended=True)
    assert (await remaining(key))["monthly"] == 0
    expect(await key.get("auth/usage/"), 200)
    of_keys_and_users = dict.fromkeys(["key_rate_limit", "user_rate_limit", "reads"])
    path = f"operator/workspaces/{admin.home}/limits/"
    assert await remaining(nimbus.operator, path) == of_keys_and_users | {"monthly": 0, "try": 1}


@one_deployment
async def test_another_workspace_shows_its_own_plan_and_use(nimbus, admin):
    other = await nimbus.workspace(plan="pro")
    await nimbus.join(other, admin.id, "admin")
    expect(await admin.verify(workspace=other), 200)
    left = await remaining(admin, workspace=other)
    assert left == {"user_rate_limit": 58, "monthly": 999, "daily": 99}
    assert expect(await admin.get("auth/usage/"), 200)["results"] == []
    assert len(expect(await admin.get("auth/usage/", workspace=other), 200)["results"]) == 1


@one_deployment
async def test_without_a_plan_the_buckets_are_shown_and_an_unknown_id_starts_no_actor(nimbus):
    admin = await nimbus.admin()
    assert expect(await admin.get("auth/limits/"), 200)["plan"] is None
    assert await remaining(admin) == {"user_rate_limit": 118}
    unknown = admin.home[:-4] + ("0000" if admin.home[-4:] != "0000" else "1111")
    for route in ("limits", "usage"):
        expect(await nimbus.operator.get(f"operator/workspaces/{unknown}/{route}/"), 404)
    assert not nimbus.service.workspaces.is_live(unknown)


@everywhere
async def test_usage_is_by_day_and_outcome_and_a_month_has_no_day_of_the_next(nimbus, admin):
    key = await admin.new_key()
    for _ in range(3):
        expect(await key.verify(), 200)
    for status in (200, 200, 429):
        expect(await key.verify(headers=EXPORT), status)
    nimbus.clock.advance(17 * DAY)
    expect(await key.verify(), 200)
    await settle(nimbus)
    january = expect(await key.get("auth/usage/?month=2027-01"), 200)
    assert january == {
        "since": "2027-01-01T00:00:00Z",
        "until": "2027-02-01T00:00:00Z",
        "results": [
            {"day": "2027-01-15", "outcome": "allowed", "requests": 5, "cost": 23},
            {"day": "2027-01-15", "outcome": "quota_exceeded", "requests": 1, "cost": 0},
        ],
        "shadowed": [{"day": "2027-01-15", "limit_name": "try", "requests": 1, "cost": 1}],
    }
    path = f"operator/workspaces/{admin.home}/usage/"
    assert expect(await nimbus.operator.get(f"{path}?month=2027-1"), 200) == january
    for query, days in {
        "": {"2027-02-01"},
        "until=2027-01-31": {"2027-01-15"},
        "since=2027-01-15T23:00:00Z": {"2027-01-15", "2027-02-01"},
        "since=2027-01-01&until=2027-02-01": {"2027-01-15", "2027-02-01"},
        "since=2027-01-01&until=2027-02-01T00:00:00Z": {"2027-01-15"},
        "until=1970-01-01T00:00:00Z": set(),
    }.items():
        results = expect(await key.get(f"auth/usage/?{query}"), 200)["results"]
        assert {each["day"] for each in results} == days, query
    row = (await bill(nimbus, "?month=2027-01"))[admin.home]
    figures = [row[name] for name in ("plan", "requests", "cost", "refused", "quota_exceeded")]
    assert figures == ["free", "5", "23", "1", "1"]
    assert (await bill(nimbus))[admin.home].items() >= {"month": "2027-02", "cost": "1"}.items()


@one_deployment
async def test_a_bad_period_is_named(nimbus, admin):
    for month in ("2027-13", "2027-01-01", "January", "0000-01", "9999-12", ""):
        expect_invalid(await admin.get(f"auth/usage/?month={month}"), "month")
        expect_invalid(await nimbus.operator.get(f"operator/usage/?month={month}"), "month")
    for query, field in {
        "month=2027-01&since=2027-01-01": "month",
        "since=2027-02-01&until=2027-01-01": "until",
        "since=2000-01-01": "since",
        "until=9999-12-31": "until",
    }.items():
        expect_invalid(await admin.get(f"auth/usage/?{query}"), field)


@pytest.mark.deployments("sqlite-fast", "postgres-public", "cluster")
async def test_the_bill_has_idle_and_deleted_workspaces_and_no_formula(nimbus, admin, monkeypatch):
    monkeypatch.setattr(billing, "WORKSPACES_PER_PAGE", 2)
    idle = [await nimbus.workspace() for _ in range(5)]
    await assign(nimbus, admin.home, name="=1+1;@A, Ltd", plan="pro", metadata={"crm": "a;=b"})
    expect(await admin.verify(headers=EXPORT), 200)
    for workspace_id in (admin.home, *idle[:2]):
        expect(await nimbus.operator.delete(f"operator/workspaces/{workspace_id}/"), 204)
    before = await bill(nimbus)
    await nimbus.restart()
    assert await bill(nimbus) == before
    assert before.keys() == {admin.home, *idle}
    assert list(before[admin.home].values())[1:] == [
        *("'=1+1;'@A, Ltd", "pro", "2027-01", "1", "10", "0", "0", "0", "standard", "false"),
        *("2027-01-15T08:00:00Z", "2027-01-15T08:00:00Z", "{}", '{"crm":"a\\u003b=b"}'),
    ]
    assert (before[idle[4]]["requests"], before[idle[4]]["deleted_at"]) == ("0", "")
    assert (await bill(nimbus, "?month=2027-02")).keys() == set(idle[2:])

    await nimbus.execute("DELETE FROM audit_log")  # as when its retention is short
    forgotten = (await bill(nimbus))[admin.home]
    assert (forgotten["name"], forgotten["cost"], forgotten["metadata"]) == ("", "10", "")


@one_deployment
async def test_a_bill_that_fails_midway_cannot_pass_for_a_whole_one(nimbus, monkeypatch):
    first, _ = sorted([await nimbus.workspace(), await nimbus.workspace()])
    head = f"GET /api/v1/operator/usage/ HTTP/1.0\r\nAuthorization: Bearer {OPERATOR_TOKEN}\r\n\r\n"
    async with await Wire.to(nimbus.url) as wire:
        whole = await wire.ask(head.encode())
    assert (whole.headers["content-length"], whole.body.count(b"\n")) == (str(len(whole.body)), 3)
    read_tallies = billing.read_tallies

    async def second_page_fails(service, lane, ids, days):
        if ids != [first]:
            raise StorageUnavailable
        return await read_tallies(service, lane, ids, days)

    monkeypatch.setattr(billing, "WORKSPACES_PER_PAGE", 1)
    monkeypatch.setattr(billing, "read_tallies", second_page_fails)
    lines = []

    async def download():
        url = f"{nimbus.url}/api/v1/operator/usage/"
        headers = {"Authorization": f"Bearer {OPERATOR_TOKEN}"}
        async with nimbus.http.stream("GET", url, headers=headers) as response:
            async for line in response.aiter_lines():
                lines.append(line)

    with pytest.raises((httpx.RemoteProtocolError, httpx.NetworkError)):
        await download()
    assert lines[1].startswith(first)
    with pytest.raises(csv.Error):
        list(csv.reader(lines, strict=True))
    async with await Wire.to(nimbus.url) as wire:
        assert (await wire.ask(head.encode())).status == 503
