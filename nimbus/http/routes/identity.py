"""Who a credential is: the two routes that are nothing but a verdict."""

from functools import lru_cache

from msgspec import Struct

from nimbus.domain.callers import Caller
from nimbus.domain.errors import Problem
from nimbus.domain.scopes import Scopes, require_scopes
from nimbus.http.access import ANY_CREDENTIAL
from nimbus.http.exchange import Exchange
from nimbus.http.inputs import NoFields, ScopeList, read_query
from nimbus.http.routing import InlineAnswer, RouteGroup, inline_answer

routes = RouteGroup()


class Identity(Struct, omit_defaults=True, gc=False):
    type: str
    workspace_id: str
    scopes: Scopes
    workspaces: tuple[str, ...]
    user_id: str | None = None
    email: str | None = None
    key_id: str | None = None


class VerifyQuery(Struct):
    scope: ScopeList = []


def _identity(caller: Caller) -> Identity:
    identity = Identity(caller.type, caller.workspace_id, caller.scopes, caller.workspaces)
    if caller.type == "user":
        identity.user_id, identity.email = caller.user_id, caller.email
    else:
        identity.key_id = caller.credential_id
    return identity


@lru_cache(maxsize=256)
def _required_scopes(query_string: bytes) -> Scopes:
    return tuple(read_query(VerifyQuery, query_string).scope)


@routes.add("GET", "/me/", ANY_CREDENTIAL, inline=True)
def me(exchange: Exchange) -> InlineAnswer:
    read_query(NoFields, exchange.scope["query_string"])
    return inline_answer(exchange, _identity(exchange.caller))


@routes.add("GET", "/verify/", ANY_CREDENTIAL, inline=True)
def verify(exchange: Exchange) -> InlineAnswer:
    caller = exchange.caller
    if b"x-forwarded-uri" in exchange.headers or b"x-forwarded-method" in exchange.headers:
        # A 200 would tell the proxy that the request it names had been judged.
        detail = "There are no route rules. Drop X-Forwarded-Uri and -Method, and use ?scope=."
        raise Problem(403, "no_route", detail)
    if query_string := exchange.scope["query_string"]:
        require_scopes(caller.scopes, _required_scopes(query_string))
    headers, body = inline_answer(exchange, _identity(caller))
    headers += (
        (b"x-auth-type", caller.type.encode()),
        (b"x-auth-subject", caller.subject.encode()),
        (b"x-auth-workspace-id", caller.workspace_id.encode()),
        (b"x-auth-scopes", " ".join(caller.scopes).encode()),
    )
    return headers, body
