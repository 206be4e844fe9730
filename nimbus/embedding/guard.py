"""The ASGI middleware that guards an application, with local or remote verdicts, on either loop."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from urllib.parse import quote

import msgspec

from nimbus.domain.access.route_patterns import Rule
from nimbus.domain.access.route_rules import find_match, no_route, read_path, require_match
from nimbus.domain.access.rule_tree import RuleTree
from nimbus.domain.addresses import Network
from nimbus.domain.errors import Problem, unavailable
from nimbus.domain.ids import is_id
from nimbus.domain.limits.plans import Demand, kind_of_method
from nimbus.embedding.identity import IDENTITY, Identity
from nimbus.embedding.quart_views import DecoratedViews, Requirement
from nimbus.flows.verdicts.gateway import Answer, Question
from nimbus.http.guard import cors
from nimbus.http.guard.request_head import RequestHead, with_dashes
from nimbus.http.routes.identity import identity_headers
from nimbus.http.wire.asgi import Application, Event, Headers, Receive, Scope, Send
from nimbus.http.wire.problems import limit_headers, render_problem

Ask = Callable[[Question], Awaitable[Answer]]
_Admitted = tuple[Identity | None, tuple[tuple[bytes, bytes], ...]]
"""A caller's identity, and the X-Auth-* headers that name it."""

_ANONYMOUS: _Admitted = None, ((b"x-auth-type", b"anonymous"),)


def _target(scope: Scope) -> str:
    path = (scope.get("raw_path") or quote(scope["path"]).encode()).partition(b"?")[0]
    return str((path + b"?" + scope.get("query_string", b"")).decode("latin-1"))


def _address_text(request: RequestHead) -> str | None:
    if request.address is None:
        return None
    if b"x-forwarded-for" in request.headers:
        return str(request.address)
    return str(request.scope["client"][0])  # what it was parsed from, as formatting it is slow


def _problem(answer: Answer) -> Problem:
    named = {"scope": answer.scope, "limit_name": answer.limit_name}
    members = {name: value for name, value in named.items() if value}
    return Problem(
        answer.status, answer.code or "", answer.detail or "", answer.retry_after, **members
    )


async def refuse(scope: Scope, send: Send, problem: Problem, more_headers: Headers) -> None:
    if scope["type"] == "websocket":
        await send({"type": "websocket.close", "code": 1008})
        return
    headers, body = render_problem(problem)
    headers += [(b"cache-control", b"no-store"), *more_headers]
    await send({"type": "http.response.start", "status": problem.status, "headers": headers})
    await send({"type": "http.response.body", "body": body})


