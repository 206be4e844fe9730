"""Plans given in Python, the categories and costs of decorators, and servers without plans."""

import dataclasses

import httpx
import msgspec
import pytest
from quart import request
from quart_trio import QuartTrio

from nimbus import Identity, RemoteMiddleware, SetupError, identity_of, open_nimbus, requires
from nimbus.http.routes import batch
from tests.support.harness import GATEWAY_TOKEN, OPERATOR_TOKEN, Tenants, expect

PLANS = {
    "free": {
        "limits": [
            {"name": "all", "per": "workspace", "limit": 50, "window": "month"},
            {"name": "reports", "per": "key", "category": "report", "limit": 9, "window": "day"},
            {"name": "reads", "per": "key", "category": "read", "limit": 1, "window": "1h"},
        ]
    }
}
RULE = {"path": "/reports/*", "methods": "POST", "scope": "sends:read"}


def app_with(**terms):
    app = QuartTrio(__name__)

    @app.post("/reports/<name>")
    @requires("reports:read")
    @requires("sends:read", **terms)
    async def report(name):
        return dataclasses.asdict(identity_of(request.scope))

    return app


def http_to(application):
    return httpx.AsyncClient(transport=httpx.ASGITransport(application))


@pytest.mark.parametrize(
    ("of_view", "of_rule", "figures"),
    [
        ({"category": "Report", "cost": 4}, None, ("9", "5")),
        ({"cost": 4}, {"category": "report", "cost": 2}, ("9", "5")),
        ({"category": "other"}, {"category": "report", "cost": 2}, ("50", "48")),
        ({"cost": 0}, {"cost": 2}, ("50", "50")),
        ({"cost": 1}, {"cost": 2}, ("50", "49")),
    ],
)
async def test_a_decorators_values_win_where_it_names_them(tmp_path, of_view, of_rule, figures):
    options = {"routes": of_rule and [RULE | of_rule], "plans": PLANS, "default_plan": "free"}
    async with (
        open_nimbus(data_dir=tmp_path, operator_token=OPERATOR_TOKEN, **options) as nimbus,
        http_to(nimbus.guard(app_with(**of_view))) as http,
    ):
        tenants = Tenants(http)
        tenants.url = "http://test"
        answer = await (await (await tenants.admin()).new_key()).post("/reports/a")
    assert expect(answer, 200).items() >= {"plan": "free", "key_metadata": None}.items()
    assert (answer.headers["x-ratelimit-limit"], answer.headers["x-ratelimit-remaining"]) == figures


async def test_a_cost_that_a_plan_could_never_admit_stops_the_start(tmp_path):
    routes = [RULE | {"category": "report"}]
    async with open_nimbus(data_dir=tmp_path, routes=routes, plans=PLANS) as nimbus:
        with pytest.raises(SetupError, match="POST /reports/<name>: cost: the limit 'reports'"):
            nimbus.guard(app_with(cost=10))
    with pytest.raises(SetupError, match="no plan is named 'pro'"):
        async with open_nimbus(data_dir=tmp_path, plans=PLANS, default_plan="pro"):
            pass
    for name, value in (("cost", -1), ("cost", True), ("cost", 1.5), ("category", "a b")):
        with pytest.raises(ValueError, match=f"^{name}: "):
            requires("reports:read", **{name: value})


def test_an_identity_needs_neither_a_plan_nor_metadata():
    identity = Identity("user", "usr_1", "ws_1", ("sends:read",), "a@example.com")
    assert (identity.plan, identity.workspace_metadata, identity.key_metadata) == (None, None, None)


@pytest.mark.deployments("sqlite-fast")
async def test_the_remote_middleware_works_with_a_server_from_before_plans(
    nimbus, admin, monkeypatch
):
    class OldQuestion(msgspec.Struct, forbid_unknown_fields=True):
        token: str
        scope: str | None = None
        ip: str | None = None

    batches = []

    def read_as_before(exchange):
        batches.append(items := msgspec.msgpack.decode(exchange.body)["requests"])
        try:
            msgspec.convert(items, list[OldQuestion])
        except msgspec.ValidationError as error:
            return [batch.invalid("requests[0]", str(error))]
        return msgspec.convert(items, list[batch.Question])

    async def application(scope, receive, send):
        await send({"type": "http.response.start", "status": 204})
        await send({"type": "http.response.body"})

    monkeypatch.setattr(batch, "_read_items", read_as_before)
    routes = [{"path": "/search", "scope": "sends:read"}]
    remote = RemoteMiddleware(application, nimbus.url, gateway_token=GATEWAY_TOKEN, routes=routes)
    headers = {"Authorization": f"Bearer {(await admin.new_key()).token}"}
    async with http_to(remote) as http:
        for method, left in (("GET", "599"), ("POST", "598")):
            answer = await http.request(method, "http://test/search", headers=headers)
            assert (answer.status_code, answer.headers["x-ratelimit-remaining"]) == (204, left)
    await remote.aclose()
    assert [item.get("method") for [item] in batches] == [None, "POST", None]
