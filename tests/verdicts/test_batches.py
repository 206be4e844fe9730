import pkgutil
from pathlib import Path

import msgpack
import pytest
import trio

from nimbus.actors.mailbox import Mailbox
from nimbus.actors.messages.verdicts import JudgeKey
from nimbus.flows.verdicts.gateway import Question, answer_all, answer_one
from nimbus.scheduling import pacing
from tests.support.harness import GATEWAY_TOKEN, START, expect, expect_invalid, together

BATCH = "auth/verify/batch/"


@pytest.fixture
async def gateway(nimbus):
    return nimbus.client(GATEWAY_TOKEN)


async def results(gateway, *requests):
    return expect(await gateway.post(BATCH, {"requests": requests}), 200)["results"]


async def test_each_result_has_the_identity_or_a_code_and_the_limit_figures(
    nimbus, gateway, enterprise_admin
):
    admin = enterprise_admin
    key = await admin.new_key(rate_limit=1, allowed_cidrs=["192.0.2.0/24"])
    inside = {"token": key.token, "ip": "::ffff:192.0.2.1"}
    user, no_address, admitted, limited = await results(
        gateway, {"token": admin.token}, {"token": key.token}, inside, inside
    )
    assert user.items() >= expect(await admin.get("auth/me/"), 200).items()
    assert (no_address["status"], no_address["code"], no_address["remaining"]) == (
        403,
        "ip_forbidden",
        1,
    )
    figures = {"limit": 1, "remaining": 0, "reset": START + 60}
    identity = {
        "type": "api_key",
        "key_id": key.id,
        "workspace_id": admin.home,
        "scopes": ["admin:*"],
        "workspaces": [admin.home],
    }
    assert admitted == {"status": 200, **identity, **figures}
    assert limited == {
        "status": 429,
        "code": "rate_limited",
        "detail": limited["detail"],
        "retry_after": 60,
        **figures,
    }
    nimbus.clock.advance(3600)
    assert (await results(gateway, {"token": admin.token}))[0]["code"] == "token_expired"


async def test_a_batch_of_1000_is_charged_exactly_and_in_order(gateway, admin):
    key = await admin.new_key()
    found = await results(
        gateway,
        *[{"token": key.token, "scope": "sends:read", "workspace_id": admin.home, "ip": "::1"}]
        * 1000,
    )
    assert [each["status"] for each in found] == [200] * 600 + [429] * 400
    assert [each["remaining"] for each in found[:600]] == list(range(599, -1, -1))
    expect_invalid(await gateway.post(BATCH, {"requests": [{"token": "t"}] * 1001}), "requests")
    expect_invalid(await gateway.post(BATCH, {"request": []}), "requests")
    assert await results(gateway) == []


@pytest.mark.parametrize("packed", [False, True])
async def test_one_bad_item_fails_alone(gateway, admin, packed):
    good = {"token": admin.token}
    bad = [
        None,
        7,
        {},
        {"token": 7},
        good | {"scopes": "admin:*"},
        good | {"scope": ""},
        good | {"scope": "x:y"},
        good | {"ip": "nowhere"},
    ]
    batch = {"requests": [good, *bad, {"token": "\x00é"}, good]}
    if packed:
        headers = dict.fromkeys(("Content-Type", "Accept"), "application/msgpack")
        found = msgpack.unpackb(
            (await gateway.post(BATCH, content=msgpack.packb(batch), headers=headers)).content
        )
    else:
        found = (await gateway.post(BATCH, batch)).json()
    assert [each["status"] for each in found["results"]] == [200, *[400] * len(bad), 401, 200]


async def test_each_workspace_gets_one_message_and_fails_only_its_own_items(
    nimbus, gateway, admin, monkeypatch
):
    other, stopped = await nimbus.admin(), await nimbus.admin()
    await nimbus.join(other.home, admin.id, "viewer")
    nimbus.service.workspaces._live[stopped.home].stop()
    asked, ask = [], Mailbox.ask
    monkeypatch.setattr(Mailbox, "ask", lambda *call: asked.append(call) or ask(*call))
    items = [{"token": each.token} for each in (admin, other, stopped)]
    found = await results(gateway, *[*items, items[0] | {"workspace_id": other.home}] * 50)
    assert [each["status"] for each in found] == [200, 200, 503, 200] * 50
    assert len(asked) == 4  # three homes, and one workspace that is visited


