"""The same requests get the same verdicts, however the API is guarded."""

import json
import re
import time
from pathlib import Path

import pytest

from nimbus.domain.access.route_rules import BUILT_IN_RULES, decide
from nimbus.domain.errors import Problem
from nimbus.embedding.identity import IDENTITY
from nimbus.http.route_table import ALL_ROUTES
from nimbus.settings.rules_file import load_rules
from tests.support.deployments import (
    EXAMPLES,
    FRONTEND,
    MODES,
    PROXIES,
    TRAEFIK,
    Deployment,
    deploy,
)
from tests.support.harness import GATEWAY_TOKEN, START, expect, open_harness, settings_for, together

OK, CREATED = (200, None), (201, None)
NO_SCOPE, NO_ACCESS, NO_ROUTE = (
    (403, code) for code in ("insufficient_scope", "workspace_forbidden", "no_route")
)
# Caller, request, workspace in the header, verdict.
TABLE = [
    ("nobody", "GET /api/v1/campaigns/", None, (401, "credentials_missing")),
    ("forged", "GET /api/v1/campaigns/", None, (401, "token_invalid")),
    ("revoked", "GET /api/v1/campaigns/", None, (401, "token_revoked")),
    ("logged out", "GET /api/v1/campaigns/", None, (401, "token_revoked")),
    ("reader", "GET /api/v1/campaigns/?page=2&scope=x", None, OK),
    ("reader", "GET /api/v1/campaigns", None, OK),
    ("reader", "POST /api/v1/campaigns/", None, NO_SCOPE),
    ("reader", "GET /api/v1/sequences/", None, NO_SCOPE),
    ("reader", "GET /api/v1/sends/", None, NO_SCOPE),
    ("writer", "POST /api/v1/sequences/", None, CREATED),
    ("writer", "GET /api/v1/sequences/", None, NO_SCOPE),
    ("viewer", "GET /api/v1/sends/", None, OK),
    ("viewer", "DELETE /api/v1/sequences/1/", None, NO_SCOPE),
    ("admin", "POST /api/v1/workspaces/{home}/campaigns/", "other", CREATED),
    ("admin", "GET /api/v1/campaigns/", "visited", OK),
    ("admin", "POST /api/v1/workspaces/{visited}/campaigns/", None, NO_SCOPE),
    ("admin", "GET /api/v1/campaigns/", "other", NO_ACCESS),
    ("admin", "GET /api/v1/workspaces/{other}/campaigns/", "home", NO_ACCESS),
    ("reader", "GET /api/v1/workspaces/{visited}/campaigns/", None, NO_ACCESS),
    ("fenced", "GET /api/v1/campaigns/", None, (403, "ip_forbidden")),
    ("slow", "GET /api/v1/campaigns/", None, OK),
    ("slow", "GET /api/v1/campaigns/", None, (429, "rate_limited")),
    ("admin", "POST /api/v1/sends/", None, NO_ROUTE),
    ("admin", "GET /api/v1/invoices/", None, NO_ROUTE),
    ("reader", "GET /api/v1/campaigns/../sends/", None, NO_ROUTE),
    ("reader", "GET /api/v1/campaigns/%2e%2e/sends/", None, NO_ROUTE),
    ("reader", "GET /api/v1/campaigns/..%2Fsends/", None, NO_ROUTE),
    ("reader", "GET /api/v1//campaigns/", None, NO_ROUTE),
    ("reader", "GET /api/v1/Campaigns/", None, NO_ROUTE),
    ("reader", "GET /api/v1/campaigns/?_method=DELETE", None, NO_ROUTE),
]
# Traefik tidies these paths first, both for Nimbus and for the API.
TIDIED_BY_TRAEFIK = {
    "/api/v1/campaigns/../sends/": NO_SCOPE,
    "/api/v1/campaigns/%2e%2e/sends/": NO_SCOPE,
    "/api/v1//campaigns/": OK,
}
CAMPAIGNS = "/api/v1/campaigns/"

