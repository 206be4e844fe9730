"""A bulk change holds in full before any of its rows is touched, and its slices lose nothing."""

import json

import pytest

from nimbus.actors.cluster.state_sync import StateSync
from nimbus.actors.state import loading
from nimbus.flows.bulk import announcements, slices
from nimbus.storage.database import Database
from nimbus.storage.tables import deletions
from tests.support.audit import faults
from tests.support.bulk import cleaned_up, copy_key, copy_session
from tests.support.console import signed_in
from tests.support.factors import enrol_totp
from tests.support.harness import GATEWAY_TOKEN, PASSWORD, expect
from tests.support.oauth import App
from tests.support.receivers import open_receiver

pytestmark = [
    pytest.mark.deployments("sqlite-fast", "cluster"),
    pytest.mark.settings(allow_private_urls=True, public_url="http://localhost"),
]
MANY = 23


@pytest.fixture(autouse=True)
def _small_slices(monkeypatch):
    for module in (slices, announcements, deletions):
        monkeypatch.setattr(module, "ROWS_PER_SLICE", 4)
    monkeypatch.setattr(announcements, "_HOMES_PER_CHANGE", 6)
    monkeypatch.setattr(loading, "ROWS_PER_READ", 5)


@pytest.fixture
async def receiver():
    async with open_receiver() as opened:
        yield opened


async def verdicts(nimbus, tokens, scope="contacts:read"):
    """The different answers to the tokens, asked twice so that each node of a cluster answers."""
    body, found = {"requests": [{"token": each, "scope": scope} for each in tokens]}, set()
    for _ in range(2):
        answer = expect(await nimbus.client(GATEWAY_TOKEN).post("auth/verify/batch/", body), 200)
        found |= {each.get("code", "admitted") for each in answer["results"]}
    return found


async def holds_across_a_restart(nimbus, check):
    await check()
    nimbus.clock.advance(60)  # refills the buckets
    await nimbus.restart()
    await check()


async def audited(nimbus, action):
    sql = "SELECT target_id, actor_id, workspace_id FROM audit_log WHERE action = $1"
    return sorted(await nimbus.rows(sql, action))


async def events(nimbus, event_type):
    bodies = [json.loads(row[0]) for row in await nimbus.rows("SELECT body FROM events")]
    return [each["data"] for each in bodies if each["type"] == event_type]


async def test_a_leavers_keys_are_revoked_at_once_and_each_is_logged_and_told_later(
    nimbus, admin, receiver, resume
):
    leaver, spared = await nimbus.member(admin.home, "admin"), await admin.new_key()
    key = await leaver.new_key()
    owned = await receiver.subscribe(key, ["contact.*"])
    await receiver.subscribe(admin, ["api_key.revoked"])
    secrets = {key.id: key.token} | await copy_key(nimbus, key, MANY)
    await nimbus.restart()
    assert await verdicts(nimbus, secrets.values()) == {"admitted"}
    expect(await admin.delete(f"members/{leaver.id}/?revoke_keys=true"), 204)
    await nimbus.join(admin.home, leaver.id, "admin")
    later = await (await nimbus.log_in(leaver.email)).new_key()

    async def check():
        assert await verdicts(nimbus, [leaver.token, *secrets.values()]) == {"token_revoked"}
        assert await verdicts(nimbus, [spared.token, later.token]) == {"admitted"}
        listed = expect(await admin.get("api-keys/"), 200)["results"]
        assert {each["id"] for each in listed if each["revoked_at"]} == set(secrets)
        assert not expect(await admin.get(owned["path"]), 200)["active"]
        expect(await admin.patch(key.path, {"name": "back"}), 409)

    await holds_across_a_restart(nimbus, check)
    assert await nimbus.rows("SELECT 1 FROM api_keys WHERE revoked_at > 0") == []
    await resume(nimbus)
    await holds_across_a_restart(nimbus, check)
    logged = [(key_id, admin.id, admin.home) for key_id in sorted(secrets)]
    assert await audited(nimbus, "api_key.revoked") == logged
    told = await events(nimbus, "api_key.revoked")
    assert sorted(each["id"] for each in told) == sorted(secrets)
    assert all(each["revoked_at"] and each["request_count"] >= 2 for each in told)
    assert await faults(nimbus) == {}


