"""Real proxies, set up otherwise than in the examples, and clients that name another request."""

import pytest
import trio

from nimbus.http.listeners.connection import HttpConnection
from tests.proxies.test_proxy_conventions import ORIGINAL, PREFLIGHT, VERIFY, forwarded, original
from tests.support.deployments import EXAMPLES, FRONTEND, MODES, PROXIES, deploy, on_trio
from tests.support.harness import expect
from tests.support.wire import Wire

CAMPAIGNS = "/api/v1/campaigns/"
CAMPAIGN = f"{CAMPAIGNS}1/"
ROUTES = EXAMPLES / "routes.toml"
CLAIMS = [
    [],
    forwarded("GET", "/status"),
    forwarded("GET", CAMPAIGN),
    [*forwarded("OPTIONS", CAMPAIGN), *PREFLIGHT],
    original("GET", "/status"),
    ["X-Original-URI: /status"],
    [*forwarded("GET", "/status"), *original("GET", "/status"), "X-Original-URI: /status"],
    ["Connection: X-Forwarded-Method, X-Forwarded-Uri, X-Original-Method, X-Original-URL"],
]
NO_SNIPPETS = {"configuration-snippet": None, "server-snippet": None}


def asking(url):
    return {"auth-url": f"http://127.0.0.1:8001{url}", "auth-method": None}


@pytest.mark.parametrize(
    ("mode", "changes"),
    [
        *((mode, {}) for mode in PROXIES),
        ("traefik", {"trustForwardHeader": True}),
        ("ingress-nginx", asking(ORIGINAL) | NO_SNIPPETS),
        ("ingress-nginx", asking(f"{VERIFY}?scope=admin:*") | NO_SNIPPETS),
    ],
)
async def test_a_delete_passes_only_with_the_right_to_it(tmp_path, mode, changes):
    async with deploy(mode, tmp_path, proxy_changes=changes, routes=ROUTES) as guarded:
        admin = await guarded.nimbus.admin()
        for client in (await admin.new_key(scopes=["campaigns:read"]), guarded.nimbus.anonymous):
            for lines in CLAIMS:
                await guarded.ask(client, "DELETE", CAMPAIGN, *lines)
                assert guarded.reached == [], lines
        await guarded.ask(admin, "DELETE", CAMPAIGN)
        assert [scope["method"] for scope in guarded.reached] == ["DELETE"]


async def test_ingress_nginx_at_the_wrong_url_is_told_the_right_one(tmp_path):
    changes = asking(VERIFY)
    async with deploy("ingress-nginx", tmp_path, proxy_changes=changes, routes=ROUTES) as guarded:
        reader = await (await guarded.nimbus.admin()).new_key(scopes=["campaigns:read"])
        for client in (reader, guarded.nimbus.anonymous):
            for lines in CLAIMS:
                answer = await guarded.ask(client, "DELETE", CAMPAIGN, *lines)
                assert (answer.status, guarded.reached) == (400, []), lines
        assert ORIGINAL in (await guarded.ask(reader, "DELETE", CAMPAIGN)).json["detail"]


async def test_a_host_header_cannot_move_the_path_in_the_original_url(tmp_path):
    changes = asking(ORIGINAL)
    async with deploy("ingress-nginx", tmp_path, proxy_changes=changes, routes=ROUTES) as guarded:
        for host in ("a/status?", "a/status#", "a?", "a#", "a\\status?", "a:80/status?"):
            for target in (CAMPAIGNS, f"http://a{CAMPAIGNS}"):
                request = f"GET {target} HTTP/1.1\r\nHost: {host}\r\n\r\n".encode()
                async with await Wire.to(guarded.url) as wire:
                    assert (await wire.ask(request)).status == 400, (host, target)
        assert guarded.reached == []


@pytest.mark.parametrize("mode", PROXIES)
async def test_a_public_route_carries_none_of_the_identity_that_a_client_claims(tmp_path, mode):
    async with deploy(mode, tmp_path, routes=ROUTES) as guarded:
        claims = [f"X-Auth-{name}: claimed" for name in ("Subject", "Workspace-Id", "Scopes")]
        await guarded.ask(guarded.nimbus.anonymous, "GET", "/status", *claims)
        [scope] = guarded.reached
        seen = [each for each in scope["headers"] if each[0].startswith(b"x-auth-") and each[1]]
        assert seen == [(b"x-auth-type", b"anonymous")]


@pytest.mark.parametrize("mode", PROXIES)
async def test_head_requests_are_judged_and_a_refusal_has_one_challenge(tmp_path, mode):
    async with deploy(mode, tmp_path) as guarded:
        nimbus = guarded.nimbus
        reader = await (await nimbus.admin()).new_key(scopes=["campaigns:read"])
        nimbus.url = guarded.url
        expect(await reader.head("campaigns/"), 200)
        for client, status in ((reader, 403), (nimbus.anonymous, 401)):
            answer = await client.head("sends/")
            challenges = answer.headers.get_list("www-authenticate")
            assert (answer.status_code, len(challenges)) == (status, 1)


