"""Verdicts as plain data, for the batch route, embedding applications and `RemoteMiddleware`.

The OpenAPI document publishes the names of these structs, so generated clients use them.
"""

from collections.abc import Sequence
from functools import partial

import trio
from msgspec import Struct

from nimbus.domain.access.callers import Caller, Verdict
from nimbus.domain.access.needs import Needs
from nimbus.domain.access.route_rules import no_route
from nimbus.domain.addresses import parse_address
from nimbus.domain.audit.usage_counts import Attempt
from nimbus.domain.errors import Problem, invalid
from nimbus.domain.limits.plans import Demand
from nimbus.domain.scopes import ScopeCatalogue, Scopes, parse_scopes
from nimbus.domain.text import trim
from nimbus.flows.service.service import Service
from nimbus.flows.verdicts.judging import count_outcome, judge, judge_many
from nimbus.flows.verdicts.steps import VerdictRequest

_ITEMS_PER_TURN = 100
_GUARDED = Needs(demand=Demand())


class Question(Struct, forbid_unknown_fields=True, omit_defaults=True, gc=False):
    """A request to be judged."""

    token: str
    scope: str | None = None
    workspace_id: str | None = None
    ip: str | None = None
    origin: str | None = None
    no_route: bool = False  # no rule matched, but a valid credential is still charged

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


def name_subject(identity: Answer | Identity, caller: Caller) -> None:
    if caller.session is None:
        identity.key_id = caller.credential_id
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
    )


def _parse_scope_field(scope: str) -> Scopes:
    try:
        return parse_scopes(scope)
    except ValueError as error:
        raise invalid("scope", str(error)) from None


def _request_of(question: Question, known: ScopeCatalogue) -> VerdictRequest | Problem:
    address = None if question.ip is None else parse_address(question.ip)
    if address is None and question.ip is not None:
        return invalid("ip", "give an IPv4 or IPv6 address, or leave it out.")
    if question.scope is not None and len(question.scope) > 1000:
        return invalid("scope", "is far too long.")
    workspace_id = question.workspace_id and question.workspace_id.strip().lower()
    credential = trim(question.token).encode("utf-8", "replace")
    request = VerdictRequest(credential, Attempt(address), workspace_id, _GUARDED)
    if question.no_route:
        request.fault = partial(no_route, "No route rule admits this request.")
    elif question.scope is not None:
        request.add_scopes(question.scope, _parse_scope_field, known)
    return request


def _count_and_answer(service: Service, request: VerdictRequest, verdict: Verdict) -> Answer:
    caller, problem = verdict.caller, verdict.refusal
    request.attempt.scopes = request.needs.scopes
    count_outcome(service, request.attempt, problem)
    if problem is not None:
        answer = refusal(problem)
    else:
        assert caller is not None
        answer = Answer(200, caller.type, caller.workspace_id, caller.scopes, caller.workspaces)
        name_subject(answer, caller)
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
    verdict = await judge(service, request)
    answer = _count_and_answer(service, request, verdict)
    if question.origin is not None:
        answer.origin_allowed = await allows_origin(service, question.origin, verdict.cors_origins)
    return answer


async def answer_all(service: Service, questions: Sequence[Question | Problem]) -> list[Answer]:
    """Answer in order. A question that is invalid, or could not be decoded, fails alone."""
    requests: list[VerdictRequest | Problem] = []
    for item in questions:
        if requests and len(requests) % _ITEMS_PER_TURN == 0:
            await trio.lowlevel.checkpoint()
        requests.append(_request_of(item, service.scopes) if isinstance(item, Question) else item)
    valid = [request for request in requests if isinstance(request, VerdictRequest)]
    verdicts = iter(await judge_many(service, valid))
    answers: list[Answer] = []
    for question, request in zip(questions, requests, strict=True):
        if answers and len(answers) % _ITEMS_PER_TURN == 0:
            await trio.lowlevel.checkpoint()
        if isinstance(request, Problem):
            answers.append(refusal(request))
            continue
        answers.append(answer := _count_and_answer(service, request, verdict := next(verdicts)))
        if isinstance(question, Question) and (origin := question.origin) is not None:
            answer.origin_allowed = await allows_origin(service, origin, verdict.cors_origins)
    return answers