PLANS = Path(__file__).with_name("plans.toml")
LIMITED, SPENT = (429, "rate_limited"), (429, "quota_exceeded")
# Caller, request, verdict, the limit that refuses, and the limit and remainder in the headers.
# The remainders also show that each request is asked about once, whatever the API answers.
TABLE_UNDER_A_PLAN = [
    ("paying", "GET /reports/", OK, None, (20, 19)),
    ("paying", "GET /reports/?answer=500", (500, None), None, (20, 18)),
    ("paying", "GET /reports/?answer=403", (403, None), None, (20, 17)),
    ("paying", "GET /reports/?answer=redirect", OK, None, (20, 16)),
    ("paying", "GET /free/", OK, None, (20, 16)),
    ("paying", "GET /forbidden/", NO_SCOPE, None, (20, 16)),
    ("paying", "GET /drafts/", OK, None, (20, 15)),  # a read, though its scope is for writing
    ("paying", "POST /reports/", OK, None, (1, 0)),  # and the reverse
    ("paying", "POST /reports/", LIMITED, "writes", (1, 0)),
    ("paying", "GET /exports/", OK, None, (8, 3)),
    ("paying", "GET /exports/", LIMITED, "exports", (8, 3)),
    ("paying", "GET /everything/", OK, None, (20, 0)),
    ("paying", "GET /reports/", SPENT, "monthly", (20, 0)),
    ("paying", "GET /free/", OK, None, (20, 0)),
    ("suspended", "GET /reports/", (403, "workspace_suspended"), None, (20, 20)),
    ("disabled", "GET /reports/", (401, "token_disabled"), None, None),
    ("nobody", "GET /status", OK, None, (2, 1)),
    ("paying", "GET /status", OK, None, (2, 0)),
    ("nobody", "GET /status", LIMITED, "address_rate_limit", (2, 0)),
    ("nobody", "GET /prices", OK, None, (2, 1)),
    ("nobody", "GET /about", OK, None, None),
]
# Each is 4 KiB as JSON.
DESCRIPTION = {
    "plan": "small",
    "workspace_metadata": {"notes": ["w" * 4082]},
    "key_metadata": {"notes": ["é" * 2041]},
}


async def cast(nimbus):
    admin = await nimbus.admin("enterprise")
    workspaces = {
        "home": admin.home,
        "visited": await nimbus.workspace(),
        "other": await nimbus.workspace(),
    }
    await nimbus.join(workspaces["visited"], admin.id, "viewer")
    revoked, logged_out = await admin.new_key(), await nimbus.member(admin.home)
    await admin.delete(revoked.path)
    await logged_out.post("auth/logout/")
    callers = {
        "nobody": nimbus.anonymous,
        "forged": nimbus.client(revoked.token[:-1]),
        "revoked": revoked,
        "logged out": logged_out,
        "admin": admin,
        "viewer": await nimbus.member(admin.home, "viewer"),
        "reader": await admin.new_key(scopes=["campaigns:read"]),
        "writer": await admin.new_key(scopes=["sequences:write"]),
        "fenced": await admin.new_key(allowed_cidrs=["192.0.2.0/24"]),
        "slow": await admin.new_key(rate_limit=1),
    }
    rows = [
        (callers[caller], *request.format(**workspaces).split(), workspaces.get(named), verdict)
        for caller, request, named, verdict in TABLE
    ]
    return callers, rows


def verdict_headers(guarded, answer):
    """Traefik can give an admitted request's limit and CORS headers only to the API."""
    if guarded.mode in TRAEFIK and (answer.status < 300 or "code" not in answer.json):
        return {name.decode(): value.decode() for name, value in guarded.reached[-1]["headers"]}
    return answer.headers


@pytest.fixture(params=MODES)
async def guarded(request, tmp_path):
    async with deploy(request.param, tmp_path) as deployment:
        deployment.mode = request.param
        yield deployment


async def test_the_table_of_verdicts(guarded):
    _, rows = await cast(guarded.nimbus)
    for client, method, path, workspace, verdict in rows:
        status, code = TIDIED_BY_TRAEFIK.get(path, verdict) if guarded.mode in TRAEFIK else verdict
        guarded.reached.clear()
        lines = [f"X-Workspace-Id: {workspace}"] if workspace else []
        answer = await guarded.ask(
            client, method, path, *lines, body={"name": "n"} if method == "POST" else None
        )
        assert (answer.status, answer.json.get("code")) == (status, code), (method, path)
        assert len(guarded.reached) == (code is None)
        has_limits = "x-ratelimit-remaining" in verdict_headers(guarded, answer)
        assert has_limits == (status != 401), (method, path)
        assert "x-auth-problem" not in answer.headers
        assert ("www-authenticate" in answer.headers) == (status == 401 or code == NO_SCOPE[1])
        if code is not None:
            assert answer.headers["content-type"] == "application/problem+json"
            assert (answer.json["status"], bool(answer.json["detail"])) == (status, True)
        if status == 429:
            assert 1 <= int(answer.headers["retry-after"]) <= 60
            assert (
                answer.headers["x-ratelimit-limit"],
                answer.headers["x-ratelimit-remaining"],
            ) == ("1", "0")