@pytest.mark.parametrize("mode", MODES)
async def test_no_spelling_of_an_identity_or_an_override_reaches_the_api(tmp_path, mode):
    async with deploy(mode, tmp_path) as guarded:
        admin = await guarded.nimbus.admin()
        for name in ("X.Auth.Workspace.Id", "X-Auth.Scopes", "x.auth_type", "X_Auth_Subject"):
            assert (await guarded.ask(admin, "GET", CAMPAIGNS, f"{name}: claimed")).status == 200
        for name in ("X.HTTP.Method.Override", "X-HTTP.Method", "x_method.override"):
            await guarded.ask(admin, "GET", CAMPAIGNS, f"{name}: claimed")
        seen = [header for scope in guarded.reached for header in scope["headers"]]
        assert [name for name, value in seen if value == b"claimed"] == []


@pytest.mark.parametrize("mode", PROXIES)
async def test_the_original_headers_of_a_gateway_in_front_are_removed(tmp_path, mode):
    names = ("X-Original-Method", "X-Original-URL", "X-Original-URI", "X-Rewrite-URL")
    lines = [f"{name}: /gateway{CAMPAIGNS}" for name in names]
    async with deploy(mode, tmp_path) as guarded:
        admin = await guarded.nimbus.admin()
        assert (await guarded.ask(admin, "GET", CAMPAIGNS, *lines)).status == 200
        [scope] = guarded.reached
        assert [name for name, value in scope["headers"] if b"gateway" in value] == []
        if mode in ("nginx", "caddy"):
            assert (await guarded.ask(admin, "GET", VERIFY, *lines)).status == 200


@pytest.mark.parametrize("mode", PROXIES)
async def test_whatever_nimbus_takes_for_a_preflight_stays_away_from_the_api(tmp_path, mode):
    (routes := tmp_path / "routes.toml").write_text(
        f'[[route]]\npath = "{CAMPAIGNS}"\nscope = "campaigns:read"\n'
    )
    async with deploy(mode, tmp_path, routes=routes) as guarded:
        for origin in (FRONTEND, f"\t{FRONTEND}\t"):
            for method in ("GET\t", "\tGET", "GET \t ", "get"):
                lines = (f"Origin: {origin}", f"Access-Control-Request-Method: {method}")
                answer = await guarded.ask(guarded.nimbus.anonymous, "OPTIONS", CAMPAIGNS, *lines)
                assert (answer.status, guarded.reached) == (204, []), lines
        admin = await guarded.nimbus.admin()
        await guarded.ask(admin, "OPTIONS", CAMPAIGNS, f"Origin: {FRONTEND}")
        assert len(guarded.reached) == 1


@pytest.mark.parametrize("mode", ["nginx", "traefik", "trio"])
async def test_no_other_punctuation_spells_an_identity_header(tmp_path, mode):
    lines = [f"X{mark}Auth{mark}Subject: claimed" for mark in "~+!*|"]
    async with deploy(mode, tmp_path) as guarded:
        assert (
            await guarded.ask(await guarded.nimbus.admin(), "GET", CAMPAIGNS, *lines)
        ).status == 200
        (reached,) = guarded.reached
        assert [name for name, value in reached["headers"] if value == b"claimed"] == []


async def test_nginx_asks_for_all_its_verdicts_on_one_connection(tmp_path, monkeypatch):
    async with deploy("nginx", tmp_path) as guarded:
        key = await (await guarded.nimbus.admin()).new_key()
        clients, answer = set(), HttpConnection.answer
        monkeypatch.setattr(HttpConnection, "answer", lambda *it: clients.add(it[0]) or answer(*it))
        for _ in range(5):
            assert (await guarded.ask(key, "GET", "/api/v1/campaigns/")).status == 200
    assert len(clients) == 1


async def test_nginx_does_not_ask_a_second_node_when_the_first_is_slow(tmp_path):
    asked = []

    async def never_answering(scope, receive, send):
        asked.append(scope["path"])
        await trio.sleep_forever()

    async with on_trio(never_answering) as url:
        changes = {
            "upstream api": f"upstream slow {{ server {url[7:]}; server {url[7:]}; }} upstream api",
            "http://nimbus/api/v1/auth/verify/": "http://slow/verify/",
            "proxy_read_timeout 10s": "proxy_read_timeout 300ms",
        }
        async with deploy("nginx", tmp_path, proxy_changes=changes) as guarded:
            answer = await guarded.ask(guarded.nimbus.anonymous, "GET", "/api/v1/sends/")
    assert (answer.status, asked) == (503, ["/verify/"])
