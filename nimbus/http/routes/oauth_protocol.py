"""The endpoints that OAuth apps call. They take forms and return errors in RFC 6749's format."""

import base64
import re
from collections.abc import Awaitable, Callable
from typing import Any
from urllib.parse import unquote_plus

import msgspec

from nimbus.domain.addresses import address_group
from nimbus.domain.credentials.oauth import OAuthApp, oauth_error, single_values
from nimbus.domain.errors import Problem
from nimbus.flows.oauth import codes, tokens
from nimbus.flows.oauth.apps import authenticate_app
from nimbus.http.guard.access import PUBLIC
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.routing import Inline, InlineAnswer, Raw, Reply, RouteGroup, inline_answer
from nimbus.http.guard.turns import pacer_of
from nimbus.http.routes.sessions import tokens_of
from nimbus.http.wire.asgi import Headers
from nimbus.http.wire.forms import parse_form
from nimbus.http.wire.pausing import in_turns

routes = RouteGroup()

Json = dict[str, Any]
Endpoint = Callable[[Exchange, OAuthApp, dict[str, str]], Awaitable[Json]]

_PROTOCOL_ERRORS = (
    "invalid_request",
    "invalid_client",
    "invalid_grant",
    "invalid_scope",
    "unauthorized_client",
    "unsupported_grant_type",
)
_WITH_A_SECRET = ["client_secret_basic", "client_secret_post"]


def error_fields(problem: Problem) -> dict[str, str]:
    """Return an OAuth error, with "?" for the characters that RFC 6749, 5.2 does not allow."""
    return {
        "error": problem.code,
        "error_description": re.sub(r"[^ !#-\[\]-~]", "?", problem.detail),
    }


def _reply(status: int, body: Json) -> Reply:
    headers: Headers = [(b"content-type", b"application/json"), (b"pragma", b"no-cache")]
    if status == 401:
        headers.append((b"www-authenticate", b'Basic realm="nimbus"'))
    return Reply(status, headers, msgspec.json.encode(body))


def _client_credentials(exchange: Exchange, given: dict[str, str]) -> tuple[str, str]:
    scheme, _, encoded = exchange.headers.get(b"authorization", b"").partition(b" ")
    if scheme.lower() != b"basic":
        return given.get("client_id", ""), given.get("client_secret", "")
    try:
        client_id, secret = map(unquote_plus, base64.b64decode(encoded).decode().split(":", 1))
    except ValueError:
        raise oauth_error("invalid_client", "The Authorization header is malformed.") from None
    if "client_secret" in given or given.get("client_id", client_id) != client_id:
        raise oauth_error("invalid_request", "Authenticate in the header or the body, not both.")
    return client_id, secret


def _required(given: dict[str, str], name: str) -> str:
    if name not in given:
        raise oauth_error("invalid_request", f"{name} is required.")
    return given[name]


def _for_apps(path: str) -> Callable[[Endpoint], Endpoint]:
    """Declare an endpoint that is called with the authenticated app and the form's fields."""

    def register(endpoint: Endpoint) -> Endpoint:
        async def serve(exchange: Exchange) -> Reply:
            try:
                if b"json" in exchange.headers.get(b"content-type", b""):
                    raise oauth_error("invalid_request", "Send application/x-www-form-urlencoded.")
                parsing = parse_form(exchange.body, exchange.headers)
                form, _ = await in_turns(pacer_of(exchange), parsing)
                given = single_values(form.items(multi=True))
                lane = ("oauth", address_group(exchange.address))
                app = await authenticate_app(
                    exchange.service, exchange.author, lane, *_client_credentials(exchange, given)
                )
                return _reply(200, await endpoint(exchange, app, given))
            except Problem as problem:
                if problem.status in (429, 503):  # the app should retry, and keep its tokens
                    raise
                code = problem.code if problem.code in _PROTOCOL_ERRORS else "invalid_grant"
                refusal = oauth_error(code, problem.detail)
                return _reply(refusal.status, error_fields(refusal))

        serve.__name__ = endpoint.__name__
        routes.add("POST", path, PUBLIC, raw=Raw(Reply))(serve)
        return endpoint

    return register


@_for_apps("/oauth/token/")
async def issue_tokens(exchange: Exchange, app: OAuthApp, given: dict[str, str]) -> Json:
    service, author = exchange.service, exchange.author
    match _required(given, "grant_type"):
        case "authorization_code":
            shown = [_required(given, name) for name in ("code", "redirect_uri", "code_verifier")]
            grant = await codes.redeem_code(service, author, app, *shown)
        case "refresh_token":
            token = _required(given, "refresh_token")
            grant = await tokens.refresh(service, author, app, token, given.get("scope"))
        case _:
            raise oauth_error("unsupported_grant_type", "Use authorization_code or refresh_token.")
    issued = tokens_of(exchange, grant)
    # Our expires_at is left out, because OAuth libraries expect a number under that name.
    names = ("access_token", "token_type", "expires_in", "refresh_token", "workspace_id")
    return {name: getattr(issued, name) for name in names} | {
        "scope": " ".join(grant.session.scopes or ())
    }


@_for_apps("/oauth/revoke/")
async def revoke_token(exchange: Exchange, app: OAuthApp, given: dict[str, str]) -> Json:
    await tokens.revoke(exchange.service, exchange.author, app, _required(given, "token"))
    return {}


@_for_apps("/oauth/introspect/")
async def introspect_token(exchange: Exchange, app: OAuthApp, given: dict[str, str]) -> Json:
    if app.secret_digest is None:  # RFC 7662, 2.1
        raise oauth_error("invalid_client", "Only a confidential app may introspect.")
    return await tokens.introspect(exchange.service, app, _required(given, "token"))


@routes.add("GET", "/.well-known/oauth-authorization-server/", PUBLIC, inline=Inline(Json))
def server_metadata(exchange: Exchange) -> InlineAnswer:
    """Returns the authorization server's metadata (RFC 8414)."""
    issuer = exchange.service.public_url
    metadata = {
        "issuer": issuer,
        "authorization_endpoint": f"{issuer}/oauth/authorize",
        "token_endpoint": f"{issuer}/oauth/token",
        "revocation_endpoint": f"{issuer}/oauth/revoke",
        "introspection_endpoint": f"{issuer}/oauth/introspect",
        "jwks_uri": f"{issuer}/.well-known/jwks.json",
        "scopes_supported": exchange.service.scopes.known,
        "response_types_supported": ["code"],
        "response_modes_supported": ["query"],
        "grant_types_supported": ["authorization_code", "refresh_token"],
        "code_challenge_methods_supported": ["S256"],
        "token_endpoint_auth_methods_supported": [*_WITH_A_SECRET, "none"],
        "revocation_endpoint_auth_methods_supported": [*_WITH_A_SECRET, "none"],
        "introspection_endpoint_auth_methods_supported": _WITH_A_SECRET,
        "authorization_response_iss_parameter_supported": True,
    }
    return inline_answer(exchange, metadata)