async def test_the_table_of_verdicts_by_batch(nimbus):
    _, rows = await cast(nimbus)
    questions, expected = [], []
    for client, method, path, workspace, (status, code) in rows:
        try:
            match = decide(BUILT_IN_RULES, method, path)
        except Problem as problem:
            refusal = problem.status, problem.code
        else:
            refusal = None
            named = match.workspace_id or workspace
            questions.append(
                {
                    "token": client.token or "",
                    "scope": match.rule.scope,
                    "workspace_id": named,
                    "ip": "127.0.0.1",
                }
            )
            expected.append((200 if code is None else status, code))
        assert (refusal == NO_ROUTE) == (code == "no_route")
    answer = await nimbus.client(GATEWAY_TOKEN).post("auth/verify/batch/", {"requests": questions})
    assert [
        (each["status"], each.get("code")) for each in expect(answer, 200)["results"]
    ] == expected


@pytest.fixture
async def customers(tmp_path):
    """Leaves three keys in the data folder, and returns them."""
    async with open_harness(settings_for(tmp_path, routes=PLANS)) as nimbus:
        active, suspended = await nimbus.admin(), await nimbus.admin()
        scopes = ["reports:read", "reports:write"]
        keys = {
            "paying": await active.new_key(scopes=scopes),
            "disabled": await active.new_key(scopes=scopes),
            "suspended": await suspended.new_key(scopes=scopes),
        }
        for change in (
            f"workspaces SET suspended = 1 WHERE id = '{suspended.home}'",
            f"api_keys SET disabled = 1 WHERE id = '{keys['disabled'].id}'",
            f"workspaces SET metadata = '{json.dumps(DESCRIPTION['workspace_metadata'])}'",
            f"api_keys SET metadata = '{json.dumps(DESCRIPTION['key_metadata'])}'",
        ):
            await nimbus.execute(f"UPDATE {change}")
    return keys | {"nobody": nimbus.anonymous}


async def answering_as_told(scope, receive, send):
    if scope["type"] == "http":
        told = scope["query_string"].removeprefix(b"answer=")
        headers = [(b"x-accel-redirect", b"/reports/")] if told == b"redirect" else []
        status = int(told) if told.isdigit() else 200
        await send({"type": "http.response.start", "status": status, "headers": headers})
        await send({"type": "http.response.body", "body": b"{}"})


def figures_in(headers):
    if "x-ratelimit-limit" not in headers:
        return None
    return int(headers["x-ratelimit-limit"]), int(headers["x-ratelimit-remaining"])


@pytest.mark.parametrize("mode", MODES)
async def test_the_table_under_a_plan(mode, tmp_path, customers):
    api = Deployment()
    async with deploy(mode, tmp_path, api.recording(answering_as_told), routes=PLANS) as guarded:
        guarded.mode, guarded.reached = mode, api.reached
        for caller, request, verdict, limit_name, figures in TABLE_UNDER_A_PLAN:
            api.reached.clear()
            answer = await guarded.ask(customers[caller], *request.split())
            assert (answer.status, answer.json.get("code")) == verdict, request
            assert answer.json.get("limit_name") == limit_name, request
            assert len(api.reached) == (verdict[1] is None), request
            headers = verdict_headers(guarded, answer)
            assert figures_in(headers) == figures, request
            assert ("retry-after" in answer.headers) == (answer.status == 429)
            if verdict == SPENT:
                now = time.time() if mode in ("trio", "asyncio") else START
                reset_at = int(headers["x-ratelimit-reset"])
                assert time.gmtime(reset_at)[2:6] == (1, 0, 0, 0)
                assert int(headers["retry-after"]) == pytest.approx(reset_at - now, abs=30)
            if api.reached and (identity := api.reached[0].get(IDENTITY)):
                assert {name: getattr(identity, name) for name in DESCRIPTION} == DESCRIPTION
                assert identity in {identity}
                identity.workspace_metadata["notes"].clear()  # which the next request must not see
                identity.key_metadata.clear()


@pytest.mark.parametrize("port", ["fast", "public"])
async def test_the_table_under_a_plan_on_each_port(port, tmp_path, customers):
    async with open_harness(settings_for(tmp_path, routes=PLANS), port) as nimbus:
        for caller, request, (status, code), limit_name, figures in TABLE_UNDER_A_PLAN:
            named = dict(
                zip(("X-Forwarded-Method", "X-Forwarded-Uri"), request.split(), strict=True)
            )
            answer = await nimbus.client(customers[caller].token).verify(headers=named)
            body = expect(answer, status if code else 200, code)
            assert (body.get("limit_name"), figures_in(answer.headers)) == (limit_name, figures)
            if body.get("type") == "api_key":
                assert body.items() >= DESCRIPTION.items()
        me = await nimbus.client(customers["paying"].token).get("auth/me/")
        assert expect(me, 200).items() >= DESCRIPTION.items()


