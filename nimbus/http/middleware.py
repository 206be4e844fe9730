"""Stands before every route: resolves the workspace, gets the verdict, and frames the answer."""

import logging
from collections.abc import Hashable, Mapping
from contextlib import suppress

import trio

from nimbus.domain import errors
from nimbus.domain.addresses import neighbourhood
from nimbus.domain.callers import operator_in
from nimbus.domain.errors import Problem
from nimbus.fairness import Turnstile
from nimbus.flows.service import Service
from nimbus.flows.verdicts import is_operator_token, judge
from nimbus.http import asgi, cors
from nimbus.http.access import ANY_CREDENTIAL, Access
from nimbus.http.asgi import Application, Event, Headers, Receive, Scope, Send
from nimbus.http.exchange import Exchange
from nimbus.http.problems import render_problem
from nimbus.http.refusals import RefusalCounts, hold_back
from nimbus.http.routing import Route, Router
from nimbus.logs import fields

log = logging.getLogger("nimbus.http")

EXCHANGE = "nimbus.exchange"
"""Where the application behind the middleware finds the exchange in its scope."""


def _normal_path(path: str) -> str:
    if not path.startswith("/"):  # RFC 9112, 3.2.2: the target may be a whole URL
        path = "/" + path.partition("://")[2].partition("/")[2]
    return path if path.endswith("/") else path + "/"


def _lane(exchange: Exchange, access: Access) -> Hashable:
    if access.who == "anyone":
        return neighbourhood(exchange.address)
    return exchange.caller.credential_id if access.urgent else exchange.caller.lane


async def _no_more_input() -> Event:
    """The body is on the exchange, and a client that hangs up cancels nothing."""
    await trio.sleep_forever()