class Guard:
    def __init__(
        self, application: Application, ask: Ask, rules: RuleTree, proxies: Sequence[Network]
    ) -> None:
        self._application = application
        self._ask = ask
        self._rules = rules
        self._proxies = proxies
        # Only FastAPI's `root_path` is a URL prefix. In Flask and Quart it is a folder.
        self._is_fastapi = hasattr(application, "root_path_in_servers")
        self.views = DecoratedViews(application, rules)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self._application(scope, receive, send)
            return
        request = RequestHead(scope, self._proxies)
        added: Headers = []
        try:
            request.refuse_repeated_headers()
            if scope.get("method") == "OPTIONS" and cors.is_preflight(request):
                allowed = await self._allows_origin(request, added)
                headers = cors.preflight_headers(request, allowed) + added
                await send({"type": "http.response.start", "status": 204, "headers": headers})
                await send({"type": "http.response.body", "body": b""})
                return
            admitted = await self._admit(request, added)
        except Problem as problem:
            await refuse(scope, send, problem, added)
            return

        async def send_with_limits(event: Event) -> None:
            if event["type"] == "http.response.start":
                # Browsers refuse a repeated Allow-Origin header, so the application's is dropped.
                ours = dict(added)
                ours[b"access-control-allow-origin"] = b""
                ours.pop(b"vary", None)
                own = [each for each in event.get("headers", ()) if each[0].lower() not in ours]
                event = {**event, "headers": own + added}
            await send(event)

        await self._application(_with_identity(scope, admitted), receive, send_with_limits)

    async def _judge(self, request: RequestHead, added: Headers, question: Question) -> Answer:
        if b"origin" in request.headers:
            question.origin = request.headers[b"origin"].decode("latin-1")
        answer = await self._ask(question)
        if answer.limit is not None:
            added += limit_headers(answer.limit, answer.remaining or 0, answer.reset or 0)
        if question.origin is not None:
            added += cors.cors_headers(request, bool(answer.origin_allowed))
        return answer

    async def _allows_origin(self, request: RequestHead, added: Headers) -> bool:
        """Whether CORS allows the origin. The question has no credential, so nothing is charged."""
        answer = await self._judge(request, added, Question(""))
        if answer.status >= 500:
            raise _problem(answer)
        return bool(answer.origin_allowed)

    def root_of(self, scope: Scope) -> str:
        """Return the path prefix that the application strips before it routes."""
        # FastAPI sets its own root only after we have run.
        root = str(getattr(self._application, "root_path", "") if self._is_fastapi else "")
        root = (root or scope.get("root_path", "")).rstrip("/")
        return root if scope["path"].startswith(root) else ""

    def _requirement(self, request: RequestHead) -> tuple[Rule | Requirement, str | None]:
        """Return the rule, or what a decorated view requires, and the URL's workspace id."""
        scope, root = request.scope, self.root_of(request.scope)
        method, target = scope.get("method", "GET"), _target(scope)
        request.refuse_method_override()
        path = scope["path"].removeprefix(root) or "/"
        if not path.startswith("/"):
            raise no_route("This path only begins like the application's root. Check it.")
        segments = read_path(target)[root.count("/") :]
        match = find_match(self._rules, method, segments)
        decorated = self.views.find(method, path) if scope["type"] == "http" else None
        if decorated is None:
            match = require_match(match)
            return match.rule, match.workspace_id
        if match is None:
            return decorated
        # Both a rule and a `requires` decorator apply, so the request needs the scopes of both.
        required, workspace_id = decorated
        if None not in (workspace_id, match.workspace_id) and workspace_id != match.workspace_id:
            return required, ""  # no workspace has this id, so the verdict is workspace_forbidden
        return required.over(match.rule), workspace_id or match.workspace_id

    async def _admit_to_public(self, request: RequestHead, added: Headers, rule: Rule) -> None:
        if rule.rate_limit is not None:
            ip = _address_text(request)
            question = Question("", ip=ip, public_route=rule.name, rate_limit=rule.rate_limit)
            if (answer := await self._judge(request, added, question)).status != 200:
                raise _problem(answer)
        elif b"origin" in request.headers:
            await self._judge(request, added, Question(""))

    async def _admit(self, request: RequestHead, added: Headers) -> _Admitted:
        ip = _address_text(request)
        question = Question(
            request.credential().decode("latin-1"), None, request.header_workspace(), ip
        )
        try:
            required, url_workspace = self._requirement(request)
        except Problem:
            question.no_route = True  # a valid credential is still charged for the request
            answer = await self._judge(request, added, question)
            if answer.status == 429:
                raise _problem(answer) from None
            raise
        if not isinstance(required, Rule):
            question.scope = " ".join(required.scopes)
        elif required.scope is not None:
            question.scope = required.scope
        else:
            await self._admit_to_public(request, added, required)
            return _ANONYMOUS
        # An older server refuses these fields, so each is left out where it would change nothing.
        method, question.category = request.scope.get("method", "GET")[:32], required.category
        if _method_matters(method, question.scope, question.category):
            question.method = method
        if required.cost != 1:
            question.cost = required.cost
        if url_workspace is not None:
            # The application reads the id as the URL has it, so it must not be normalized here.
            question.workspace_id = url_workspace if is_id(url_workspace) else ""
        answer = await self._judge(request, added, question)
        if answer.status != 200:
            raise _problem(answer)
        subject = answer.user_id or answer.key_id
        if not (answer.type and subject and answer.workspace_id and answer.scopes is not None):
            raise unavailable()
        admitted = _admitted_as(
            answer.type, subject, answer.workspace_id, answer.scopes, answer.email, answer.plan
        )
        if answer.workspace_metadata is None and answer.key_metadata is None:
            return admitted
        return _with_metadata(admitted[0], answer), admitted[1]


@lru_cache(maxsize=1024)
def _method_matters(method: str, scopes: str, category: str | None) -> bool:
    """Whether Nimbus would put the request in other categories if it did not know the method."""
    known, unknown = (
        {*Demand(kind, category).categories(scopes.split())}
        for kind in (kind_of_method(method), None)
    )
    return known != unknown


def _with_metadata(identity: Identity, answer: Answer) -> Identity:
    """Copy the metadata, since an embedded Nimbus answers with the objects that its actor holds."""
    encoded = msgspec.json.encode((answer.workspace_metadata, answer.key_metadata))
    of_workspace, of_key = msgspec.json.decode(encoded)
    return replace(identity, workspace_metadata=of_workspace, key_metadata=of_key)


@lru_cache(maxsize=1024)  # this only saves building the objects: each verdict gives the arguments
def _admitted_as(
    kind: str,
    subject: str,
    workspace_id: str,
    scopes: tuple[str, ...],
    email: str | None,
    plan: str | None,
) -> tuple[Identity, tuple[tuple[bytes, bytes], ...]]:
    headers = identity_headers(kind, subject, workspace_id, scopes)
    return Identity(kind, subject, workspace_id, scopes, email, plan), tuple(headers)


def _with_identity(scope: Scope, admitted: _Admitted) -> Scope:
    """Add the identity and its X-Auth-* headers, as a proxy would, and drop the client's own."""
    identity, ours = admitted
    headers = [
        each
        for each in scope["headers"]
        if each[0][:1] != b"x" or not with_dashes(each[0]).startswith(b"x-auth-")
    ]
    headers += ours
    return {**scope, "headers": headers, IDENTITY: identity}