async def test_a_role_caps_every_key_at_once_and_the_last_role_wins(nimbus, admin, resume):
    creator = await nimbus.member(admin.home, "admin")
    key, capped = await creator.new_key(), await creator.new_key()
    secrets = [key.token, *(await copy_key(nimbus, key, MANY)).values()]
    as_viewer = "role_ceiling = 'viewer', creator_role = 'viewer'"
    await nimbus.execute(f"UPDATE api_keys SET {as_viewer} WHERE id = '{capped.id}'")
    await nimbus.restart()
    for role, to_write in (("viewer", "insufficient_scope"), ("member", "admitted")):
        await nimbus.join(admin.home, creator.id, role)
        assert await verdicts(nimbus, secrets, "contacts:write") == {to_write}
    expect(await admin.delete(f"members/{creator.id}/"), 204)

    async def check():
        assert await verdicts(nimbus, secrets, "contacts:write") == {"admitted"}
        assert await verdicts(nimbus, secrets, "admin:*") == {"insufficient_scope"}
        assert await verdicts(nimbus, [capped.token], "contacts:write") == {"insufficient_scope"}
        assert "admin:*" not in expect(await admin.get(key.path), 200)["scopes"]

    await holds_across_a_restart(nimbus, check)
    await resume(nimbus)
    await holds_across_a_restart(nimbus, check)
    stored = "SELECT creator_role, count(*) FROM api_keys GROUP BY 1 ORDER BY 1"
    assert await nimbus.rows(stored) == [("member", MANY + 1), ("viewer", 1)]


@pytest.mark.parametrize("route", ["logout-all", "password"])
async def test_ending_a_users_sessions_spares_the_next_login(
    nimbus, admin, receiver, resume, route
):
    user, elsewhere = await nimbus.member(admin.home), await nimbus.workspace()
    await receiver.subscribe(admin, ["session.ended"])
    tokens = await copy_session(nimbus, "user_id = $1", user.id, MANY)
    await nimbus.join(elsewhere, user.id, "viewer")
    abroad = await nimbus.log_in(user.email, workspace_id=elsewhere)
    await nimbus.restart()
    ended = [abroad.token, *tokens.values()]
    assert await verdicts(nimbus, ended) == {"admitted"}
    is_kept = route == "password"
    body = {"current_password": PASSWORD, "new_password": PASSWORD} if is_kept else None
    expect(await user.post(f"auth/{route}/", body), 204)
    later = await nimbus.log_in(user.email)  # at the same instant, since the clock stands still

    async def check():
        assert await verdicts(nimbus, ended) == {"token_revoked"}
        assert await verdicts(nimbus, [user.token]) == {"admitted" if is_kept else "token_revoked"}
        expect(await nimbus.refresh(abroad.refresh_token), 401, "token_revoked")
        assert len(expect(await later.get("auth/sessions/"), 200)["results"]) == 1 + is_kept

    await holds_across_a_restart(nimbus, check)
    await resume(nimbus)
    await holds_across_a_restart(nimbus, check)
    assert (
        len(await nimbus.rows("SELECT 1 FROM sessions WHERE user_id = $1", user.id)) == 1 + is_kept
    )
    told = [each["id"] for each in await events(nimbus, "session.ended")]
    assert len(set(told)) == len(told) == MANY + (not is_kept)
    assert set(tokens) <= set(told)


async def test_two_changes_that_cover_one_session_tell_of_it_once(nimbus, admin, receiver, resume):
    user = await nimbus.member(admin.home)
    await receiver.subscribe(admin, ["session.ended"])
    await copy_session(nimbus, "user_id = $1", user.id, MANY)
    expect(await user.post("auth/logout-all/"), 204)
    expect(await admin.delete(f"members/{user.id}/"), 204)
    await resume(nimbus)
    told = [each["id"] for each in await events(nimbus, "session.ended")]
    assert len(set(told)) == len(told) == MANY + 1


@pytest.mark.parametrize("by", ["its user", "the operator"])
async def test_withdrawing_a_grant_ends_that_apps_sessions_alone(
    nimbus, enterprise_admin, resume, by
):
    admin, app, other_app = (
        enterprise_admin,
        await App().register(nimbus),
        await App().register(nimbus),
    )
    visitor = await signed_in(nimbus, admin)
    await app.connect(visitor, admin.home)
    spared = await other_app.connect(visitor, admin.home)
    tokens = await copy_session(nimbus, "app_id = $1", app.id, MANY)
    await nimbus.restart()
    assert await verdicts(nimbus, tokens.values()) == {"admitted"}
    if by == "its user":
        expect(await admin.delete(f"auth/grants/{min(tokens)}/"), 204)
    else:
        expect(await nimbus.operator.delete(app.path), 204)

    async def check():
        assert await verdicts(nimbus, tokens.values()) == {"token_revoked"}
        assert await verdicts(nimbus, [admin.token, spared.token]) == {"admitted"}

    await holds_across_a_restart(nimbus, check)
    expect(await admin.post("auth/logout-all/"), 204)  # its slices write no audit rows
    await resume(nimbus)
    assert await nimbus.rows("SELECT 1 FROM sessions") == []
    assert len(await audited(nimbus, "session.ended")) == MANY + 1


