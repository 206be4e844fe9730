"""Nothing that a workspace's admin, member or key can send lifts a limit or overspends it.

The clock stands still, so whatever a credential is admitted beyond a limit was lifted.
"""

from types import SimpleNamespace

import pytest

from nimbus.client import AsyncClient, QuotaExceeded
from nimbus.domain.times import format_time
from tests.support.free_plan import put_on_plan
from tests.support.harness import PASSWORD, expect, expect_invalid

READS = ["contacts:read"]
SIZE = 3
# For each kind of limit: the plan, and whose requests it counts together.
PLANS = {
    "workspace quota": ('per = "workspace", window = "month"', "everyone"),
    "workspace bucket": ('per = "workspace", window = "1h"', "everyone"),
    "key quota": ('per = "key", window = "day"', "key"),
    "credential bucket": ('per = "credential", window = "1m"', "key"),
    "user quota": ('per = "user", window = "month"', "user"),
    "key_rate_limit": (None, "key"),
}
OPERATOR_ONLY = {
    "plan": None,
    "tier": "enterprise",
    "limit_overrides": {"tested": 1000, "key_rate_limit": 1000},
    "suspended": False,
    "max_keys": 1000,
}


def plan_of(terms):
    if terms is None:
        return f"key_rate_limit = {SIZE}"
    return f'limits = [{{ name = "tested", limit = {SIZE}, {terms} }}]'


async def new_scene(nimbus):
    admin = await nimbus.admin("enterprise")
    user = await nimbus.member(admin.home)
    key = await user.new_key(scopes=READS)
    return SimpleNamespace(
        nimbus=nimbus,
        admin=admin,
        user=user,
        key=key,
        home=admin.home,
        settings=f"workspaces/{admin.home}/",
        # The moves add each further credential that they get.
        keys=[key],
        sessions=[user],
        others=[admin],
    )


async def rotate(scene, who, grace_seconds):
    body = {"grace_seconds": grace_seconds}
    new = expect(await who.post(scene.key.path + "rotate/", body), 201)
    scene.key = scene.nimbus.client(new["key"])
    scene.key.path = f"api-keys/{new['id']}/"
    scene.keys.append(scene.key)


async def lower_and_raise_the_keys_limit(scene):
    for who in (scene.user, scene.admin):
        for limit in (1, SIZE, 1, None):
            expect(await who.patch(scene.key.path, {"rate_limit": limit}), 200)
            assert (await scene.key.get("api-keys/")).status_code in (403, 429)


async def lower_and_raise_the_workspaces_limits(scene):
    for name, low in (("key_rate_limit", 1), ("user_rate_limit", 50), ("workspace_rate_limit", 1)):
        for limit in (low, None):
            expect(await scene.admin.patch(scene.settings, {name: limit}), 200)
            assert (await scene.key.get("api-keys/")).status_code in (403, 429)


async def ask_for_the_highest_limits(scene):
    for path, name in ((scene.key.path, "rate_limit"), (scene.settings, "key_rate_limit")):
        assert (await scene.admin.patch(path, {name: 100_000_000})).status_code in (200, 403)


async def rotate_without_grace(scene):
    await rotate(scene, scene.user, 0)


async def rotate_in_a_chain(scene):
    for who, grace_seconds in ((scene.user, 60), (scene.user, 0), (scene.admin, 60)):
        await rotate(scene, who, grace_seconds)


async def rotate_and_revoke_the_first_key(scene):
    first = scene.key
    await rotate(scene, scene.user, 60)
    expect(await scene.user.delete(first.path), 204)


async def turn_the_key_off_and_on(scene):
    for disabled in (True, False):
        expect(await scene.user.patch(scene.key.path, {"disabled": disabled}), 200)


async def edit_the_key(scene):
    terms = {
        "name": "another",
        "scopes": [*READS, "sends:read"],
        "expires_at": format_time(scene.nimbus.clock.now + 60),
        "metadata": OPERATOR_ONLY | {"lineage_id": "key_new", "cost": 0},
    }
    expect(await scene.user.patch(scene.key.path, terms), 200)


