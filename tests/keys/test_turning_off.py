"""A key's `disabled` and `metadata`."""

import pytest

from nimbus.domain.audit.usage_counts import Attempt
from nimbus.flows.verdicts.judging import judge
from nimbus.flows.verdicts.steps import VerdictRequest
from tests.support.harness import expect, expect_invalid
from tests.support.receivers import open_receiver

OFF, ON = {"disabled": True}, {"disabled": False}
READS = ["contacts:read"]


@pytest.mark.deployments("sqlite-fast", "cluster")
async def test_a_key_is_off_from_its_next_request_until_it_is_turned_on(nimbus, admin):
    member = await nimbus.member(admin.home)
    key = await member.new_key(scopes=READS, disabled=True)
    for _ in range(2):
        expect(await key.verify(), 401, "token_disabled")
        assert expect(await member.patch(key.path, ON), 200)["disabled"] is False
        expect(await key.verify(), 200)
        shown = expect(await member.patch(key.path, OFF), 200)
        assert (shown["disabled"], shown["disabled_by_admin"]) == (True, False)
    await nimbus.restart()
    expect(await key.verify(), 401, "token_disabled")
    expect_invalid(await member.patch(key.path, {"disabled": None}), "disabled")
    expect(await (await nimbus.member(admin.home)).patch(key.path, OFF), 404)
    expect(await member.delete(key.path), 204)
    expect(await member.patch(key.path, OFF), 409)


async def test_only_an_admin_turns_on_what_an_admin_turned_off(nimbus, admin):
    member = await nimbus.member(admin.home)
    key = await member.new_key(scopes=READS)
    expect(await member.patch(key.path, OFF), 200)
    expect(await admin.patch(key.path, OFF), 200)  # although it is off already
    for edit in (OFF, OFF | {"name": "b"}, {"scopes": ["sends:read"]}, {"metadata": ON}):
        expect(await member.patch(key.path, edit), 200)
        expect(await member.patch(key.path, ON), 403, "insufficient_scope")
    expect_invalid(await member.patch(key.path, {"disabled_by_admin": False}), "disabled_by_admin")
    for grace_seconds in (60, 0):
        new = expect(await member.post(key.path + "rotate/", {"grace_seconds": grace_seconds}), 201)
        key.token, key.path = new["key"], f"api-keys/{new['id']}/"
        expect(await key.verify(), 401, "token_disabled")
        expect(await member.patch(key.path, ON | {"name": "c"}), 403, "insufficient_scope")
    expect(await admin.patch(key.path, ON), 200)
    expect(await key.verify(), 200)
    expect(await member.patch(key.path, OFF), 200)
    expect(await member.patch(key.path, ON), 200)


async def test_turning_on_takes_an_admin_of_each_workspace_that_the_key_reaches(nimbus, admin):
    further, other = await nimbus.workspace(), await nimbus.member(admin.home, "admin")
    await nimbus.join(further, admin.id, "admin")
    key = await admin.new_key(workspace_ids=[further])
    expect(await other.patch(key.path, OFF), 200)
    expect(await key.verify(workspace=further), 401, "token_disabled")
    expect(await other.patch(key.path, ON), 403, "workspace_forbidden")
    expect(await admin.patch(key.path, ON), 200)


@pytest.mark.deployments("sqlite-fast", "cluster")
async def test_only_turning_off_gets_through_over_the_rate_limit_and_only_once(nimbus):
    admin = await nimbus.admin("enterprise", user_rate_limit=1)
    key = await admin.new_key()
    for edit in ({"name": "b"}, OFF | {"name": "b"}, {"unknown": 1}, {}):
        expect(await admin.patch(key.path, edit), 429, "rate_limited")
    expect(await key.verify(), 200)
    assert expect(await admin.patch(key.path, OFF), 200)["name"] == "a key"
    for edit in (OFF, ON):
        expect(await admin.patch(key.path, edit), 429, "rate_limited")
    expect(await key.verify(), 401, "token_disabled")


@pytest.mark.settings(allow_private_urls=True)
async def test_its_invitations_and_webhooks_end_for_good_and_others_are_told(nimbus, admin):
    key = await admin.new_key()
    async with open_receiver() as receiver:
        owned = await receiver.subscribe(key, ["api_key.*"])
        await receiver.subscribe(admin, ["api_key.updated"])
        expect(await key.post("invitations/", {"email": "new@example.com", "role": "admin"}), 201)
        expect(await admin.patch(key.path, OFF), 200)
        expect(await admin.patch(key.path, ON | {"metadata": {"a": 1}}), 200)
        told = [
            (each.data.get("disabled", False), each.data.get("metadata"))
            for each in await receiver.wait_for(2)
        ]
    assert sorted(told) == [(False, {"a": 1}), (True, None)]
    assert expect(await admin.get(owned["path"]), 200)["disabled_reason"] == "owner_lost_access"
    assert expect(await admin.get("invitations/"), 200)["results"] == []


async def metadata_in_verdict(nimbus, key):
    verdict = await judge(nimbus.service, VerdictRequest(key.token.encode(), Attempt(None)))
    return verdict.caller.key_metadata


async def test_metadata_is_kept_through_edits_and_rotations_and_reaches_verdicts(nimbus, admin):
    metadata = {"team": "Zoë's <b>", "seats": [1, 2.5, None]}
    key = await admin.new_key(metadata=metadata)
    assert expect(await admin.patch(key.path, {"name": "b"}), 200)["metadata"] == metadata
    new = expect(await admin.post(key.path + "rotate/", {"grace_seconds": 0}), 201)
    key.token, key.path = new["key"], f"api-keys/{new['id']}/"
    await nimbus.restart()
    assert await metadata_in_verdict(nimbus, key) == metadata
    for bad in ([], "text", {"a": "x" * 4096}):
        expect_invalid(await admin.patch(key.path, {"metadata": bad}), "metadata")
    for nothing in (None, {}):
        expect(await admin.patch(key.path, {"metadata": {"b": 1}}), 200)
        assert await metadata_in_verdict(nimbus, key) == {"b": 1}
        assert "metadata" not in expect(await admin.patch(key.path, {"metadata": nothing}), 200)
        assert await metadata_in_verdict(nimbus, key) is None
    logged = str(await nimbus.rows("SELECT details FROM audit_log"))
    assert ("seats" in logged, "<b>" in logged) == (True, False)