async def test_removing_the_last_factor_counts_at_once_and_a_new_one_counts_too(
    nimbus, admin, resume
):
    await enrol_totp(nimbus, admin)
    tokens = (await copy_session(nimbus, "user_id = $1", admin.id, MANY)).values()
    expect(await admin.patch(f"workspaces/{admin.home}/", {"require_two_factor": True}), 200)
    await nimbus.restart()
    assert await verdicts(nimbus, tokens) == {"admitted"}
    expect(await admin.delete("auth/2fa/totp/", {"password": PASSWORD}), 204)
    assert await verdicts(nimbus, [admin.token]) == {"two_factor_required"}
    await enrol_totp(nimbus, admin, 0)

    async def check():
        assert await verdicts(nimbus, tokens) == {"two_factor_required"}
        assert await verdicts(nimbus, [admin.token]) == {"admitted"}

    await holds_across_a_restart(nimbus, check)
    await resume(nimbus)
    await holds_across_a_restart(nimbus, check)


async def test_a_deleted_workspace_is_gone_at_once_and_leaves_no_row(
    nimbus, admin, receiver, resume
):
    home, other = admin.home, await nimbus.workspace()
    await nimbus.join(other, admin.id, "admin")
    abroad = await nimbus.log_in(admin.email, workspace_id=other)
    key = await admin.new_key(workspace_ids=[other])
    owned = await receiver.subscribe(key, ["contact.*"], workspace=other)
    await receiver.subscribe(admin, ["contact.*"])
    for number in range(6):
        expect(await admin.post("contacts/", {"email": f"{number}@example.com"}), 201)
    expect(await admin.post("invitations/", {"email": "new@example.com", "role": "member"}), 201)
    for _ in range(2):
        assert len(expect(await abroad.verify(), 200)["workspaces"]) == 2
    leaver = await nimbus.member(home)
    unlogged = await leaver.new_key(scopes=["contacts:read"])
    tokens = [admin.token, *(await copy_key(nimbus, key, MANY)).values()]
    tokens += (await copy_session(nimbus, "workspace_id = $1", home, MANY)).values()
    expect(await admin.delete(f"members/{leaver.id}/?revoke_keys=true"), 204)
    expect(await nimbus.operator.delete(f"operator/workspaces/{home}/"), 204)

    async def check():
        assert await verdicts(nimbus, tokens) == {"token_revoked"}
        expect(await key.verify(workspace=other), 401, "token_revoked")
        for _ in range(2):
            assert expect(await abroad.verify(), 200)["workspaces"] == [other]
        expect(await abroad.verify(workspace=home), 403, "workspace_forbidden")
        expect(await nimbus.try_login(admin.email, workspace_id=home), 403)
        expect(await nimbus.operator.get(f"operator/workspaces/{home}/"), 404)
        assert len(expect(await abroad.get("auth/sessions/"), 200)["results"]) == 1
        listed = expect(await nimbus.operator.get("operator/workspaces/"), 200)["results"]
        assert [each["id"] for each in listed] == [other]

    await holds_across_a_restart(nimbus, check)
    await resume(nimbus)
    await check()
    assert not expect(await abroad.get(owned["path"]), 200)["active"]
    assert [row[0] for row in await audited(nimbus, "api_key.revoked")] == [unlogged.id]
    for table in ("members", "sessions", "api_keys", "contacts", "invitations", "events"):
        assert await nimbus.rows(f"SELECT 1 FROM {table} WHERE workspace_id = $1", home) == []
    assert await nimbus.rows("SELECT id FROM workspaces") == [(other,)]


