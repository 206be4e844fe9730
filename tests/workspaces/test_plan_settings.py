"""What the operator sets on a workspace, and what its admins may set under a plan."""

import json
import re

import pytest

from tests.support.console import signed_in
from tests.support.free_plan import put_on_plan
from tests.support.harness import GATEWAY_TOKEN, expect, expect_invalid
from tests.workspaces.plans import EXPORT, assign, rules_in

one_deployment = pytest.mark.deployments("sqlite-fast")


@pytest.fixture
async def admin(nimbus, tmp_path):
    await nimbus.restart(routes=rules_in(tmp_path))
    return await nimbus.admin()


@pytest.mark.deployments("sqlite-fast", "cluster")
async def test_the_operators_settings_hold_at_once_and_are_audited(nimbus, admin):
    key = await admin.new_key()
    values = {"plan": "pro", "limit_overrides": {"monthly": 10}, "metadata": {"crm": "Ä-1"}}
    typed = {"plan": " Pro ", "limit_overrides": {"Monthly": 10.0}}
    assert (await assign(nimbus, admin.home, **values | typed)).items() >= values.items()
    expect(await key.verify(headers=EXPORT), 200)
    expect(await key.verify(), 429, "quota_exceeded")
    log = await nimbus.operator.get(f"operator/workspaces/{admin.home}/audit-log/")
    updates = [each for each in log.json()["results"] if each["action"] == "workspace.updated"]
    assert [each["details"] for each in updates] == [values]

    await assign(nimbus, admin.home, suspended=True, limit_overrides=None)
    expect(await key.verify(), 403, "workspace_suspended")
    seen = expect(await admin.get(f"workspaces/{admin.home}/"), 200)
    assert (seen["plan"], seen["suspended"]) == ("pro", True)
    assert not seen.keys() & {"limit_overrides", "metadata", "assigned_plan"}
    view = await assign(nimbus, admin.home, suspended=False, plan=None, metadata={})
    assert (view["plan"], view["assigned_plan"], view["metadata"]) == ("free", None, None)
    assert (await key.verify()).headers["x-ratelimit-limit"] == "30"


async def test_a_workspace_can_start_with_all_of_them(nimbus, admin):
    values = {"plan": "pro", "limit_overrides": {"max_keys": 2}, "suspended": True}
    values["metadata"] = {"seats": [1, None]}
    created = expect(
        await nimbus.operator.post("operator/workspaces/", {"name": "B"} | values), 201
    )
    assert created.items() >= values.items()
    assert (
        expect(await nimbus.operator.get(f"operator/workspaces/{created['id']}/"), 200) == created
    )
    assert created in expect(await nimbus.operator.get("operator/workspaces/"), 200)["results"]


@one_deployment
async def test_a_mistake_is_named_and_changes_nothing(nimbus, admin):
    before = expect(await nimbus.operator.get("operator/workspaces/"), 200)
    for field, value, cause in (
        ("plan", "proo", "Did you mean 'pro'?"),
        ("plan", "x" * 10_000, "unknown plan 'xxx"),
        ("limit_overrides", {"x" * 10_000: 1}, "unknown limit 'xxx"),
        ("metadata", {"a": [[]] * 200}, "200 objects and lists"),
        ("metadata", {"a": json.loads("[" * 16 + "]" * 16)}, "16 deep"),
        ("plan", "pro" + " " * 200 + "junk", "unknown plan 'pro  "),
        ("plan", "", "Known here: free, pro."),
        ("limit_overrides", {"montly": 50}, "Did you mean 'monthly'?"),
        ("limit_overrides", {"daily": 50}, "unknown limit 'daily'"),
        ("limit_overrides", {"monthly": 0}, "monthly must be from 1 to"),
        ("limit_overrides", {"monthly": 10**15 + 1}, "monthly must be from 1 to"),
        ("limit_overrides", {"reads": 10**8 + 1}, "reads must be from 1 to 100,000,000."),
        ("limit_overrides", {"max_keys": -1}, "max_keys must be from"),
        ("limit_overrides", {"monthly": 9}, "at least 10, the cost of POST /exports/**"),
        ("limit_overrides", {"monthly": True}, "'monthly' a whole number"),
        ("limit_overrides", {"monthly": 20.5}, "'monthly' a whole number"),
        ("limit_overrides", {"monthly": 20, "MONTHLY": 30}, "give monthly once"),
        ("metadata", {"long": "x" * 4096}, "4 KiB"),
    ):
        edit = await nimbus.operator.patch(f"operator/workspaces/{admin.home}/", {field: value})
        create = await nimbus.operator.post("operator/workspaces/", {"name": "B", field: value})
        assert cause in expect_invalid(edit, field)
        assert cause in expect_invalid(create, field)
    assert expect(await nimbus.operator.get("operator/workspaces/"), 200) == before


@one_deployment
async def test_an_override_waits_for_its_plan_and_ignores_routes_that_it_does_not_count(
    nimbus, admin
):
    await assign(nimbus, admin.home, plan="pro", limit_overrides={"daily": 1})
    await assign(nimbus, admin.home, plan="free")
    await assign(nimbus, admin.home, limit_overrides={"daily": 1, "monthly": 99})
    await assign(nimbus, admin.home, plan="pro")
    expect(await admin.verify(), 200)
    assert expect(await admin.verify(), 429)["limit_name"] == "daily"


