"""What one node has answered holds on the other from the next request."""

import itertools

import pytest
import trio

from nimbus.actors.cluster import registry
from nimbus.domain.errors import Problem
from nimbus.flows.audit.pruning import prune
from nimbus.storage.cluster.change_feed import prune_feed
from nimbus.storage.drivers.driver import Statement
from nimbus.storage.tables import pruning
from tests.support.audit import append, verified
from tests.support.factors import challenged, enrol_totp, finish
from tests.support.harness import GATEWAY_TOKEN, PASSWORD, expect, together
from tests.support.mail import mailed_to
from tests.support.smtp import smtp_server

pytestmark = pytest.mark.deployments("cluster")


async def on_both(nimbus, client, **options):
    return [(await nimbus.on(n, client).verify(**options)).status_code for n in (0, 1)]


async def test_every_kind_of_revocation_holds_on_the_other_node(nimbus):
    admin, other = await nimbus.admin("enterprise"), await nimbus.workspace()
    home, here, operator = admin.home, nimbus.on(0, admin), nimbus.on(0, nimbus.operator)
    write = {"params": {"scope": "contacts:write"}}

    async def turns(client, status, change, **options):
        assert await on_both(nimbus, client, **options) == [200, 200]
        assert (await change).is_success
        assert (await nimbus.on(1, client).verify(**options)).status_code == status

    key = await admin.new_key()
    await turns(key, 403, here.patch(key.path, {"scopes": ["sends:read"]}), **write)
    await turns(key, 401, here.delete(key.path))
    member = await nimbus.member(home)
    await turns(member, 403, here.patch(f"members/{member.id}/", {"role": "viewer"}), **write)
    await turns(member, 401, here.delete(f"members/{member.id}/"))
    for path, body in [
        ("logout/", None),
        ("logout-all/", None),
        ("password/", {"current_password": PASSWORD, "new_password": PASSWORD}),
    ]:
        member = await nimbus.member(home)
        ended = member if path == "logout/" else await nimbus.log_in(member.email)
        await turns(ended, 401, nimbus.on(0, member).post(f"auth/{path}", body))
    member = await nimbus.member(home)
    await turns(member, 401, operator.patch(f"operator/users/{member.id}/", {"disabled": True}))

    await nimbus.join(other, admin.id, "admin")
    reaching = await admin.new_key(workspace_ids=[other])
    membership = f"operator/workspaces/{other}/members/{admin.id}/"
    await turns(reaching, 403, operator.put(membership, {"role": "member"}), workspace=other)
    await turns(admin, 403, operator.delete(f"operator/workspaces/{other}/"), workspace=other)
    assert (await nimbus.on(1, admin).verify()).json()["workspaces"] == [home]
    await turns(admin, 403, here.patch(f"workspaces/{home}/", {"require_two_factor": True}))
    await turns(reaching, 401, operator.delete(f"operator/workspaces/{home}/"))


async def test_a_key_and_a_cap_are_exact_over_both_nodes_and_in_batches(nimbus):
    admin = await nimbus.admin("enterprise", workspace_rate_limit=50)
    small, large = await admin.new_key(rate_limit=20), await admin.new_key()
    answers = await together(*(small.verify() for _ in range(40)))
    left = sorted(int(each.headers["x-ratelimit-remaining"]) for each in answers if each.is_success)
    assert left == list(range(20))
    batch = {"requests": [{"token": large.token}] * 20}
    gateway = nimbus.client(GATEWAY_TOKEN)
    judged = await together(*(gateway.post("auth/verify/batch/", batch) for _ in range(2)))
    assert (
        sum(each["status"] == 200 for answer in judged for each in answer.json()["results"]) == 30
    )
    await nimbus.restart()
    assert await on_both(nimbus, large) == [429, 429]
    nimbus.clock.advance(60)
    assert [(await admin.get(key.path)).json()["request_count"] for key in (small, large)] == [
        20,
        30,
    ]


async def test_two_last_admins_cannot_remove_each_other_on_two_nodes(nimbus):
    for _ in range(5):
        first = await nimbus.admin()
        second = await nimbus.member(first.home, "admin")
        await on_both(nimbus, first)
        answers = await together(
            nimbus.on(0, first).delete(f"members/{second.id}/"),
            nimbus.on(1, second).delete(f"members/{first.id}/"),
        )
        assert sorted(answer.status_code for answer in answers) == [204, 401]


async def test_edits_on_two_nodes_lose_nothing_and_starve_no_revocation(nimbus):
    admin = await nimbus.admin("enterprise", user_rate_limit=10**6, key_rate_limit=10**6)
    path = f"contacts/{(await admin.post('contacts/', {'email': 'a@example.com'})).json()['id']}/"
    names = ("first_name", "last_name", "company", "title")
    await together(*(admin.patch(path, {name: "set"}) for name in names))
    assert [(await admin.get(path)).json()[name] for name in names] == ["set"] * 4

    leaked, writing = await admin.new_key(), trio.Event()

    async def flood():
        for _ in range(200):
            if not (await nimbus.on(0, leaked).patch(path, {"title": "again"})).is_success:
                return "stopped"
            writing.set()
        return "never stopped"

    async def revoke():
        await writing.wait()
        return (await nimbus.on(1, admin).delete(leaked.path)).status_code

    assert await together(revoke(), *(flood() for _ in range(6))) == [204] + ["stopped"] * 6