async def test_each_of_a_users_many_workspaces_learns_of_their_deletion(nimbus, receiver, resume):
    user, admins = await nimbus.user(), [await nimbus.admin() for _ in range(2)]
    homes = [*(each.home for each in admins), *[await nimbus.workspace() for _ in range(11)]]
    for home in homes:
        await nimbus.join(home, user["id"], "member")
    for admin in admins:
        await receiver.subscribe(admin, ["member.removed"])
    session = await nimbus.log_in(user["email"])
    expect(await nimbus.operator.delete(f"operator/users/{user['id']}/"), 204)
    successor = await nimbus.user(user["email"])

    async def check():
        assert await verdicts(nimbus, [session.token]) == {"token_revoked"}
        expect(
            await nimbus.operator.patch(f"operator/users/{user['id']}/", {"disabled": False}), 404
        )
        expect(await nimbus.try_login(successor["email"]), 403, "workspace_forbidden")
        for admin in admins:
            assert len(expect(await admin.get("members/"), 200)["results"]) == 1
            expect(await admin.delete(f"members/{user['id']}/"), 404)

    await holds_across_a_restart(nimbus, check)
    await resume(nimbus)
    await check()
    assert [row[2] for row in await audited(nimbus, "user.deleted")] == sorted(homes)
    told = {
        (each["workspace_id"], each["email"]) for each in await events(nimbus, "member.removed")
    }
    assert told == {(admin.home, user["email"]) for admin in admins}
    assert await nimbus.rows("SELECT 1 FROM users WHERE id = $1", user["id"]) == []


async def test_no_transaction_grows_with_the_keys_sessions_or_workspaces(
    nimbus, admin, monkeypatch
):
    leaver = await nimbus.member(admin.home, "admin")
    await copy_key(nimbus, await leaver.new_key(), 100)
    await copy_session(nimbus, "user_id = $1", leaver.id, 100)
    await nimbus.restart()
    sizes, real = [], Database.commit_each

    async def commit_each(self, transactions, *more):
        sizes.extend(map(len, transactions))
        return await real(self, transactions, *more)

    monkeypatch.setattr(Database, "commit_each", commit_each)
    expect(await admin.delete(f"members/{leaver.id}/?revoke_keys=true"), 204)
    await cleaned_up(nimbus)
    assert len(sizes) > 50
    assert max(sizes) < 20


async def test_a_change_to_a_user_reads_their_memberships_once_not_once_for_each_actor(
    nimbus, monkeypatch
):
    user, homes = await nimbus.user(), [await nimbus.workspace() for _ in range(21)]
    for home in homes[:-1]:
        await nimbus.join(home, user["id"], "member")
    sessions = [await nimbus.log_in(user["email"], workspace_id=home) for home in homes[:-1]]
    tokens = [each.token for each in sessions]
    assert await verdicts(nimbus, tokens) == {"admitted"}
    memberships_read, real = [], Database._read

    async def read(self, queries):
        results = await real(self, queries)
        for query, rows in zip(queries, results, strict=True):
            memberships_read.extend(rows if "FROM members" in query.sql else ())
        return results

    monkeypatch.setattr(Database, "_read", read)
    await nimbus.join(homes[-1], user["id"], "member")
    for session in sessions[:4]:
        assert expect(await session.verify(), 200)["workspaces"] == sorted(homes)
    assert await verdicts(nimbus, tokens) == {"admitted"}
    expect(await sessions[0].post("auth/logout-all/"), 204)
    assert await verdicts(nimbus, tokens) == {"token_revoked"}
    assert len(homes) < len(memberships_read) <= 8 * len(homes)


@pytest.mark.deployments("cluster")
async def test_a_node_that_is_just_reading_a_new_members_session_learns_that_it_has_ended(
    nimbus, admin, monkeypatch
):
    user, behind = await nimbus.user(), nimbus.servers[1].service
    expect(await nimbus.on(1, admin).verify(), 200)
    monkeypatch.setattr(type(nimbus), "url", nimbus.servers[0].fast_url)
    await nimbus.join(admin.home, user["id"], "admin")
    session, real = await nimbus.log_in(user["email"]), StateSync._read

    async def overtaken(*arguments):
        monkeypatch.setattr(StateSync, "_read", real)
        rows = await real(*arguments)
        assert rows["ses_"]
        expect(await session.post("auth/logout-all/"), 204)
        await behind.workspaces.feed.sync()
        return rows

    monkeypatch.setattr(StateSync, "_read", overtaken)
    expect(await nimbus.on(1, admin).verify(), 200)
    assert StateSync._read is real
    expect(await nimbus.on(1, session).verify(), 401, "token_revoked")
