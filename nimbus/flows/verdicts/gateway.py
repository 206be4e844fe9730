"""Verdicts as plain data, for the batch route, embedding applications and `RemoteMiddleware`.

The OpenAPI document publishes the names of these structs, so generated clients use them.
"""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, TypeVar

import trio
from msgspec import Struct

from nimbus.domain.access.callers import Caller, Verdict
from nimbus.domain.access.needs import Needs
from nimbus.domain.access.route_rules import no_route
from nimbus.domain.addresses import Address, parse_address
from nimbus.domain.audit.usage_counts import Attempt
from nimbus.domain.errors import Problem, invalid
from nimbus.domain.limits.plans import Demand, kind_of_method
from nimbus.domain.limits.terms import parse_category, parse_cost, parse_whole_number
from nimbus.domain.records import Metadata
from nimbus.domain.scopes import ScopeCatalogue, Scopes, parse_scopes
from nimbus.domain.text import trim
from nimbus.flows.service.service import Service
from nimbus.flows.verdicts.judging import (
    BATCH_LANE,
    count_outcome,
    judge,
    judge_address,
    judge_many,
)
from nimbus.flows.verdicts.steps import VerdictRequest
from nimbus.scheduling.pacing import Pacer

T = TypeVar("T")

_TASKS_PER_PASS = 20
_LONGEST_ROUTE_NAME = 400  # it is kept in memory for each address
_GUARDED = Needs(demand=Demand())


class Question(Struct, forbid_unknown_fields=True, omit_defaults=True, gc=False):
    """A request to be judged."""

    token: str
    scope: str | None = None
    workspace_id: str | None = None
    ip: str | None = None
    origin: str | None = None
    no_route: bool = False  # no rule matched, but a valid credential is still charged
    method: str | None = None  # says whether it is a read or a write; without it the scope does
    category: str | None = None
    cost: int | None = None
    public_route: str | None = None  # the name under which `ip` is charged, with an empty token
    rate_limit: int | None = None  # of the public route

    def __repr__(self) -> str:
        return f"Question(scope={self.scope!r})"


class Answer(Struct, omit_defaults=True, gc=False):
    """The identity if `status` is 200, else `code` and `detail`; and the limit figures."""

    status: int
    type: str | None = None
    workspace_id: str | None = None
    scopes: tuple[str, ...] | None = None
    workspaces: tuple[str, ...] | None = None
    user_id: str | None = None
    email: str | None = None
    key_id: str | None = None
    client_id: str | None = None
    code: str | None = None
    detail: str | None = None
    scope: str | None = None
    retry_after: int | None = None
    limit: int | None = None
    remaining: int | None = None
    reset: int | None = None
    origin_allowed: bool | None = None
    limit_name: str | None = None
    plan: str | None = None
    workspace_metadata: Metadata | None = None  # the actor's own object, like the next
    key_metadata: Metadata | None = None


class Identity(Struct, omit_defaults=True, gc=False):
    """A user has `user_id` and `email`, and a key `key_id`. A public route gets only a type."""

    type: str
    workspace_id: str | None = None
    scopes: Scopes | None = None
    workspaces: tuple[str, ...] | None = None
    user_id: str | None = None
    email: str | None = None
    key_id: str | None = None
    client_id: str | None = None  # the app that holds an OAuth token
    plan: str | None = None
    workspace_metadata: Metadata | None = None
    key_metadata: Metadata | None = None


class _PublicRequest(Struct, gc=False):
    address: Address | None
    route_name: str
    rate_limit: int
    verdict: Verdict | None = None


def describe_caller(identity: Answer | Identity, caller: Caller) -> None:
    identity.plan, identity.workspace_metadata = caller.plan, caller.workspace_metadata or None
    if caller.session is None:
        identity.key_id, identity.key_metadata = caller.credential_id, caller.key_metadata or None
    else:
        identity.user_id, identity.email = caller.user_id, caller.email
        identity.client_id = caller.session.app_id


def refusal(problem: Problem) -> Answer:
    return Answer(
        problem.status,
        code=problem.code,
        detail=problem.detail,
        scope=problem.members.get("scope"),
        retry_after=problem.retry_after_seconds,
        limit_name=problem.members.get("limit_name"),
    )


def _parse_field(name: str, parse: Callable[[Any], T], value: object) -> T:
    try:
        return parse(value)
    except ValueError as error:
        raise invalid(name, str(error)) from None


def _parse_scope_field(scope: str) -> Scopes:
    return _parse_field("scope", parse_scopes, scope)


def _parse_method(method: str) -> str:
    if not re.fullmatch(r"[A-Za-z-]{1,32}", method):
        raise ValueError("give an HTTP method such as GET, or leave it out.")
    return method.upper()


@lru_cache(maxsize=512)
def _needs_of(method: str | None, category: str | None, cost: int | None) -> Needs:
    demand = Demand(
        None if method is None else kind_of_method(_parse_field("method", _parse_method, method)),
        None if category is None else _parse_field("category", parse_category, category),
        1 if cost is None else _parse_field("cost", parse_cost, cost),
    )
    return Needs(demand=demand)