@pytest.mark.parametrize("where", ["another workspace", "many keys"])
async def test_no_flood_of_role_changes_holds_off_a_revocation(nimbus, where):
    admin = await nimbus.admin("enterprise", user_rate_limit=10**6, key_rate_limit=10**6)
    member, keys = await nimbus.member(admin.home), [await admin.new_key() for _ in range(4)]
    flipper = admin
    if where == "another workspace":
        flipper = await nimbus.admin("enterprise", user_rate_limit=10**6)
        await nimbus.join(flipper.home, member.id, "member")
    else:
        copies = (
            "INSERT INTO api_keys SELECT 'key_' || n, workspace_id, name, prefix, n::text::bytea,"
            " scopes, created_at, $1, 'member', NULL, '[]', '[]'"
            " FROM api_keys, generate_series(1, 210) n WHERE id = $2"
        )
        await nimbus.service.database.commit([Statement(copies, [member.id, keys[0].id])])

    async def flip(node):
        for role in itertools.cycle(["viewer", "member"]):
            await nimbus.on(node, flipper).patch(f"members/{member.id}/", {"role": role})

    async with trio.open_nursery() as nursery:
        for node in (0, 1) * 2:
            nursery.start_soon(flip, node)
        for key in keys:
            expect(await admin.delete(key.path), 204)
        nursery.cancel_scope.cancel()


async def test_what_works_once_or_is_throttled_does_so_across_nodes(nimbus, admin):
    successors = await together(*(nimbus.refresh(admin.refresh_token) for _ in range(4)))
    assert len({expect(each, 200)["refresh_token"] for each in successors}) == 1
    _, codes = await enrol_totp(nimbus, admin)
    challenges = [await challenged(nimbus, admin.email) for _ in range(4)]
    answers = await together(*(finish(nimbus, each, code=codes[0]) for each in challenges))
    assert sorted(answer.status_code for answer in answers) == [200, 401, 401, 401]
    guesses = [(await nimbus.try_login(admin.email, "wrong")).status_code for _ in range(12)]
    assert guesses == [401] * 10 + [429] * 2
    await challenged(nimbus, admin.email, ip="192.0.2.1")
    nimbus.clock.advance(31)
    expect(await nimbus.refresh(admin.refresh_token), 401, "token_revoked")
    assert await on_both(nimbus, admin) == [401, 401]


async def test_two_nodes_send_each_message_once(nimbus, admin, tmp_path):
    addresses = [f"guest{number}@example.com" for number in range(8)]
    with smtp_server(tmp_path) as inbox:
        await nimbus.restart(**inbox.settings)

        async def invite(address):
            expect(await admin.post("invitations/", {"email": address}), 201)
            for server in nimbus.servers:  # so that both go for the same messages
                server.service.database.wake("mail")

        await together(*map(invite, addresses))
        await mailed_to(nimbus, "nobody")
        await nimbus.restart()
        assert sorted(each.recipients[0] for each in inbox.received.queue) == addresses


@pytest.mark.settings(audit_retention_days=1)
async def test_two_nodes_that_prune_at_once_leave_the_chain_whole(nimbus, monkeypatch):
    monkeypatch.setattr(pruning, "ROWS_PER_COMMIT", 3)
    home = await nimbus.workspace()
    await append(nimbus, home, 29)
    nimbus.clock.advance(2 * 86_400)
    await append(nimbus, home, 2)

    async def outcome(server):
        try:
            return await prune(server.service)
        except Problem as problem:
            return problem.status

    assert set(await together(*map(outcome, nimbus.servers))) == {None, 409}
    log = (await verified(nimbus))[home]
    assert (log["pruned_rows"], log["rows"], log["faults"]) == (30, 2, [])


@pytest.mark.parametrize("missed", ["pruned", "too many"])
async def test_a_node_that_cannot_follow_the_feed_reloads(nimbus, admin, missed):
    key = await admin.new_key()
    assert await on_both(nimbus, key) == [200, 200]
    database = nimbus.service.database
    revoke = "UPDATE api_keys SET revoked_at = 1"
    if missed == "pruned":
        ((newest,),) = await nimbus.rows("SELECT max(version) FROM changes")
        filler = "INSERT INTO changes (workspace_id, subject) VALUES ('other', '')"
        await database.commit([Statement(revoke), Statement(filler)])
        await prune_feed(database, newest + 2, None)
        assert await nimbus.rows("SELECT workspace_id FROM changes") == [("*",)]
    else:
        filler = "INSERT INTO changes (workspace_id, subject) SELECT $1, 'ses_' || n"
        filler += " FROM generate_series(1, 300) n"
        await database.commit([Statement(revoke), Statement(filler, [admin.home])])
    assert await on_both(nimbus, key) == [401, 401]


async def test_a_verdict_that_was_held_up_is_not_given(nimbus, admin, monkeypatch):
    shared_buckets = nimbus.servers[0].service.workspaces.shared_buckets
    settle = shared_buckets.settle

    async def paused(verdicts):
        await settle(verdicts)
        await trio.sleep(registry.STALE_SECONDS + 0.01)

    monkeypatch.setattr(registry, "STALE_SECONDS", 0.05)
    monkeypatch.setattr(shared_buckets, "settle", paused)
    expect(await nimbus.on(0, admin).verify(), 503, "unavailable")
