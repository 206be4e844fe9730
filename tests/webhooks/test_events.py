"""Which change gives which event, and with what data."""

import json

import pytest

from nimbus.domain.webhooks.events import new_event
from nimbus.flows.accounts import users
from nimbus.storage.tables.deliveries import fan_out
from tests.support.harness import PASSWORD, expect, expect_invalid
from tests.support.receivers import settle

pytestmark = pytest.mark.settings(allow_private_urls=True)


async def heard(nimbus, receiver):
    """Since the last call, in the order of their types."""
    await settle(nimbus)
    taken, receiver.received = receiver.received, []
    return sorted(((each.type, each.data) for each in taken), key=lambda each: each[0])


async def session_of(client):
    listed = (await client.get("auth/sessions/")).json()["results"]
    return next(each["id"] for each in listed if each["current"])


@pytest.mark.deployments("sqlite-fast")
async def test_contacts_keys_and_members_are_sent_as_the_api_shows_them(nimbus, admin, receiver):
    await receiver.subscribe(admin, ["contact.*", "api_key.*", "member.*"])
    contact = expect(await admin.post("contacts/", {"email": "zoë@example.com"}), 201)
    await settle(nimbus)
    (first,) = receiver.received
    assert json.loads(first.body) == {
        "type": "contact.created",
        "timestamp": "2027-01-15T08:00:00Z",
        "data": contact,
    }
    assert first.path == "/in?token=url-secret"
    assert first.headers["content-type"] == "application/json"
    assert not {"authorization", "cookie"} & first.headers.keys()
    receiver.received.clear()
    path = f"contacts/{contact['id']}/"
    edited = expect(await admin.patch(path, {"tags": ["vip"]}), 200)
    await admin.delete(path)
    assert await heard(nimbus, receiver) == [
        ("contact.deleted", edited),
        ("contact.updated", edited),
    ]

    key = await admin.new_key()
    assert await heard(nimbus, receiver) == [
        ("api_key.created", (await admin.get(key.path)).json())
    ]
    await key.verify()
    renamed = expect(await admin.patch(key.path, {"name": "other"}), 200)
    assert renamed["request_count"] == 1
    assert await heard(nimbus, receiver) == [("api_key.updated", renamed)]
    successor = expect(await admin.post(f"{key.path}rotate/", {"grace_seconds": 0}), 201)
    del successor["key"]
    old = (await admin.get(key.path)).json()
    assert await heard(nimbus, receiver) == [
        ("api_key.created", successor),
        ("api_key.revoked", old),
        ("api_key.rotated", old),
    ]

    user = await nimbus.user()
    joined = await nimbus.join(admin.home, user["id"], "viewer")
    await nimbus.join(admin.home, user["id"], "viewer")  # changes nothing
    promoted = expect(await admin.patch(f"members/{user['id']}/", {"role": "member"}), 200)
    await admin.delete(f"members/{user['id']}/")
    assert await heard(nimbus, receiver) == [
        ("member.added", joined),
        ("member.removed", promoted),
        ("member.updated", promoted),
    ]


async def test_every_way_that_a_session_ends_is_told_to_its_own_workspace(nimbus, admin, receiver):
    user, other = await nimbus.member(admin.home), await nimbus.workspace()
    await user.post("auth/logout/")
    await nimbus.join(other, user.id, "member")
    await receiver.subscribe(admin, ["session.*", "login.succeeded", "member.*"])

    async def fresh():
        await nimbus.log_in(user.email, workspace_id=other)
        client = await nimbus.log_in(user.email, workspace_id=admin.home)
        opened = await heard(nimbus, receiver)
        session_id = await session_of(client)
        assert [(kind, data["id"], data["user_id"]) for kind, data in opened] == [
            ("login.succeeded", session_id, user.id),
            ("session.created", session_id, user.id),
        ]
        return client, ("session.ended", session_id)

    async def ids():
        return [(kind, data["id"]) for kind, data in await heard(nimbus, receiver)]

    for route in ("logout", "logout-all"):
        client, ended = await fresh()
        expect(await client.post(f"auth/{route}/"), 204)
        assert await ids() == [ended]
    (_, ended), (keeper, kept) = await fresh(), await fresh()
    body = {"current_password": PASSWORD, "new_password": PASSWORD}
    expect(await keeper.post("auth/password/", body), 204)
    assert await ids() == [ended]
    account = f"operator/users/{user.id}/"
    await nimbus.operator.patch(account, {"disabled": True})
    (updated, member), (kind, session) = await heard(nimbus, receiver)
    assert (updated, member["disabled"], (kind, session["id"])) == ("member.updated", True, kept)
    await nimbus.operator.patch(account, {"disabled": False})
    assert await ids() == [("member.updated", user.id)]
    _, ended = await fresh()
    expect(await admin.delete(f"members/{user.id}/"), 204)
    assert await ids() == [("member.removed", user.id), ended]
    await nimbus.join(admin.home, user.id, "member")
    assert await ids() == [("member.added", user.id)]
    _, ended = await fresh()
    expect(await nimbus.operator.delete(account), 204)
    assert await ids() == [("member.removed", user.id), ended]


