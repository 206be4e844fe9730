"""Forward-auth: judges the request that a proxy asks about, by the route rule that it matches."""

from functools import cache

from nimbus.domain.access.route_patterns import Rule
from nimbus.domain.access.route_rules import decide
from nimbus.domain.errors import Problem
from nimbus.domain.limits.plans import Demand, Kind, kind_of_method
from nimbus.flows.service.service import Service
from nimbus.http.guard import cors
from nimbus.http.guard.access import PUBLIC, Access
from nimbus.http.guard.admission import admit, charge_if_valid
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.forward_auth_headers import ProxiedRequest
from nimbus.http.guard.request_head import RequestHead
from nimbus.http.guard.routing import InlineAnswer
from nimbus.http.routes.identity import verify_answer


@cache
def _access_for(scope: str | None, kind: Kind, category: str | None, cost: int) -> Access:
    return Access(scope=scope, scope_query=True, demand=Demand(kind, category, cost))


@cache
def _public_access(rule: Rule) -> Access:
    return Access("anyone", address_limit=(rule.name, rule.rate_limit or 0))


def access_of_proxied(
    service: Service, head: RequestHead, request: ProxiedRequest
) -> tuple[Access | None, str | None]:
    """Return the access rule, or None for a preflight, and the workspace that the path names."""
    head.refuse_method_override()
    head.refuse_tunnel()
    may_be_anonymous = not head.scope["query_string"]  # ?scope= takes a credential
    if may_be_anonymous and request.method == "OPTIONS" and cors.is_preflight(head):
        return None, None
    match = decide(service.rules, request.method, request.target)
    rule = match.rule
    if may_be_anonymous and rule.scope is None:
        return PUBLIC if rule.rate_limit is None else _public_access(rule), None
    kind = kind_of_method(request.method)
    return _access_for(rule.scope, kind, rule.category, rule.cost), match.workspace_id


async def judge_proxied(exchange: Exchange, request: ProxiedRequest) -> InlineAnswer:
    try:
        access, workspace_id = access_of_proxied(exchange.service, exchange, request)
    except Problem as problem:
        if problem.code == "no_route":
            await charge_if_valid(exchange)
        raise
    accept = exchange.headers.get(b"accept")
    if access is None:
        headers, body = verify_answer(None, accept)
        return headers + cors.preflight_headers(exchange, await cors.is_allowed(exchange)), body
    await admit(exchange, access, workspace_id)
    return verify_answer(None if access.who == "anyone" else exchange.caller, accept)
