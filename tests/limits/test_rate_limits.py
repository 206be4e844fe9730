from collections import Counter

from tests.support.harness import START, expect, together
from tests.support.wire import Wire, verify_bytes


def quota(response):
    return tuple(int(response.headers[f"x-ratelimit-{n}"]) for n in ("limit", "remaining", "reset"))


async def at_once(nimbus, tokens):
    """One connection for each token, all open before the first request is sent."""
    wires = [await Wire.to(nimbus.url) for _ in tokens]
    answers = await together(
        *(wire.ask(verify_bytes(t)) for wire, t in zip(wires, tokens, strict=True))
    )
    await together(*(wire.stream.aclose() for wire in wires))
    return answers


def statuses(answers):
    return Counter(answer.status for answer in answers)


async def spend(client):
    while (answer := await client.verify()).status_code == 200:
        pass
    expect(answer, 429, "rate_limited")
    return answer


async def test_of_700_simultaneous_requests_on_a_fresh_key_exactly_600_are_admitted(nimbus, admin):
    key, sibling = await admin.new_key(), await admin.new_key()
    answers = await at_once(nimbus, [key.token] * 700)
    assert statuses(answers) == {200: 600, 429: 100}
    remaining = [
        int(each.headers["x-ratelimit-remaining"]) for each in answers if each.status == 200
    ]
    assert sorted(remaining) == list(range(600))
    assert expect(await admin.get(key.path), 200)["request_count"] == 600
    assert quota(await sibling.verify())[:2] == (600, 599)


async def test_a_users_sessions_share_120_a_minute(nimbus, admin):
    second, colleague = await nimbus.log_in(admin.email), await nimbus.member(admin.home)
    assert statuses(await at_once(nimbus, [admin.token, second.token] * 70)) == {200: 120, 429: 20}
    expect(await (await nimbus.log_in(admin.email)).verify(), 429, "rate_limited")
    expect(await nimbus.refresh(admin.refresh_token), 200)
    assert quota(await colleague.verify())[:2] == (120, 119)


async def test_the_bucket_refills_evenly_and_a_429_costs_nothing(nimbus, enterprise_admin):
    key = await enterprise_admin.new_key(rate_limit=4)
    assert quota(await key.verify()) == (4, 3, START + 15)
    await spend(key)
    nimbus.clock.advance(0.5)
    refused = await spend(key)
    assert (quota(refused), refused.headers["retry-after"]) == ((4, 0, START + 60), "15")
    nimbus.clock.advance(14)
    assert (await spend(key)).headers["retry-after"] == "1"
    nimbus.clock.advance(0.5)
    assert quota(await key.verify()) == (4, 0, START + 75)
    nimbus.clock.advance(3000)
    assert quota(await key.verify())[1] == 3


async def test_every_answer_to_a_valid_credential_carries_the_headers(nimbus, admin):
    key = await admin.new_key(scopes=["contacts:write"])
    answers = [
        await key.post("contacts/", {"email": "lead@example.com"}),
        await key.post("contacts/", {}),
        await key.get("contacts/"),
        await key.verify(workspace="ws_other"),
        await key.get("no-such-route/"),
        await key.put("contacts/"),
        await key.post("contacts/", {"email": "lead@example.com"}),
        await key.post("contacts/", content=b" " * (2**20 + 1)),
    ]
    assert [answer.status_code for answer in answers] == [201, 400, 403, 403, 404, 405, 409, 413]
    assert [quota(answer)[1] for answer in answers] == list(range(599, 591, -1))
    assert "x-ratelimit-limit" not in (await nimbus.client("nmbapi_forged").verify()).headers


async def test_a_request_is_charged_where_its_credential_was_issued(nimbus):
    admin = await nimbus.admin("enterprise", user_rate_limit=3)
    roomy = await nimbus.workspace("enterprise", user_rate_limit=1000)
    await nimbus.join(roomy, admin.id, "admin")
    assert quota(await admin.verify(workspace=roomy))[:2] == (3, 2)
    await spend(admin)
    expect(await admin.verify(workspace=roomy), 429, "rate_limited")
    assert quota(await (await nimbus.log_in(admin.email, workspace_id=roomy)).verify())[1] == 999


