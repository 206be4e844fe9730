"""Holds an HTTP request to its route's access rule, and counts how the request ended."""

import hmac

from msgspec import UNSET, Struct, UnsetType

from nimbus.domain import errors
from nimbus.domain.access.callers import Verdict, operator_in
from nimbus.domain.audit.usage_counts import Attempt
from nimbus.domain.credentials.opaque_tokens import digest_of
from nimbus.domain.scopes import ADMIN, ScopeCatalogue, Scopes
from nimbus.flows.audit.failures import note_failure
from nimbus.flows.verdicts.judging import count_outcome, judge, judge_address
from nimbus.flows.verdicts.steps import VerdictRequest
from nimbus.http.guard.access import ANY_CREDENTIAL, Access
from nimbus.http.guard.cookies import SESSION_COOKIE, read_cookie
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.request_head import RequestHead
from nimbus.http.wire.inputs import ScopeList, read_query

ATTEMPT = "nimbus.attempt"
"""The key of the request's `Attempt` in the ASGI scope, from its verdict until it is counted."""


class VerifyQuery(Struct):
    scope: ScopeList | UnsetType = UNSET


def _parse_scope_query(query_string: bytes) -> Scopes:
    given = read_query(VerifyQuery, query_string).scope
    return () if given is UNSET else tuple(given)


def _require_service_token(exchange: Exchange, access: Access, credential: bytes) -> None:
    """The tokens of the operator, the gateway and the metrics scraper have no actor or limit."""
    if not credential:
        raise errors.credentials_missing()
    service, digest = exchange.service, digest_of(credential)
    accepted = [service.gateway_digest if access.who == "gateway" else service.operator_digest]
    if access.who == "metrics" and service.settings.metrics_token:
        accepted.append(digest_of(service.settings.metrics_token.encode()))
    if not any(hmac.compare_digest(digest, each) for each in accepted):
        note_failure(service, exchange.author, f"{access.who}.refused", "token_invalid", None)
        raise errors.token_invalid()


async def admit(exchange: Exchange, access: Access, url_workspace: str | None = None) -> None:
    """Raise the refusal, or set `exchange.caller`. The limit status is set either way."""
    if access.who == "anyone":
        if access.address_limit is not None:
            verdict = await judge_address(exchange.service, exchange.address, *access.address_limit)
            exchange.limit_status = verdict.limit_status
            if verdict.refusal is not None:
                raise verdict.refusal
        return
    credential = read_cookie(exchange, SESSION_COOKIE) if access.page else exchange.credential()
    if access.who in ("operator", "gateway", "metrics"):
        _require_service_token(exchange, access, credential)
        if access.who == "operator":
            exchange.caller = operator_in(url_workspace or "")
        return
    service = exchange.service
    request = verdict_request(
        exchange, access, credential, url_workspace, exchange.request_id, service.scopes
    )
    exchange.scope[ATTEMPT] = attempt = request.attempt
    apply_verdict(exchange, await judge(service, request))
    if request.needs is not access.needs:  # the scopes of the query count only once admitted
        attempt.scopes = request.needs.scopes


def verdict_request(
    head: RequestHead,
    access: Access,
    credential: bytes,
    url_workspace: str | None,
    request_id: bytes,
    known: ScopeCatalogue,
) -> VerdictRequest:
    workspace_id = None if access.who == "session" else url_workspace or head.header_workspace()
    scopes = access.needs.scopes or ((ADMIN,) if access.unnarrowed else ())
    attempt = Attempt(head.address, scopes, request_id)
    request = VerdictRequest(credential, attempt, workspace_id, access.needs, access.page)
    if access.scope_query and (query_string := head.scope["query_string"]):
        request.add_scopes(query_string, _parse_scope_query, known)
    return request


def apply_verdict(exchange: Exchange, verdict: Verdict) -> None:
    """Note the verdict on the exchange, and raise it if it is a refusal."""
    exchange.limit_status, exchange.cors_origins = verdict.limit_status, verdict.cors_origins
    if verdict.caller is None:
        if verdict.refused_caller is not None:
            exchange.caller = verdict.refused_caller  # so that the log names who was refused
        assert verdict.refusal is not None
        raise verdict.refusal
    exchange.caller, exchange.over_limit = verdict.caller, verdict.refusal


async def charge_if_valid(exchange: Exchange) -> None:
    """Charge a valid credential for a request that matches no route. Raises only a 429."""
    try:
        await admit(exchange, ANY_CREDENTIAL)
    except errors.Problem as problem:
        count_request(exchange, problem)
        if problem.status == 429:
            raise


def count_request(exchange: Exchange, refusal: errors.Problem | None) -> None:
    """Add a judged request to the metrics and the usage counts. A second call does nothing."""
    if (attempt := exchange.scope.pop(ATTEMPT, None)) is not None:
        count_outcome(exchange.service, attempt, refusal)