async def test_a_large_batch_does_not_starve_another_tenant(nimbus, admin, monkeypatch):
    bulk, quiet = await admin.new_key(), await (await nimbus.admin()).new_key()
    judged, answer = [], JudgeKey.answer
    monkeypatch.setattr(
        JudgeKey,
        "answer",
        lambda self, state, now: judged.append(state.id) or answer(self, state, now),
    )

    async def ask_meanwhile():
        while judged.count(admin.home) < 1000:
            await answer_one(nimbus.service, Question(quiet.token))

    await together(answer_all(nimbus.service, [Question(bulk.token)] * 1000), ask_meanwhile())
    runs = "".join("b" if each == admin.home else " " for each in judged).split()
    assert max(map(len, runs)) <= 100


@pytest.mark.parametrize(
    "costly", ["nimbus.flows.verdicts.gateway.parse_scopes", "nimbus.domain.scopes.suggest"]
)
async def test_a_batch_lets_others_run_while_it_parses_scopes_and_finds_hints(
    nimbus, admin, monkeypatch, costly
):
    key, order = await admin.new_key(), []
    monkeypatch.setattr(pacing, "TURN_SECONDS", 0)
    real = pkgutil.resolve_name(costly)
    monkeypatch.setattr(costly, lambda *given: order.append("h") or real(*given))

    async def run_meanwhile():
        while order.count("h") < 500:
            order.append(" ")
            await trio.lowlevel.checkpoint()

    questions = [Question(key.token, "contacts:raed")] * 500
    await together(answer_all(nimbus.service, questions), run_meanwhile())
    # Two turns of one, since Trio may run the batch last in one pass and first in the next.
    assert max(map(len, "".join(order).split())) <= 2


async def test_a_large_batch_is_decoded_and_encoded_in_turns(admin, gateway, monkeypatch):
    key, paces, real = await admin.new_key(), [], pacing.Pacer.pace
    monkeypatch.setattr(pacing, "TURN_SECONDS", 0)
    monkeypatch.setattr(pacing.Pacer, "pace", lambda self: paces.append(1) or real(self))
    items = [{"token": key.token, "scope": "contacts:read " * 20}] * 100
    found = await results(gateway, *items, None, {"token": 1}, items[0])
    assert [each["status"] for each in found] == [200] * 100 + [400, 400, 200]
    assert found[101]["detail"].startswith("requests[101]: ")
    # Each item is decoded, parsed, begun, replied to, answered and encoded.
    assert len(paces) >= 6 * 100


async def test_the_gateway_token_can_do_nothing_else(gateway):
    for path in ("auth/me/", "operator/workspaces/", "contacts/"):
        expect(await gateway.get(path), 401, "token_invalid")
    assert (await results(gateway, {"token": gateway.token}))[0]["code"] == "token_invalid"


@pytest.mark.deployments("sqlite-fast", "cluster")
@pytest.mark.settings(routes=Path(__file__).with_name("plans.toml"))
async def test_a_bad_cost_category_or_public_route_fails_alone_and_costs_the_plan_nothing(
    gateway, admin
):
    good = {"token": (await admin.new_key()).token}
    public = {"token": "", "public_route": "* /status", "rate_limit": 2, "ip": "2001:db8::1"}
    bad = [
        *(("cost", good | {"cost": each}) for each in (-1, True, 1.5, "2", 21, 10**9, 10**30)),
        *(("category", good | {"category": each}) for each in ("", "a b", 7, "a" * 5000)),
        ("method", good | {"method": "GET /"}),
        ("public_route", good | {"rate_limit": 5}),
        ("public_route", public | good),
        ("public_route", public | {"scope": "sends:read"}),
        *(("rate_limit", public | {"rate_limit": each}) for each in (0, None)),
    ]
    *refused, last = await results(gateway, *(item for _, item in bad), good | {"cost": 3})
    for (field, _), result in zip(bad, refused, strict=True):
        assert (result["status"], field in result["detail"]) == (400, True), result
    assert (last["status"], last["limit"], last["remaining"]) == (200, 20, 17)
    neighbour, stranger = public | {"ip": "2001:db8::2"}, public | {"ip": "2001:db8:1::1"}
    *same_network, other = await results(gateway, public, neighbour, public, stranger)
    assert sorted(each["status"] for each in same_network) == [200, 200, 429]
    assert (other["type"], other["remaining"]) == ("anonymous", 1)
    status = {"X-Forwarded-Method": "GET", "X-Forwarded-Uri": "/status"}
    expect(await admin.verify(headers=status, ip="2001:db8::3"), 429, "rate_limited")
