"""A plan's `max_keys` and `key_rate_limit`."""

from collections import Counter

import pytest

from nimbus.actors.messages.keys import CreateKey
from nimbus.actors.messages.limits import CountKeys
from nimbus.domain.access.callers import Author, operator_in
from nimbus.domain.errors import Problem
from nimbus.domain.times import format_time
from tests.support.free_plan import put_on_plan
from tests.support.harness import expect, together

NEW = {"name": "one more"}


@pytest.mark.deployments("sqlite-fast", "cluster")
async def test_every_key_counts_until_it_is_revoked_or_expires(nimbus, admin):
    await put_on_plan(nimbus, "max_keys = 3")

    async def expect_no_room():
        assert expect(await admin.post("api-keys/", NEW), 403, "plan_limit")["field"] == "max_keys"

    brief = await admin.new_key(expires_at=format_time(nimbus.clock.now + 500))
    expect(await admin.patch(brief.path, {"expires_at": format_time(nimbus.clock.now + 10)}), 200)
    off, rotated = await admin.new_key(disabled=True), await admin.new_key()
    await expect_no_room()
    expect(await admin.post(rotated.path + "rotate/", {"grace_seconds": 20}), 201)
    nimbus.clock.advance(10)
    await expect_no_room()
    expect(await admin.patch(brief.path, {"expires_at": None}), 403, "plan_limit")
    expect(await admin.patch(brief.path, {"name": "still expired"}), 200)
    nimbus.clock.advance(10)
    expect(await admin.patch(brief.path, {"expires_at": None}), 200)
    await nimbus.restart()
    await expect_no_room()
    for each in (rotated, off):  # the first had expired, so only the second makes room
        await expect_no_room()
        expect(await admin.delete(each.path), 204)
    await admin.new_key()
    assert await nimbus.service.workspaces.ask(admin.home, CountKeys()) == 3


@pytest.mark.deployments("sqlite-fast", "postgres-public", "cluster")
async def test_racing_creations_stop_at_exactly_max_keys(nimbus, admin):
    await put_on_plan(nimbus, "max_keys = 7")
    answers = await together(*(admin.post("api-keys/", NEW) for _ in range(24)))
    assert Counter(each.status_code for each in answers) == {201: 7, 403: 17}


@pytest.mark.deployments("sqlite-fast")
async def test_creations_that_share_a_commit_stop_at_exactly_max_keys(nimbus, admin):
    await put_on_plan(nimbus, "max_keys = 7")
    service, by = nimbus.service, Author(operator_in(admin.home))

    async def create():
        try:
            await service.submit(CreateKey(service.mint.new_key(admin.home)[1], NEW, by=by))
        except Problem as problem:
            return problem.code

    assert Counter(await together(*(create() for _ in range(24)))) == {None: 7, "plan_limit": 17}


async def test_a_rate_limit_is_set_on_any_tier_up_to_the_plans(nimbus, admin):
    await put_on_plan(nimbus, "key_rate_limit = 100")
    member = await nimbus.member(admin.home)
    key = await member.new_key(scopes=["contacts:read"], rate_limit=5)
    assert (await key.verify()).headers["x-ratelimit-limit"] == "5"
    for who in (member, admin):
        refusal = expect(await who.patch(key.path, {"rate_limit": 101}), 403, "plan_limit")
        assert (refusal["field"], "100" in refusal["detail"]) == ("rate_limit", True)
    expect(await admin.post("api-keys/", NEW | {"rate_limit": 101}), 403, "plan_limit")
    assert expect(await member.patch(key.path, {"rate_limit": 100}), 200)["rate_limit"] == 100


async def test_a_key_from_a_larger_plan_can_still_be_edited_and_rotated(nimbus, enterprise_admin):
    admin = enterprise_admin
    key, _ = await admin.new_key(rate_limit=5000), await admin.new_key()
    await put_on_plan(nimbus, "key_rate_limit = 100\nmax_keys = 1")
    for edit in ({"name": "b"}, {"disabled": True}, {"disabled": False}, {"expires_at": None}):
        assert expect(await admin.patch(key.path, edit), 200)["rate_limit"] == 100
    new = expect(await admin.post(key.path + "rotate/", {"grace_seconds": 60}), 201)
    assert new["rate_limit"] == 100
    assert (await nimbus.client(new["key"]).verify()).headers["x-ratelimit-limit"] == "100"
