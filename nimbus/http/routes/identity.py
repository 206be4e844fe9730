"""`auth/me/` and `auth/verify/`: the routes that only report the verdict on a credential."""

from functools import partial

from nimbus.domain.access.callers import Caller
from nimbus.domain.limits.plans import Demand
from nimbus.domain.scopes import Scopes
from nimbus.flows.verdicts.gateway import Identity, describe_caller
from nimbus.http.guard.access import ANY_CREDENTIAL, Access
from nimbus.http.guard.admission import VerifyQuery
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.forward_auth_headers import ENVOY, FORWARDED, ORIGINAL
from nimbus.http.guard.routing import Inline, InlineAnswer, RouteGroup, inline_answer, typed_answer
from nimbus.http.wire import formats
from nimbus.http.wire.asgi import Headers
from nimbus.http.wire.inputs import NoFields, read_query

routes = RouteGroup()


def _identity(caller: Caller) -> Identity:
    identity = Identity(caller.type, caller.workspace_id, caller.scopes, caller.workspaces)
    describe_caller(identity, caller)
    return identity


@routes.add("GET", "/me/", ANY_CREDENTIAL, inline=Inline(Identity))
def me(exchange: Exchange) -> InlineAnswer:
    read_query(NoFields, exchange.scope["query_string"])
    return inline_answer(exchange, _identity(exchange.caller))


def identity_headers(kind: str, subject: str, workspace_id: str, scopes: Scopes) -> Headers:
    return [
        (b"x-auth-type", kind.encode()),
        (b"x-auth-subject", subject.encode()),
        (b"x-auth-workspace-id", workspace_id.encode()),
        (b"x-auth-scopes", " ".join(scopes).encode()),
    ]


def verify_answer(caller: Caller | None, accept: bytes | None) -> InlineAnswer:
    """The answer for an admitted caller, or None on a public route. It depends on nothing else."""
    if caller is None:
        headers, body = typed_answer(*formats.encode(Identity("anonymous"), accept))
        # Blank, not absent, so that a proxy which copies them overwrites whatever the client sent.
        return headers + identity_headers("anonymous", "", "", ()), body
    headers, body = typed_answer(*formats.encode(_identity(caller), accept))
    headers += identity_headers(caller.type, caller.subject, caller.workspace_id, caller.scopes)
    return headers, body


_add_for_proxies = partial(
    routes.add,
    "GET",
    access=Access(scope_query=True, demand=Demand()),
    errors=[(403, "no_route"), (403, "origin_forbidden")],
)


@_add_for_proxies("/verify/", inline=Inline(Identity, VerifyQuery), convention=FORWARDED)
def verify(exchange: Exchange) -> InlineAnswer:
    """The verdict on this credential, or on the request that the X-Forwarded headers name."""
    return verify_answer(exchange.caller, exchange.headers.get(b"accept"))


@_add_for_proxies("/verify/original/", inline=Inline(Identity, VerifyQuery), convention=ORIGINAL)
def verify_original(exchange: Exchange) -> InlineAnswer:
    """The verdict on the request that X-Original-Method, and X-Original-URL or -URI, name."""
    return verify(exchange)


@_add_for_proxies("/verify/envoy/<path>/", inline=Inline(Identity), convention=ENVOY)
def verify_envoy(exchange: Exchange) -> InlineAnswer:
    """The verdict on this request's own method, and the rest of its raw path and query."""
    return verify(exchange)