@pytest.mark.parametrize("logins", [1, 3])
async def test_logins_during_a_logout_everywhere_are_ended_too(
    on_sqlite, receiver, monkeypatch, logins
):
    nimbus, real = on_sqlite, users.announce
    admin, late = await nimbus.admin(), []
    await receiver.subscribe(admin, ["session.ended"])

    async def overtaken(*arguments, **options):
        statements = await real(*arguments, **options)
        while len(late) < logins:
            late.append(await nimbus.log_in(admin.email))
        return statements

    monkeypatch.setattr(users, "announce", overtaken)
    expect(await admin.post("auth/logout-all/"), 204)
    for client in late:
        expect(await client.verify(), 401, "token_revoked")
    assert len(await heard(nimbus, receiver)) == logins + 1


@pytest.mark.deployments("sqlite-fast")
async def test_nothing_is_stored_of_a_refused_change_or_for_nobody(nimbus, admin, receiver):
    contact = {"email": "lead@example.com"}
    expect(await admin.post("contacts/", contact), 201)
    await receiver.subscribe(admin, ["contact.created"])
    await receiver.subscribe(admin, ["*"], active=False)
    await receiver.subscribe(await nimbus.admin(), ["*"])
    expect(await admin.post("contacts/", contact), 409)
    await admin.new_key()
    assert await nimbus.rows("SELECT id FROM events") == []


async def test_a_deleted_workspace_takes_its_events_along_and_gets_no_more(nimbus, admin, receiver):
    webhook = await receiver.subscribe(admin, ["login.*"])
    await nimbus.log_in(admin.email)
    await receiver.wait_for(1)
    expect(await nimbus.operator.delete(f"operator/workspaces/{admin.home}/"), 204)
    too_late = new_event(admin.home, "login.failed", {}, nimbus.clock.now)
    await nimbus.service.database.commit(fan_out(too_late, [webhook["id"]]))
    for table in ("events", "deliveries", "webhooks"):
        assert await nimbus.rows(f"SELECT id FROM {table}") == []


async def test_failed_logins_are_told_once_they_are_counted(on_sqlite, receiver):
    admin = await on_sqlite.admin()
    await receiver.subscribe(admin, ["login.failed"])
    expect(await on_sqlite.try_login(admin.email, "not the password"), 401)
    await on_sqlite.restart()  # which writes what has been counted
    (told,) = await receiver.wait_for(1)
    assert (told.type, told.data["outcome"]) == ("login.failed", "failure")
    assert admin.id in str(told.data)
    assert b"not the password" not in told.body


async def test_an_api_publishes_its_own_events_with_their_write_scope(on_sqlite, receiver):
    admin = await on_sqlite.admin()
    await receiver.subscribe(
        await admin.new_key(scopes="webhooks:write campaigns:read"), "campaign.*"
    )
    writer = await admin.new_key(scopes=["campaigns:write", "contacts:write", "webhooks:write"])
    event = {"type": " Campaign.Created", "data": {"id": 7, "type": "api_key.revoked"}}
    for path in ("events/", f"workspaces/{admin.home}/events/"):
        published = expect(await writer.post(path, event), 202)
        await settle(on_sqlite)
        got = receiver.received.pop()
        assert (got.id, got.type, got.data) == (published["id"], "campaign.created", event["data"])
    for kind, scope in (("sequence.created", "sequences:write"), ("send.bounced", "admin:*")):
        refusal = expect(await writer.post("events/", {**event, "type": kind}), 403)
        assert refusal["scope"] == scope
        expect(await admin.post("events/", {**event, "type": kind}), 202)
    for kind in (
        *("contact.created", "CONTACT.merged", "contacts.created", "api_key.revoked"),
        *("webhook.test", "webhooks.test", "login.failed", "admin.made", "unknown.created"),
        *("campaign", "campaign.*", "*", "сontact.created", "campaign.created\ncontact.created"),
    ):
        expect_invalid(await admin.post("events/", {**event, "type": kind}), "type")
    for data in ([], None, {"text": "x" * 70_000}):
        expect_invalid(await admin.post("events/", {**event, "data": data}), "data")
    assert await heard(on_sqlite, receiver) == []