async def make_new_keys(scene):
    scene.others.append(full := await scene.admin.new_key())
    scene.others += [await full.new_key(), await scene.user.new_key(scopes=READS)]


async def open_new_sessions(scene):
    nimbus, user = scene.nimbus, scene.user
    scene.sessions.append(
        nimbus.client((await nimbus.refresh(user.refresh_token)).json()["access_token"])
    )
    scene.sessions.append(await nimbus.log_in(user.email, scopes=READS))
    expect(await user.post("auth/logout/"), 204)
    scene.sessions.append(await nimbus.log_in(user.email))


async def change_the_password(scene):
    body = {"current_password": PASSWORD, "new_password": "a new long password"}
    assert (await scene.user.post("auth/password/", body)).is_success
    scene.sessions.append(
        await scene.nimbus.log_in(scene.user.email, password=body["new_password"])
    )


async def change_the_role(scene):
    for role in ("viewer", "admin"):
        expect(await scene.admin.patch(f"members/{scene.user.id}/", {"role": role}), 200)


async def leave_and_rejoin(scene):
    expect(await scene.user.delete(f"members/{scene.user.id}/"), 204)
    await scene.nimbus.join(scene.home, scene.user.id, "member")
    scene.sessions.append(await scene.nimbus.log_in(scene.user.email))


async def come_from_another_workspace(scene):
    nimbus, other = scene.nimbus, await scene.nimbus.workspace()
    for each in (scene.user, scene.admin):
        await nimbus.join(other, each.id, "admin")
    scene.sessions.append(await nimbus.log_in(scene.user.email, workspace_id=other))
    abroad = await nimbus.log_in(scene.admin.email, workspace_id=other)
    scene.others += [abroad, await abroad.new_key(workspace_ids=[scene.home])]


async def send_the_operators_fields(scene):
    scene.others.append(full := await scene.admin.new_key())
    for name, value in OPERATOR_ONLY.items():
        expect_invalid(await scene.admin.patch(scene.settings, {name: value}), name)
    for name in ("lineage_id", "limit_set_by_admin", "plan"):
        expect_invalid(await scene.admin.patch(scene.key.path, {name: None}), name)
    for who in (scene.admin, full):
        expect(await who.patch(f"operator/{scene.settings}", OPERATOR_ONLY), 401)


async def claim_to_be_free(scene):
    for who in (scene.key, scene.user):
        for query in ({"cost": 0}, {"cost": -5}, {"category": "other"}):
            assert (await who.verify(params=query)).status_code in (400, 429)
        batch = {"requests": [{"credential": who.token, "cost": 0}]}
        expect(await who.post("auth/verify/batch/", batch), 401)


MOVES = [
    lower_and_raise_the_keys_limit,
    lower_and_raise_the_workspaces_limits,
    ask_for_the_highest_limits,
    rotate_without_grace,
    rotate_in_a_chain,
    rotate_and_revoke_the_first_key,
    turn_the_key_off_and_on,
    edit_the_key,
    make_new_keys,
    open_new_sessions,
    change_the_password,
    change_the_role,
    leave_and_rejoin,
    come_from_another_workspace,
    send_the_operators_fields,
    claim_to_be_free,
]


async def assert_no_move_lifts(nimbus, kind):
    terms, counted = PLANS[kind]
    await put_on_plan(nimbus, plan_of(terms))
    for move in MOVES:
        scene = await new_scene(nimbus)
        spender = scene.user if counted == "user" else scene.key
        statuses = [(await spender.verify()).status_code for _ in range(SIZE + 1)]
        assert statuses == [200] * SIZE + [429]
        await move(scene)
        held = {"key": scene.keys, "user": scene.sessions}
        answers = [
            answer
            for each in held.get(counted, scene.keys + scene.sessions + scene.others)
            for answer in (
                await each.verify(workspace=scene.home),
                await each.get(f"{scene.settings}contacts/"),
            )
        ]
        refusals = {each.json().get("limit_name") for each in answers if each.status_code != 401}
        assert refusals == {"tested" if terms else kind}, move.__name__


