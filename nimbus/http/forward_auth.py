"""`auth/verify/` as a proxy asks it: about the request in X-Forwarded-Method and -Uri."""

from nimbus.domain.errors import Problem, invalid
from nimbus.domain.route_rules import decide
from nimbus.http import cors
from nimbus.http.access import Access
from nimbus.http.admission import admit, charge_if_valid
from nimbus.http.exchange import Exchange
from nimbus.http.routes.identity import Identity, identity_headers, verify
from nimbus.http.routing import InlineAnswer, inline_answer


def is_forwarded(exchange: Exchange) -> bool:
    return b"x-forwarded-uri" in exchange.headers or b"x-forwarded-method" in exchange.headers


def _forwarded(exchange: Exchange, name: str) -> str:
    value = exchange.headers.get(name.lower().encode())
    if not value:
        raise invalid(name, "send both X-Forwarded-Method and X-Forwarded-Uri, or neither.")
    return value.decode("latin-1")


def _anonymous(exchange: Exchange) -> InlineAnswer:
    headers, body = inline_answer(exchange, Identity("anonymous"))
    # Blank, not absent, so that a proxy which copies them overwrites whatever the client sent.
    return headers + identity_headers("anonymous", "", "", ()), body


async def judge_forwarded(exchange: Exchange) -> InlineAnswer:
    method, target = (
        _forwarded(exchange, "X-Forwarded-Method"),
        _forwarded(exchange, "X-Forwarded-Uri"),
    )
    try:
        exchange.refuse_method_override()
        if method == "OPTIONS" and cors.is_preflight(exchange):
            headers, body = _anonymous(exchange)
            return headers + cors.preflight_headers(exchange, await cors.is_allowed(exchange)), body
        match = decide(exchange.service.rules, method, target)
    except Problem as problem:
        if problem.code == "no_route":
            await charge_if_valid(exchange)
        raise
    if match.rule.scope is None and not exchange.scope["query_string"]:
        return _anonymous(exchange)
    await admit(exchange, Access(scope=match.rule.scope), match.workspace_id)
    return verify(exchange)