class WorkspaceSecurityMiddleware:
    """Plain ASGI. It answers refusals, preflights and inline routes without the application."""

    def __init__(self, application: Application, service: Service, router: Router) -> None:
        self.router = router
        self._application = application
        self._service = service
        self._refusals = RefusalCounts()
        self._turnstile = Turnstile(waiting_per_lane=1024)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            if scope["type"] == "websocket":
                await send({"type": "websocket.close"})
            return
        exchange = Exchange(self._service, scope)
        try:
            await self._serve(exchange, receive, send)
        except Problem as problem:
            await self._refuse(exchange, problem, send)
        except Exception:
            if exchange.answer_begun:
                raise
            log.exception("a request failed", extra=fields(request_id=exchange.request_id.decode()))
            await self._refuse(exchange, asgi.internal_error(), send)

    async def _serve(self, exchange: Exchange, receive: Receive, send: Send) -> None:
        scope = exchange.scope
        method, path = scope["method"], _normal_path(scope["path"])
        exchange.refuse_repeated_headers()
        if method == "OPTIONS" and cors.is_preflight(exchange):
            await self._answer(exchange, send, 204, await cors.preflight_headers(exchange), b"")
            return
        route, ids = self.router.find(method, path)
        if route is None:
            await self._charge_if_valid(exchange)
            raise self.router.explain_miss(method, path)
        exchange.route_path = route.path
        await self._admit(exchange, route.access, ids)
        if route.inline:
            headers, body = route.handler(exchange)
            await self._answer(exchange, send, route.status, headers, body)
            if log.isEnabledFor(logging.DEBUG):
                _log(exchange, logging.DEBUG, route.status)
            return
        await exchange.read_body(receive)
        await self._turnstile.pass_through(_lane(exchange, route.access))
        if exchange.over_limit is None:
            await self._call_application(exchange, route, path, send)
        else:
            # Nothing else bounds these, and they must not fill the mailbox.
            async with self._service.one_at_a_time.turn(exchange.caller.credential_id):
                await self._call_application(exchange, route, path, send)

    async def _admit(self, exchange: Exchange, access: Access, ids: Mapping[str, str]) -> None:
        if access.who == "anyone":
            return
        credential = exchange.credential()
        if access.who == "operator":
            if not is_operator_token(self._service, credential):
                raise errors.token_invalid()
            exchange.caller = operator_in(ids.get("workspace_id", ""))
            return
        workspace_id = None
        if access.who != "session":
            workspace_id = ids.get("workspace_id") or exchange.header_workspace()
        verdict = await judge(
            self._service, credential, exchange.address, workspace_id, access.urgent
        )
        exchange.quota, exchange.cors_origins = verdict.quota, verdict.cors_origins
        if verdict.caller is None:
            assert verdict.refusal is not None
            raise verdict.refusal
        exchange.over_limit = verdict.refusal
        exchange.caller = verdict.caller
        access.check(verdict.caller)

    async def _charge_if_valid(self, exchange: Exchange) -> None:
        """A request for no route still counts against a valid credential."""
        try:
            await self._admit(exchange, ANY_CREDENTIAL, {})
        except Problem as problem:
            if problem.status == 429:
                raise

    async def _call_application(
        self, exchange: Exchange, route: Route, path: str, send: Send
    ) -> None:
        async def send_framed(event: Event) -> None:
            if exchange.problem is None:
                if event["type"] == "http.response.start":
                    await self._answer(exchange, send, event["status"], list(event["headers"]))
                else:
                    await send(event)

        # The routes read headers and the query on the exchange, so Quart cannot trip over them.
        seen = {"path": path, "headers": [(b"host", b"nimbus")], "query_string": b""}
        await self._application(
            {**exchange.scope, **seen, EXCHANGE: exchange}, _no_more_input, send_framed
        )
        if exchange.problem is not None:
            raise exchange.problem
        _log(exchange, logging.INFO, route.status)

    async def _answer(
        self,
        exchange: Exchange,
        send: Send,
        status: int,
        headers: Headers,
        body: bytes | None = None,
    ) -> None:
        """With no body, this only begins the answer."""
        headers += (
            (b"x-request-id", exchange.request_id),
            (b"cache-control", b"no-store"),
            (b"x-content-type-options", b"nosniff"),
        )
        if (quota := exchange.quota) is not None:
            headers += (
                (b"x-ratelimit-limit", b"%d" % quota.limit),
                (b"x-ratelimit-remaining", b"%d" % quota.remaining),
                (b"x-ratelimit-reset", b"%d" % quota.reset_at),
            )
        if b"origin" in exchange.headers:
            headers += await cors.cors_headers(exchange)
        exchange.answer_begun = True
        await send({"type": "http.response.start", "status": status, "headers": headers})
        if body is not None:
            await send({"type": "http.response.body", "body": body})

    async def _refuse(self, exchange: Exchange, problem: Problem, send: Send) -> None:
        # Its frames refer back to it, and such a cycle would wait for the garbage collector.
        problem.__traceback__ = problem.__context__ = None
        if exchange.over_limit is not None and problem.status < 500:
            # Only a revocation that succeeds is let off the limit.
            problem = exchange.over_limit
        may_hold = problem.status in (401, 429)
        client = exchange.credential() if exchange.quota else neighbourhood(exchange.address)
        if not self._refusals.is_repeated((client, may_hold)):
            with suppress(Problem):  # a log line costs several verdicts
                await self._turnstile.pass_through(("refused", neighbourhood(exchange.address)))
                _log(exchange, logging.INFO, problem.status, problem.code)
        elif may_hold and asgi.PIPELINED not in exchange.scope:
            await hold_back()
        await self._answer(exchange, send, problem.status, *render_problem(problem))


def _log(exchange: Exchange, level: int, status: int, code: str | None = None) -> None:
    """The route's pattern stands for the path, where a confused client may have put a secret."""
    if log.isEnabledFor(level):
        author = exchange.author
        line = fields(
            method=exchange.scope["method"][:16],
            route=exchange.route_path,
            status=status,
            code=code,
            request_id=author.request_id,
            ip=author.ip,
            subject=author.caller and author.caller.subject,
            workspace_id=author.caller.workspace_id[:40] or None if author.caller else None,
        )
        log.log(level, "request", extra=line)
