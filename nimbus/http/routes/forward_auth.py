"""Forward-auth: judges the request that a proxy asks about, by the route rule that it matches."""

from functools import cache

from nimbus.domain.access.route_rules import decide
from nimbus.domain.errors import Problem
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
def _access_for(rule_scope: str | None) -> Access:
    return Access(scope=rule_scope, scope_query=True)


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
    if may_be_anonymous and match.rule.scope is None:
        return PUBLIC, None
    return _access_for(match.rule.scope), match.workspace_id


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
    return verify_answer(None if access is PUBLIC else exchange.caller, accept)