def _public_request_of(question: Question, address: Address | None) -> _PublicRequest:
    if not question.public_route:
        raise invalid("public_route", "name the public route that the rate_limit is for.")
    # Whoever sends one of these expects it to be checked, and must not be told 200.
    for_callers = (question.scope, question.workspace_id, question.category, question.cost)
    if question.token or question.no_route or any(each is not None for each in for_callers):
        reason = "send an empty token, and no scope, workspace_id, category, cost or no_route."
        raise invalid("public_route", reason)
    rate_limit = _parse_field("rate_limit", parse_whole_number, question.rate_limit)
    return _PublicRequest(address, question.public_route[:_LONGEST_ROUTE_NAME], rate_limit)


def _request_of(
    question: Question, known: ScopeCatalogue
) -> VerdictRequest | _PublicRequest | Problem:
    address = None if question.ip is None else parse_address(question.ip)
    if address is None and question.ip is not None:
        return invalid("ip", "give an IPv4 or IPv6 address, or leave it out.")
    if question.scope is not None and len(question.scope) > 1000:
        return invalid("scope", "is far too long.")
    needs = _GUARDED
    try:
        if question.public_route is not None or question.rate_limit is not None:
            return _public_request_of(question, address)
        if (
            question.method is not None
            or question.category is not None
            or question.cost is not None
        ):
            category = question.category and question.category[:1000]  # the cache keeps it
            needs = _needs_of(question.method, category, question.cost)
    except Problem as problem:
        return problem.with_traceback(None)
    workspace_id = question.workspace_id and question.workspace_id.strip().lower()
    credential = trim(question.token).encode("utf-8", "replace")
    request = VerdictRequest(credential, Attempt(address), workspace_id, needs)
    if question.no_route:
        request.fault = partial(no_route, "No route rule admits this request.")
    elif question.scope is not None:
        request.add_scopes(question.scope, _parse_scope_field, known)
    return request


async def _judge_public(service: Service, request: _PublicRequest) -> Verdict:
    request.verdict = await judge_address(
        service, request.address, request.route_name, request.rate_limit
    )
    return request.verdict


async def _judge_all_public(
    service: Service, requests: Sequence[_PublicRequest], pacer: Pacer
) -> None:
    async with trio.open_nursery() as nursery:
        for count, request in enumerate(requests, 1):
            if service.workspaces.replies_are_final:
                await _judge_public(service, request)
            else:  # each waits for Redis, and those waits must not add up
                nursery.start_soon(_judge_public, service, request)
                if count % _TASKS_PER_PASS == 0:
                    await trio.lowlevel.checkpoint()
            await pacer.pace()


def _count_and_answer(
    service: Service, request: VerdictRequest | _PublicRequest, verdict: Verdict
) -> Answer:
    caller, problem = verdict.caller, verdict.refusal
    if type(request) is VerdictRequest:
        request.attempt.scopes = request.needs.scopes
        count_outcome(service, request.attempt, problem)
    if problem is not None:
        answer = refusal(problem)
    elif type(request) is _PublicRequest:
        answer = Answer(200, "anonymous")
    else:
        assert caller is not None
        answer = Answer(200, caller.type, caller.workspace_id, caller.scopes, caller.workspaces)
        describe_caller(answer, caller)
    if (status := verdict.limit_status) is not None:
        answer.limit, answer.remaining = status.limit, status.remaining
        answer.reset = status.reset_at
    return answer


def is_origin_listed(service: Service, origin: str, listed: tuple[str, ...]) -> bool:
    return origin in service.settings.frontend_origin or origin in listed


async def allows_origin(service: Service, origin: str, listed: tuple[str, ...] | None) -> bool:
    """`listed` is the CORS origins of the request's workspace, or None if that is unknown."""
    if is_origin_listed(service, origin, listed or ()):
        return True
    return listed is None and await service.origins.includes(origin)


async def answer_one(service: Service, question: Question) -> Answer:
    if isinstance(request := _request_of(question, service.scopes), Problem):
        return refusal(request)
    if isinstance(request, VerdictRequest):
        verdict = await judge(service, request)
    else:
        verdict = await _judge_public(service, request)
    answer = _count_and_answer(service, request, verdict)
    if question.origin is not None:
        answer.origin_allowed = await allows_origin(service, question.origin, verdict.cors_origins)
    return answer


async def answer_all(service: Service, questions: Sequence[Question | Problem]) -> list[Answer]:
    """Answer in order. A question that is invalid, or could not be decoded, fails alone."""
    requests: list[VerdictRequest | _PublicRequest | Problem] = []
    pacer = Pacer(BATCH_LANE)
    for item in questions:
        if pacer.is_due:
            await pacer.pace()
        requests.append(_request_of(item, service.scopes) if isinstance(item, Question) else item)
    valid = [request for request in requests if isinstance(request, VerdictRequest)]
    if len(valid) < len(requests):
        await _judge_all_public(
            service, [each for each in requests if type(each) is _PublicRequest], pacer
        )
    verdicts = iter(await judge_many(service, valid, pacer))
    answers: list[Answer] = []
    for question, request in zip(questions, requests, strict=True):
        if pacer.is_due:
            await pacer.pace()
        if isinstance(request, Problem):
            answers.append(refusal(request))
            continue
        verdict = request.verdict if type(request) is _PublicRequest else next(verdicts)
        assert verdict is not None
        answers.append(answer := _count_and_answer(service, request, verdict))
        if isinstance(question, Question) and (origin := question.origin) is not None:
            answer.origin_allowed = await allows_origin(service, origin, verdict.cors_origins)
    return answers
