"""Every route of the application, tried with every kind of caller."""

import re

import jsonschema
import pytest

from nimbus.domain.errors import SetupError
from nimbus.domain.scopes import BUILT_IN_SCOPES
from nimbus.http.app import ROUTES, ROUTES_BY_SUBJECT, build_quart, guard
from nimbus.http.openapi import openapi_document
from tests.support.harness import GATEWAY_TOKEN, PASSWORD, expect

DOCUMENT = openapi_document(ROUTES_BY_SUBJECT)

# Who may call what, stated apart from the routes' own declarations. The first match decides.
NEEDS = [
    (
        r"GET /(healthz|readyz|\.well-known/jwks\.json)/|POST /api/v1/auth/(login|refresh)/",
        "nothing",
    ),
    (r"GET /api/v1/(openapi\.json|docs)/", "nothing"),
    (r"POST /api/v1/auth/verify/batch/", "gateway"),
    (r"\w+ /api/v1/operator/.*", "operator"),
    (r"GET /api/v1/(auth/me|auth/verify|workspaces|workspaces/<workspace_id>)/", "access"),
    (r"POST /api/v1/auth/logout(-all)?/", "session"),
    (r"\w+ /api/v1/auth/(sessions|password)/.*", "whole session"),
    (r"GET .*/contacts/.*", "contacts:read"),
    (r"\w+ .*/contacts/.*", "contacts:write"),
    (r"\w+ .*/(api-keys|members)/.*|PATCH /api/v1/workspaces/<workspace_id>/", "admin:*"),
]


def need_of(route):
    return next(need for pattern, need in NEEDS if re.fullmatch(pattern, route.name))


def assert_documented(route, response):
    path = route.path.replace("<", "{").replace(">", "}")
    operation = (DOCUMENT["paths"].get(path) or DOCUMENT["paths"][path[:-1]])[route.method.lower()]
    content = operation["responses"][str(response.status_code)].get("content", {})
    assert bool(content) == bool(response.content)
    if "json" in (media_type := response.headers.get("content-type", "")):
        schema = content[media_type]["schema"] | {"components": DOCUMENT["components"]}
        jsonschema.Draft202012Validator(schema).validate(response.json())


class Scene:
    """A fresh workspace with one of everything that a path can name."""

    async def build(self, nimbus):
        self.admin = await nimbus.admin()
        self.member = await nimbus.member(self.admin.home)
        contact = await self.admin.post("contacts/", {"email": "lead@example.com"})
        self.ids = {
            "workspace_id": self.admin.home,
            "user_id": self.member.id,
            "key_id": (await self.admin.new_key()).id,
            "contact_id": contact.json()["id"],
            "session_id": (await self.admin.get("auth/sessions/")).json()["results"][0]["id"],
        }
        return self

    def body(self, route):
        bodies = {
            "log_in": {"email": self.admin.email, "password": PASSWORD},
            "refresh": {"refresh_token": self.admin.refresh_token},
            "change_password": {"current_password": PASSWORD, "new_password": "a new password"},
            "verify_batch": {"requests": []},
            "create_key": {"name": "k"},
            "rotate_key": {"grace_seconds": 1},
            "set_role": {"role": "viewer"},
            "create_contact": {"email": "new@example.com"},
            "create_workspace": {"name": "w"},
            "create_user": {"email": f"new-{self.admin.email}", "password": PASSWORD},
        }
        return bodies.get(route.handler.__name__)

    async def call(self, client, route):
        path = re.sub(r"<(\w+)>", lambda name: self.ids[name[1]], route.path)
        response = await client.request(
            route.method, path, self.body(route), workspace=self.admin.home
        )
        assert_documented(route, response)
        return response.status_code, None if response.is_success else response.json()["code"]


