"""Answers `auth/verify/` with no task and no ASGI call, which would cost more than the verdict.

The connection offers each request's head to `take`. That reads it with the middleware's own
functions, and posts the verdict's message to the workspace's mailbox. The actor decides as always,
and its reply calls back to write the answer.

Whatever is unusual is declined before anything is charged or counted, and the middleware serves it:
a faulty request, a preflight, a repeated header, a long URL or a limit by address. A refusal may
have been charged, so it is not judged again. It goes to the connection's task, where the middleware
logs it, holds it back if need be, and renders it.

A verdict that must wait is driven by the connection's task, still with no ASGI call. That is one on
a JWT whose signature is not yet checked, and each in a cluster, which asks PostgreSQL and Redis.
"""

from functools import partial
from logging import DEBUG
from time import perf_counter

from msgspec import Struct

from nimbus.domain.access.callers import Verdict
from nimbus.domain.errors import Problem
from nimbus.flows.service.service import Service
from nimbus.flows.verdicts.gateway import is_origin_listed
from nimbus.flows.verdicts.judging import VerdictCall, count_outcome, judge, verdict_steps
from nimbus.http.guard import cors
from nimbus.http.guard.access import PUBLIC, Access
from nimbus.http.guard.admission import apply_verdict, verdict_request
from nimbus.http.guard.exchange import Exchange, new_request_id
from nimbus.http.guard.forward_auth_headers import Convention
from nimbus.http.guard.request_head import ClientAddresses, ParsedHead, normal_path
from nimbus.http.listeners.asgi_request import scope_of_target
from nimbus.http.listeners.connection import HttpConnection
from nimbus.http.listeners.request_reader import Head
from nimbus.http.listeners.response_writer import header_lines
from nimbus.http.middleware import LONG_URL, WorkspaceSecurityMiddleware, log
from nimbus.http.rendered_callers import RenderedCallers
from nimbus.http.routes.forward_auth import access_of_proxied
from nimbus.http.wire.asgi import Receive, Scope, Send

_PREFIX = b"/api/v1/auth/verify"
_MOST_TARGETS, _LONGEST_CACHED_TARGET = 512, 256
_LINES = b"%bx-request-id: %b\r\n"
_LINES_WITH_LIMITS = (
    _LINES + b"x-ratelimit-limit: %d\r\nx-ratelimit-remaining: %d\r\nx-ratelimit-reset: %d\r\n"
)


class _Target(Struct):
    """What follows from the method and URL of a request to one of the `verify` routes."""

    route_path: str
    access: Access
    convention: Convention
    scope: Scope


class _DirectCall(VerdictCall):
    shortcut: "DirectVerdicts"
    connection: HttpConnection
    head: ParsedHead
    target: _Target
    request_id: bytes

    async def judge_in_task(self) -> None:
        self.on_verdict(await judge(self.service, self.request))

    def on_verdict(self, verdict: Verdict) -> None:
        service, attempt, refusal = self.service, self.request.attempt, verdict.refusal
        attempt.scopes = self.request.needs.scopes
        count_outcome(service, attempt, refusal)
        if refusal is not None:
            self.connection.hand_over(partial(self._refuse, verdict))
            return
        caller, limits, headers = verdict.caller, verdict.limit_status, self.head.headers
        assert caller is not None
        assert limits is not None
        rendered = self.shortcut.rendered.get(caller, headers.get(b"accept"))
        lines = _LINES_WITH_LIMITS % (
            rendered.lines,
            self.request_id,
            limits.limit,
            limits.remaining,
            limits.reset_at,
        )
        if b"origin" in headers:
            origin = headers[b"origin"].decode("latin-1")
            allowed = is_origin_listed(service, origin, verdict.cors_origins or ())
            lines += header_lines(cors.cors_headers(self.head, allowed))
        self.connection.answer(lines, rendered.body)

    async def _refuse(self, verdict: Verdict, scope: Scope, _: Receive, send: Send) -> None:
        exchange = Exchange(self.service, scope)
        exchange.request_id, exchange.route_path = self.request_id, self.target.route_path
        exchange.from_proxy = self.target.convention.is_from_proxy(exchange)
        try:
            apply_verdict(exchange, verdict)
        except Problem as problem:
            await self.shortcut.middleware.refuse(exchange, problem, send)


class DirectVerdicts:
    def __init__(self, service: Service, middleware: WorkspaceSecurityMiddleware) -> None:
        self.middleware = middleware
        self.rendered = RenderedCallers()
        self._service = service
        self._steps = service.part(verdict_steps)
        self._clients = ClientAddresses(service.settings.trusted_proxy)
        self._targets: dict[tuple[bytes, bytes], _Target] = {}

    def _find_target(self, head: Head) -> _Target | None:
        if not head.target.startswith(_PREFIX) or head.method == b"OPTIONS":
            return None
        if len(head.target) > LONG_URL:
            return None
        scope = scope_of_target(head.method, head.target)
        route, _ = self.middleware.router.find(scope["method"], normal_path(scope["path"]))
        if route is None or route.convention is None:
            return None
        target = _Target(route.path, route.access, route.convention, scope)
        # Envoy's URLs are all different, and its convention takes the query out of the scope.
        if "<" not in route.path and len(head.target) <= _LONGEST_CACHED_TARGET:
            if len(self._targets) >= _MOST_TARGETS:
                self._targets.clear()
            self._targets[head.method, head.target] = target
        return target

    def take(self, parsed: Head, connection: HttpConnection) -> bool:
        """Start the verdict on a request with no body, or return False to decline the request."""
        target = self._targets.get((parsed.method, parsed.target)) or self._find_target(parsed)
        if target is None or parsed.with_repeats or log.isEnabledFor(DEBUG):
            return False
        service, request_id = self._service, new_request_id()
        headers, client = parsed.by_name, connection.address
        if b"x-forwarded-for" in headers and service.settings.trusted_proxy:
            client = self._clients[connection.host, headers[b"x-forwarded-for"]]
        head = ParsedHead(target.scope, headers, client)
        access: Access | None = target.access
        workspace_id = None
        try:
            if target.convention.is_from_proxy(head) and (proxied := target.convention.read(head)):
                if len(proxied.target) > LONG_URL:
                    return False
                access, workspace_id = access_of_proxied(service, head, proxied)
        except Problem:
            return False
        if access is None or access.address_limit is not None:
            return False
        if access is PUBLIC:
            if b"origin" in head.headers:  # with no workspace, the database knows who allows it
                return False
            rendered = self.rendered.get(None, head.headers.get(b"accept"))
            connection.answer(_LINES % (rendered.lines, request_id), rendered.body)
            return True
        began, steps, known = perf_counter(), self._steps, service.scopes
        request = verdict_request(head, access, head.credential(), workspace_id, request_id, known)
        call = _DirectCall(
            None, None, service, steps, request, began, self, connection, head, target, request_id
        )
        if not service.workspaces.replies_are_final or (step := steps.begin(request)) is None:
            connection.run_in_task(call.judge_in_task)
        else:
            call.advance(step)
        return True