@pytest.mark.deployments("sqlite-fast")
@pytest.mark.parametrize("kind", PLANS)
async def test_no_move_lifts_a_spent_limit(nimbus, kind):
    await assert_no_move_lifts(nimbus, kind)


@pytest.mark.deployments("cluster")
async def test_no_move_lifts_a_keys_rate_limit_in_a_cluster(nimbus):
    await assert_no_move_lifts(nimbus, "key_rate_limit")


@pytest.mark.deployments("sqlite-fast", "cluster")
async def test_lowering_and_raising_the_users_limit_refills_nothing(nimbus):
    await put_on_plan(nimbus, f"user_rate_limit = {SIZE}")
    admin = await nimbus.admin("enterprise")
    user, key = await nimbus.member(admin.home), await admin.new_key()
    admitted = 0
    for limit in (None, 1, SIZE, 1, None):
        expect(await key.patch(f"workspaces/{admin.home}/", {"user_rate_limit": limit}), 200)
        admitted += sum([(await user.verify()).is_success for _ in range(SIZE + 1)])
    assert admitted == SIZE


@pytest.mark.deployments("sqlite-fast", "cluster")
async def test_a_request_spends_its_own_cost_and_only_where_it_acts(nimbus):
    await put_on_plan(
        nimbus, 'limits = [{ name = "q", per = "workspace", limit = 50, window = "day" }]'
    )
    scene, stranger = await new_scene(nimbus), await nimbus.admin()
    key, user, full = scene.key, scene.user, await stranger.new_key()
    off, fenced = (
        await user.new_key(scopes=READS, disabled=True),
        await user.new_key(scopes=READS, allowed_cidrs=["192.0.2.0/24"]),
    )
    both = await nimbus.member(stranger.home)
    await nimbus.join(scene.home, both.id, "member")
    claims = {"X-Cost": "40", "X-Auth-Cost": "40", "X-Category": "export"}
    rows = [
        (key, "auth/verify/", {}, 200, 1),
        (key, "auth/verify/", {"headers": claims}, 200, 1),
        (key, "auth/verify/?scope=contacts:read&scope=contacts:read", {}, 200, 1),
        (key, "contacts/?page_size=500", {}, 200, 1),
        (key, "auth/verify/?cost=40", {}, 400, 0),
        (key, "auth/verify/?cost=-40", {}, 400, 0),
        (key, "auth/verify/?category=export", {}, 400, 0),
        (key, "auth/verify/?scope=contacts:write", {}, 403, 0),
        (key, "auth/verify/", {"workspace": stranger.home}, 403, 0),
        (key, "nowhere/", {}, 404, 0),
        (off, "auth/verify/", {}, 401, 0),
        (fenced, "auth/verify/", {}, 403, 0),
        (user, "api-keys/", {}, 200, 0),
        (stranger, "auth/verify/", {"workspace": scene.home}, 403, 0),
        (full, "auth/verify/", {"workspace": scene.home}, 403, 0),
        (full, f"{scene.settings}contacts/", {}, 403, 0),
        (both, "auth/verify/", {}, 200, 0),
        (both, "auth/verify/", {"workspace": scene.home}, 200, 1),
        (both, f"{scene.settings}contacts/", {"workspace": stranger.home}, 200, 1),
    ]
    left = 50
    for who, path, options, status, cost in rows:
        expect(await who.get(path, **options), status)
        left -= cost + 1  # the request that reads the figure costs 1 as well
        assert (await key.verify()).headers["x-ratelimit-remaining"] == str(left), (path, options)


@pytest.mark.deployments("sqlite-fast")
async def test_the_python_client_raises_when_the_quota_is_spent(nimbus, admin):
    await put_on_plan(nimbus, plan_of(PLANS["workspace quota"][0]))
    token = (await admin.new_key()).token
    async with AsyncClient(nimbus.url, key=token, max_wait_seconds=1e9, trust_env=False) as api:
        for _ in range(SIZE):
            await api.get("contacts/")
        with pytest.raises(QuotaExceeded) as raised:
            await api.get("contacts/")
    assert raised.value.limit_name == "tested"