async def test_the_table_under_a_plan_by_batch(tmp_path, customers):
    rules, questions, expected = load_rules(PLANS), [], []
    for caller, request, (status, code), limit_name, figures in TABLE_UNDER_A_PLAN:
        method, path = request.split()
        rule = decide(rules, method, path).rule
        if rule.scope:
            asked = {"scope": rule.scope, "category": rule.category, "cost": rule.cost}
            questions.append({"token": customers[caller].token, "method": method, **asked})
        elif rule.rate_limit:
            asked = {"public_route": rule.name, "rate_limit": rule.rate_limit}
            questions.append({"token": "", "ip": "192.0.2.7", **asked})
        else:
            continue
        expected.append([status if code else 200, code, limit_name, *(figures or (None, None))])
    async with open_harness(settings_for(tmp_path, routes=PLANS)) as nimbus:
        answer = await nimbus.client(GATEWAY_TOKEN).post(
            "auth/verify/batch/", {"requests": questions}
        )
    results = expect(answer, 200)["results"]
    fields = ("status", "code", "limit_name", "limit", "remaining")
    assert [list(map(each.get, fields)) for each in results] == expected
    assert results[0].items() >= DESCRIPTION.items()


async def test_the_example_keeps_workspaces_apart(guarded):
    ours, theirs = await guarded.nimbus.admin(), await guarded.nimbus.admin()
    campaign = (await guarded.ask(ours, "POST", CAMPAIGNS, body={"name": "Spring"})).json
    path = f"{CAMPAIGNS}{campaign['id']}/"
    send = (await guarded.ask(ours, "POST", f"{path}launch/", body={"to": "a@example.com"})).json
    assert (await guarded.ask(ours, "GET", "/api/v1/sends/")).json["results"] == [send]
    assert (await guarded.ask(theirs, "GET", "/api/v1/sends/")).json["results"] == []
    assert (await guarded.ask(theirs, "DELETE", path)).status == 404
    assert (await guarded.ask(ours, "DELETE", path)).status == 204


async def test_what_a_client_claims_in_headers_is_never_believed(guarded):
    callers, _ = await cast(guarded.nimbus)
    reader, admin = callers["reader"], callers["admin"]
    claims = [
        "X-Auth-Workspace-Id: ws_claimed",
        "x-auth-scopes: claimed",
        "X_Auth_Subject: claimed",
        "X-Auth-Type: claimed",
        "X-Forwarded-For: 192.0.2.1",
        "X-Forwarded-Method: GET",
        f"X-Forwarded-Uri: {CAMPAIGNS}",
        "Connection: X-Auth-Workspace-Id, X-Forwarded-For, X-Forwarded-Uri",
    ]
    assert (await guarded.ask(reader, "GET", CAMPAIGNS, *claims)).status == 200
    seen = [(name, value.decode()) for name, value in guarded.reached[-1]["headers"]]
    assert sorted(each for each in seen if b"auth" in each[0] and each[0] != b"authorization") == [
        (b"x-auth-scopes", "campaigns:read"),
        (b"x-auth-subject", reader.id),
        (b"x-auth-type", "api_key"),
        (b"x-auth-workspace-id", admin.home),
    ]
    if guarded.mode in PROXIES:
        assert [each for each in seen if each[0] in (b"x-forwarded-for", b"x-forwarded-uri")] == [
            (b"x-forwarded-for", "127.0.0.1")
        ]
    assert (await guarded.ask(callers["fenced"], "GET", CAMPAIGNS, *claims)).json[
        "code"
    ] == "ip_forbidden"
    assert (await guarded.ask(reader, "GET", "/api/v1/sends/", *claims)).json["code"] == NO_SCOPE[1]
    overridden = await guarded.ask(reader, "GET", CAMPAIGNS, "X-HTTP-Method-Override: DELETE")
    assert overridden.json["code"] == "no_route"
    hidden = ("X-HTTP-Method-Override: DELETE", "Connection: X-HTTP-Method-Override")
    await guarded.ask(reader, "GET", CAMPAIGNS, *hidden)
    assert not any(b"override" in name for scope in guarded.reached for name, _ in scope["headers"])