@one_deployment
async def test_without_plans_there_is_nothing_to_assign(nimbus):
    path = f"operator/workspaces/{await nimbus.workspace()}/"
    for field, value in (("plan", "pro"), ("limit_overrides", {"max_keys": 5})):
        assert "--routes" in expect_invalid(
            await nimbus.operator.patch(path, {field: value}), field
        )


@one_deployment
async def test_an_admin_can_only_lower_the_limits_of_a_plan(nimbus, admin):
    path = f"workspaces/{admin.home}/"
    for field, value in {"plan": "pro", "limit_overrides": {}, "suspended": False}.items():
        expect_invalid(await admin.patch(path, {field: value}), field)
    expect_invalid(await admin.patch(path, {"metadata": {}}), "metadata")
    for tier in ("enterprise", "standard"):
        await assign(nimbus, admin.home, tier=tier)
        for field, value in (("key_rate_limit", 101), ("user_rate_limit", 61)):
            refusal = expect(await admin.patch(path, {field: value}), 403, "plan_limit")
            assert refusal["field"] == field
        lower = {"key_rate_limit": 2, "user_rate_limit": 50, "workspace_rate_limit": 500}
        assert expect(await admin.patch(path, lower), 200).items() >= lower.items()
    assert (await (await admin.new_key()).verify()).headers["x-ratelimit-limit"] == "2"
    expect(await admin.patch(path, {"cors_origins": ["https://a.example"]}), 403, "tier_required")


@one_deployment
async def test_a_form_that_is_saved_unchanged_does_not_hold_back_a_larger_plan(nimbus, admin):
    path = f"workspaces/{admin.home}/"
    shown = expect(await admin.get(path), 200)
    form = {name: value for name, value in shown.items() if name.endswith("_rate_limit")}
    assert expect(await admin.patch(path, form), 200) == shown
    upgraded = await assign(nimbus, admin.home, plan="pro")
    assert (upgraded["key_rate_limit"], upgraded["user_rate_limit"]) == (1000, 120)


@one_deployment
@pytest.mark.parametrize("chosen", [100, 200])
async def test_limits_from_a_larger_plan_return_with_it(nimbus, admin, chosen):
    await assign(nimbus, admin.home, plan="pro")
    path = f"workspaces/{admin.home}/"
    expect(await admin.patch(path, {"key_rate_limit": chosen}), 200)
    edited, rotated = await admin.new_key(rate_limit=900), await admin.new_key(rate_limit=900)
    await assign(nimbus, admin.home, plan="free")
    expect(await admin.patch(path, {"name": "B", "key_rate_limit": 100}), 200)
    expect(await admin.patch(edited.path, {"name": "b", "rate_limit": 100}), 200)
    successor = expect(await admin.post(rotated.path + "rotate/", {"grace_seconds": 0}), 201)
    assert successor["rate_limit"] == 100
    assert (await assign(nimbus, admin.home, plan="pro"))["key_rate_limit"] == chosen
    for key in (edited, nimbus.client(successor["key"])):
        assert expect(await key.get("auth/limits/"), 200)["results"][0]["limit"] == 900


@one_deployment
async def test_the_console_s_form_leaves_a_limit_that_is_not_set_empty(nimbus, enterprise_admin):
    page = (await (await signed_in(nimbus, enterprise_admin)).get("settings/")).text
    (field,) = re.findall(r'<input[^>]*name="key_rate_limit"[^>]*>', page)
    assert ('placeholder="600"' in field, 'value="600"' in field) == (True, False)


@pytest.mark.deployments("sqlite-fast", "cluster")
async def test_a_batch_s_keys_reach_a_quota_in_the_order_of_its_items(nimbus, admin):
    keys = [await admin.new_key(), await admin.new_key()]
    items = [{"token": key.token, "cost": 7, "method": "POST"} for key in keys * 4]
    answer = await nimbus.client(GATEWAY_TOKEN).post("auth/verify/batch/", {"requests": items})
    results = expect(answer, 200)["results"]
    assert [each["status"] for each in results] == [200] * 4 + [429] * 4
    assert "has 2 left, and this request costs 7. Wait until 2027-02-01" in results[4]["detail"]


@pytest.mark.deployments("sqlite-fast", "cluster")
async def test_a_key_and_its_successor_reach_the_quota_that_they_share_in_order(nimbus, admin):
    await put_on_plan(nimbus, 'limits = [{ name = "q", per = "key", limit = 5, window = "day" }]')
    old = await admin.new_key()
    new = expect(await admin.post(old.path + "rotate/", {"grace_seconds": 60}), 201)
    items = [{"token": token} for token in (old.token, new["key"]) * 4]
    answer = await nimbus.client(GATEWAY_TOKEN).post("auth/verify/batch/", {"requests": items})
    assert [each["status"] for each in expect(answer, 200)["results"]] == [200] * 5 + [429] * 3


@one_deployment
async def test_a_member_s_key_that_an_admin_has_lowered_stays_low(nimbus, admin):
    await assign(nimbus, admin.home, plan="pro")
    member, path = await nimbus.member(admin.home), f"workspaces/{admin.home}/"
    key = await member.new_key(scopes=["contacts:read"], rate_limit=500)
    expect(await admin.patch(path, {"key_rate_limit": 50}), 200)
    expect(await admin.patch(key.path, {"rate_limit": 50}), 200)
    expect(await admin.patch(path, {"key_rate_limit": 800}), 200)
    assert expect(await admin.get(key.path), 200)["rate_limit"] == 50