async def test_a_request_is_charged_to_its_bucket_and_the_cap_or_to_neither(
    nimbus, enterprise_admin
):
    admin = enterprise_admin
    small, large = await admin.new_key(rate_limit=2), await admin.new_key(rate_limit=20)
    path = f"operator/workspaces/{admin.home}/"
    await nimbus.operator.patch(path, {"workspace_rate_limit": 10})
    assert statuses(await at_once(nimbus, [small.token] * 30)) == {200: 2, 429: 28}
    assert statuses(await at_once(nimbus, [large.token] * 30)) == {200: 8, 429: 22}
    capped = await admin.verify()
    assert (capped.status_code, quota(capped)[:2], capped.headers["retry-after"]) == (
        429,
        (10, 0),
        "12",  # a token comes in 6 seconds, and the large key competes for it
    )
    assert (await small.verify()).headers["retry-after"] == "30"
    await nimbus.operator.patch(path, {"workspace_rate_limit": None})
    assert quota(await large.verify())[:2] == (20, 11)


async def test_only_an_admin_lifts_a_key_above_the_workspaces_limit(nimbus, enterprise_admin):
    member = await nimbus.member(enterprise_admin.home)
    key = await member.new_key(scopes=["sends:read"], rate_limit=600)
    expect(await member.patch(key.path, {"rate_limit": 601}), 403, "insufficient_scope")
    expect(await enterprise_admin.patch(key.path, {"rate_limit": 601}), 200)
    assert quota(await key.verify())[0] == 601


async def test_an_orderly_restart_refills_nothing(nimbus):
    admin = await nimbus.admin("enterprise", user_rate_limit=3, key_rate_limit=3)
    key = await admin.new_key()
    before = [quota(await spend(client)) for client in (admin, key)]
    await nimbus.restart()
    assert [quota(await client.verify()) for client in (admin, key)] == before
    nimbus.clock.advance(20)
    assert [(await key.verify()).status_code for _ in range(2)] == [200, 429]


async def test_logouts_revocations_and_removals_get_through_a_spent_budget(
    nimbus, enterprise_admin
):
    admin = enterprise_admin
    leaked, member = await admin.new_key(), await nimbus.member(admin.home)
    nimbus.clock.advance(1)
    spare = await nimbus.log_in(admin.email)
    nimbus.clock.advance(1)
    last = await nimbus.log_in(admin.email)
    spare_id = expect(await admin.get("auth/sessions/"), 200)["results"][1]["id"]
    await admin.patch(f"workspaces/{admin.home}/", {"workspace_rate_limit": 5})
    await spend(leaked)
    await nimbus.operator.patch(f"operator/workspaces/{admin.home}/", {"user_rate_limit": 1})
    expect(await admin.get("api-keys/"), 429, "rate_limited")
    # Without the right to it, or with nothing to revoke, the limit holds.
    expect(await member.delete(leaked.path), 429, "rate_limited")
    expect(await leaked.delete(f"api-keys/key_{'0' * 24}/"), 429, "rate_limited")
    expect(await admin.delete(leaked.path), 204)
    expect(await admin.delete(f"members/{member.id}/"), 204)
    expect(await admin.delete(f"auth/sessions/{spare_id}/"), 204)
    expect(await admin.post("auth/logout/"), 204)
    expect(await last.post("auth/logout-all/"), 204)
    for client in (leaked, member, spare, admin, last):
        expect(await client.verify(), 401, "token_revoked")


async def test_refreshing_has_a_limit_of_its_own(nimbus, admin):
    answers = [await nimbus.refresh(admin.refresh_token) for _ in range(121)]
    assert [answer.status_code for answer in answers] == [200] * 120 + [429]
    assert quota(await admin.verify())[1] == 119