async def test_preflights_work_and_browsers_can_read_answers_and_refusals(guarded):
    nimbus, partner = guarded.nimbus, "https://partner.example"
    listing = await nimbus.admin("enterprise", cors_origins=[partner], user_rate_limit=1)
    for origin, status in ((FRONTEND, 204), (partner, 204), ("https://other.example", 403)):
        lines = (f"Origin: {origin}", "Access-Control-Request-Method: POST")
        answer = await guarded.ask(nimbus.anonymous, "OPTIONS", CAMPAIGNS, *lines)
        allowed = answer.headers.get("access-control-allow-origin")
        assert (answer.status, allowed) == (status, origin if status == 204 else None)
    for method in ("GET1", ""):
        lines = (f"Origin: {FRONTEND}", f"Access-Control-Request-Method: {method}")
        await guarded.ask(nimbus.anonymous, "OPTIONS", "/internal", *lines)
    assert guarded.reached == []
    for client, status, allowed in (
        (listing, 200, partner),
        (listing, 429, partner),
        (await nimbus.admin(), 200, None),
    ):
        answer = await guarded.ask(client, "GET", CAMPAIGNS, f"Origin: {partner}")
        headers = verdict_headers(guarded, answer)
        assert (answer.status, headers.get("access-control-allow-origin")) == (status, allowed)
        assert ("Retry-After" in headers.get("access-control-expose-headers", "")) == bool(allowed)


async def test_limits_are_exact_and_revocation_is_immediate(guarded):
    admin = await guarded.nimbus.admin("enterprise")
    limited, revoked = await admin.new_key(rate_limit=2), await admin.new_key()
    answers = await together(*(guarded.ask(limited, "GET", CAMPAIGNS) for _ in range(30)))
    assert sorted(answer.status for answer in answers) == [200] * 2 + [429] * 28
    assert (await guarded.ask(revoked, "GET", CAMPAIGNS)).status == 200
    await admin.delete(revoked.path)
    assert (await guarded.ask(revoked, "GET", CAMPAIGNS)).status == 401


@pytest.mark.logs_errors
@pytest.mark.parametrize("mode", [*PROXIES, "remote-trio", "remote-asyncio"])
async def test_with_nimbus_down_everything_is_refused(mode, tmp_path):
    async with deploy(mode, tmp_path) as guarded:
        admin = await guarded.nimbus.admin()
        assert (await guarded.ask(admin, "GET", CAMPAIGNS)).status == 200
        await guarded.nimbus.stop()
        statuses = (500,) if mode in TRAEFIK else (502, 503)
        assert (await guarded.ask(admin, "GET", CAMPAIGNS)).status in statuses
        assert len(guarded.reached) == 1


@pytest.mark.parametrize("mode", PROXIES)
async def test_a_proxy_passes_logins_on_but_not_the_operator_api(mode, tmp_path):
    async with deploy(mode, tmp_path) as guarded:
        nimbus = guarded.nimbus
        admin = await nimbus.admin()
        nimbus.url = guarded.url
        session = await nimbus.log_in(admin.email)
        key = await session.new_key()
        expect(await key.get(f"workspaces/{admin.home}/members/"), 200)
        expect(await nimbus.operator.get("operator/users/"), 403, "no_route")
        assert (await guarded.ask(key, "GET", "/_nimbus/verify")).status in (403, 404)


@pytest.mark.parametrize("mode", [mode for mode in (*PROXIES, "trio") if mode not in TRAEFIK])
async def test_the_apis_own_cors_header_gives_way(mode, tmp_path):
    async def allowing_all(scope, receive, send):
        headers = [(b"access-control-allow-origin", b"*")]
        await send({"type": "http.response.start", "status": 204, "headers": headers})
        await send({"type": "http.response.body"})

    async with deploy(mode, tmp_path, allowing_all) as guarded:
        admin = await guarded.nimbus.admin()
        guarded.nimbus.url = guarded.url
        for origin, allowed in ((FRONTEND, [FRONTEND]), ("https://other.example", [])):
            answer = await admin.get("campaigns/", headers={"Origin": origin})
            assert answer.headers.get_list("access-control-allow-origin") == allowed


@pytest.mark.parametrize(
    "file", ["nginx.conf", "Caddyfile", "traefik-routes.yaml", "envoy.yaml", "ingress-nginx.yaml"]
)
def test_the_proxies_send_nimbus_just_its_tenants_routes(file):
    pattern = re.search(r"/\(\\\.well-known[^\s`]+", (EXAMPLES / file).read_text())[0]
    for subject, routes in ALL_ROUTES.items():
        for route in routes:
            private = subject in ("operator", "metrics", "contacts", "health", "reference")
            assert bool(re.match(pattern, route.path)) == (not private or "jwks" in route.path)
