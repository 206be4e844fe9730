"""Answers `auth/verify/` with no task and no ASGI call, which would cost more than the verdict.

The connection offers each request's head to `take`. That reads it with the middleware's own
functions, and posts the verdict's message to the workspace's mailbox. The actor decides as always,
and its reply calls back to write the answer.

Whatever is unusual is declined before anything is charged or counted, and the middleware serves it:
a faulty request, a preflight, a repeated header, or a JWT whose signature is not yet checked. A
refusal has been charged, so it is not judged again. It goes to the connection's task, where the
middleware logs it, holds it back if need be, and renders it.
"""

import logging
from functools import partial
from random import getrandbits
from time import perf_counter

from nimbus.domain.access.callers import Caller, Verdict
from nimbus.domain.errors import Problem
from nimbus.flows.service.service import Service
from nimbus.flows.verdicts.judging import VerdictCall, verdict_steps
from nimbus.http.guard import cors
from nimbus.http.guard.access import PUBLIC
from nimbus.http.guard.admission import apply_verdict, verdict_request
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.request_head import ParsedHead, RequestHead, normal_path
from nimbus.http.guard.routing import Route
from nimbus.http.listeners.asgi_request import scope_of_target
from nimbus.http.listeners.connection import HttpConnection
from nimbus.http.listeners.request_reader import Head
from nimbus.http.listeners.response_writer import header_lines
from nimbus.http.middleware import WorkspaceSecurityMiddleware
from nimbus.http.routes.forward_auth import access_of_proxied
from nimbus.http.routes.identity import verify_answer
from nimbus.http.wire import asgi
from nimbus.http.wire.asgi import Receive, Scope, Send

log = logging.getLogger("nimbus.http")

_PREFIX = b"/api/v1/auth/verify"
_MOST_TARGETS = 512
_LONGEST_CACHED_TARGET = 256
_MOST_RENDERED_BYTES = 16 * 1024 * 1024
_USUAL = b"%bx-request-id: %b\r\ncache-control: no-store\r\nx-content-type-options: nosniff\r\n"
_WITH_LIMITS = (
    _USUAL + b"x-ratelimit-limit: %d\r\nx-ratelimit-remaining: %d\r\nx-ratelimit-reset: %d\r\n"
)


class _RenderedCallers:
    """Caches the part of an answer that follows from the caller alone. It is never a verdict.

    An entry serves only a caller equal to the one that it was made from, so it cannot be stale.
    """

    def __init__(self) -> None:
        self._entries: dict[str | None, tuple[Caller | None, bytes | None, bytes, bytes]] = {}
        self._size = 0

    def get(self, caller: Caller | None, accept: bytes | None) -> tuple[bytes, bytes]:
        """Return the header lines and the body."""
        if accept is not None and accept.lower().find(b"msgpack") < 0:
            accept = None
        credential_id = None if caller is None else caller.credential_id
        entry = self._entries.get(credential_id)
        if entry is None or entry[1] != accept or (entry[0] is not caller and entry[0] != caller):
            headers, body = verify_answer(caller, accept)
            if self._size > _MOST_RENDERED_BYTES:
                self._entries, self._size = {}, 0
            entry = self._entries[credential_id] = caller, accept, header_lines(headers), body
            self._size += len(entry[2]) + len(body)
        return entry[2], entry[3]


class _DirectCall(VerdictCall):
    verdicts: "DirectVerdicts"
    connection: HttpConnection
    head: RequestHead
    route: Route

    def on_verdict(self, verdict: Verdict) -> None:
        try:
            self.verdicts.finish(self, verdict)
        except Exception:
            log.exception("a request failed")
            self.verdicts.refuse(self, Verdict(None, asgi.internal_error()))


class DirectVerdicts:
    def __init__(self, service: Service, middleware: WorkspaceSecurityMiddleware) -> None:
        self._service = service
        self._middleware = middleware
        self._steps = service.part(verdict_steps)
        self._proxies = service.settings.trusted_proxy
        self._targets: dict[tuple[bytes, bytes], tuple[Route, Scope]] = {}
        self._rendered = _RenderedCallers()

    def _find(self, method: bytes, target: bytes) -> tuple[Route, Scope] | None:
        if not target.startswith(_PREFIX) or method == b"OPTIONS":
            return None
        scope = scope_of_target(method, target)
        route, _ = self._middleware.router.find(scope["method"], normal_path(scope["path"]))
        if route is None or route.convention is None:
            return None
        if "<" not in route.path and len(target) <= _LONGEST_CACHED_TARGET:
            if len(self._targets) >= _MOST_TARGETS:
                self._targets.clear()
            self._targets[method, target] = route, scope
        return route, scope

    def take(self, head: Head, connection: HttpConnection) -> bool:
        found = self._targets.get((head.method, head.target)) or self._find(
            head.method, head.target
        )
        if found is None or head.with_repeats or log.isEnabledFor(10):
            return False
        route, scope = found
        service, convention = self._service, route.convention
        assert convention is not None
        request_head = ParsedHead(scope, head.by_name, connection.address, self._proxies)
        access, workspace_id = route.access, None
        request_id = b"req_%016x" % getrandbits(64)
        if convention.is_from_proxy(request_head):
            try:
                if proxied := convention.read(request_head):
                    access, workspace_id = access_of_proxied(service, request_head, proxied)
            except Problem:
                return False
            if access is None:
                return False
            if access is PUBLIC:
                if b"origin" in head.by_name:
                    return False
                lines, body = self._rendered.get(None, head.by_name.get(b"accept"))
                connection.answer(_USUAL % (lines, request_id), body)
                return True
        began, credential = perf_counter(), request_head.credential()
        request = verdict_request(
            request_head, access, credential, workspace_id, request_id, service.scopes
        )
        if (step := self._steps.begin(request)) is None:
            return False
        call = _DirectCall(
            None, None, service, self._steps, request, began, self, connection, request_head, route
        )
        call.advance(step)
        return True

    def finish(self, call: _DirectCall, verdict: Verdict) -> None:
        service, attempt, refusal = self._service, call.request.attempt, verdict.refusal
        attempt.scopes = call.request.needs.scopes
        service.database.metrics.count_verdict(refusal)
        service.usage_counts.count(attempt, refusal, service.clock())
        if refusal is not None:
            self.refuse(call, verdict)
            return
        headers, limits = call.head.headers, verdict.limit_status
        assert limits is not None
        lines, body = self._rendered.get(verdict.caller, headers.get(b"accept"))
        lines = _WITH_LIMITS % (
            lines,
            attempt.request_id,
            limits.limit,
            limits.remaining,
            limits.reset_at,
        )
        if b"origin" in headers:
            origin = headers[b"origin"].decode("latin-1")
            allowed = origin in service.settings.frontend_origin or origin in verdict.cors_origins
            lines += header_lines(cors.cors_headers(call.head, allowed))
        call.connection.answer(lines, body)

    def refuse(self, call: _DirectCall, verdict: Verdict) -> None:
        call.connection.hand_over(partial(self._send_refusal, call, verdict))

    async def _send_refusal(
        self, call: _DirectCall, verdict: Verdict, scope: Scope, _: Receive, send: Send
    ) -> None:
        exchange = Exchange(self._service, scope)
        exchange.request_id = call.request.attempt.request_id
        exchange.route_path = call.route.path
        exchange.from_proxy = call.route.convention.is_from_proxy(exchange)
        try:
            apply_verdict(exchange, verdict)
        except Problem as problem:
            await self._middleware._refuse(exchange, problem, send)