async def dead_and_foreign_callers(nimbus):
    stale = await nimbus.admin()
    expired_key = await stale.new_key(expires_at="2027-01-15T08:00:01Z")
    nimbus.clock.advance(3600)
    foreign = await nimbus.admin("enterprise", user_rate_limit=10_000)
    logged_out, revoked_key = await nimbus.log_in(foreign.email), await foreign.new_key()
    await logged_out.post("auth/logout/")
    await foreign.delete(revoked_key.path)
    return [
        (nimbus.anonymous, (401, "credentials_missing")),
        (nimbus.client(revoked_key.token[:-1]), (401, "token_invalid")),
        (stale, (401, "token_expired")),
        (expired_key, (401, "token_expired")),
        (logged_out, (401, "token_revoked")),
        (revoked_key, (401, "token_revoked")),
        (foreign, (403, "workspace_forbidden")),
        (await foreign.new_key(), (403, "workspace_forbidden")),
    ]


async def callers_for(nimbus, scene, need, outsiders):
    """The callers to be refused, each with its refusal, and one who has just enough."""
    admin = scene.admin
    if need == "nothing":
        return [], nimbus.anonymous
    tokens = {"operator": nimbus.operator, "gateway": nimbus.client(GATEWAY_TOKEN)}
    invalid = [(client, (401, "token_invalid")) for name, client in tokens.items() if name != need]
    if need in tokens:
        others = [client for client, _ in outsiders[1:]] + [admin, await admin.new_key()]
        invalid += [(client, (401, "token_invalid")) for client in others]
        return [outsiders[0], *invalid], tokens[need]
    refused = [*outsiders, *invalid]
    too_little = (403, "insufficient_scope")
    if need == "access":
        return refused, await admin.new_key(scopes=["sends:read"])
    almost_all = [scope for scope in BUILT_IN_SCOPES if scope not in (need, "admin:*")]
    narrowed = await nimbus.log_in(admin.email, scopes=almost_all)
    if "session" in need:
        # These act on the caller's own account, whichever workspace is named.
        refused = [each for each in refused if each[1][0] != 403]
        refused.append((await admin.new_key(), too_little))
        return (
            (refused, narrowed)
            if need == "session"
            else ([*refused, (narrowed, too_little)], admin)
        )
    refused += [(narrowed, too_little), (await admin.new_key(scopes=almost_all), too_little)]
    return refused, await admin.new_key(scopes=[need])


@pytest.mark.timeout(300)
async def test_every_route_admits_enough_and_refuses_everyone_else(nimbus):
    outsiders = await dead_and_foreign_callers(nimbus)
    for route in ROUTES:
        scene = await Scene().build(nimbus)
        refused, enough = await callers_for(nimbus, scene, need_of(route), outsiders)
        changes = await nimbus.rows("SELECT count(*) FROM audit_log")
        for client, refusal in refused:
            assert await scene.call(client, route) == refusal, route.name
        assert await nimbus.rows("SELECT count(*) FROM audit_log") == changes, route.name
        assert await scene.call(enough, route) == (route.status, None), route.name
        if route.method != "GET" and need_of(route) != "gateway":
            assert await nimbus.rows("SELECT count(*) FROM audit_log") != changes or (
                route.method == "PATCH" and "/users/" in route.path  # an empty edit
            ), route.name


def test_statuses_follow_the_conventions():
    for route in ROUTES:
        name = route.handler.__name__
        if name.startswith(("create_", "rotate_")):
            assert route.status == 201, route.name
        elif route.method == "DELETE" or name.startswith("log_out"):
            assert route.status == 204, route.name
        elif route.method in ("GET", "PATCH"):
            assert route.status == 200, route.name


async def test_a_route_with_no_access_rule_stops_the_start(nimbus):
    app = build_quart()

    @app.get("/api/v1/forgotten/")
    async def forgotten():
        return "open to all"

    with pytest.raises(SetupError, match="GET /api/v1/forgotten/"):
        guard(app, nimbus.service)
    expect(await nimbus.anonymous.get("forgotten/"), 404)
