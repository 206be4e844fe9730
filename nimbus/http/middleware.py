"""The middleware before every route: finds the route, gets the verdict, adds the usual headers."""

import json
import logging
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from weakref import WeakValueDictionary

import trio

from nimbus.domain.access.callers import Caller
from nimbus.domain.addresses import address_group
from nimbus.domain.audit.usage_counts import REFUSING_STATUSES
from nimbus.domain.errors import Problem, overloaded
from nimbus.domain.limits.plans import ADDRESS_LIMIT
from nimbus.flows.service.service import Service
from nimbus.flows.verdicts.judging import verdict_steps
from nimbus.http.console.base.error_pages import refusal_page
from nimbus.http.guard import cors
from nimbus.http.guard.access import Access
from nimbus.http.guard.admission import admit, charge_if_valid, count_request
from nimbus.http.guard.byte_budgets import BUILDING_BYTES, KIB, MIB, ByteBudgets, Claim
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.held_refusals import RefusalCounts, delay_refusal
from nimbus.http.guard.login_line import LoginLine
from nimbus.http.guard.request_head import normal_path
from nimbus.http.guard.routing import Route, Router
from nimbus.http.routes.forward_auth import judge_proxied
from nimbus.http.wire import asgi
from nimbus.http.wire.asgi import Application, Event, Headers, Receive, Scope, Send
from nimbus.http.wire.problems import limit_headers, render_problem
from nimbus.logs import fields
from nimbus.scheduling.fairness import FairGate, Turnstile
from nimbus.scheduling.trickle import Trickle

log = logging.getLogger("nimbus.http")

ADMITTED = "nimbus.admitted"
"""The scope key under which the application finds the exchange, its route and its path's ids."""
USUAL_HEADERS = ((b"cache-control", b"no-store"), (b"x-content-type-options", b"nosniff"))

LONG_URL = 1024
"""Reading a longer URL can take milliseconds, so its request waits at a turnstile first."""

_STREAM_BYTES = 2 * MIB  # one piece of an export, as rows, as records and encoded
_SMALL_ANSWER_BYTES = 32 * KIB
_BUILDING_WAIT_SECONDS = 10


def _is_admin_managing(exchange: Exchange, access: Access) -> bool:
    caller = exchange.caller
    return access.needs.for_management and caller.type == "user" and caller.is_admin


def _body_may_be_missing(exchange: Exchange) -> bool:
    """A proxy may pass on the client's Content-Length without the body.

    Skipping that many bytes would cut into its next request, and the rest would be judged instead.
    """
    return exchange.declares_body() and exchange.scope["http_version"] != "2"


async def _no_more_input() -> Event:
    """The application's `receive`, which has nothing to give: the middleware has read the body."""
    await trio.sleep_forever()


class WorkspaceSecurityMiddleware:
    """Plain ASGI. It answers refusals, preflights and inline routes without the application."""

    def __init__(self, application: Application, service: Service, router: Router) -> None:
        self.router = router
        self._application = application
        self._service = service
        self._budgets = service.part(ByteBudgets)
        self._building = FairGate(32, waiting_per_lane=1024, most_lanes=100_000, slots_per_lane=2)
        self._refusals = RefusalCounts()
        self._held_refusals = Trickle(per_pass=12)
        self._turnstile = Turnstile(waiting_per_lane=1024)
        # Apart, or each of a flood's addresses would get as many turns as a whole workspace.
        self._by_address = Turnstile(waiting_per_lane=1024)
        self._urgent_gates = WeakValueDictionary[str, FairGate]()
        self._login_line = LoginLine(service)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            if scope["type"] == "websocket":
                await send({"type": "websocket.close"})
            else:  # stock Hypercorn fails if the application leaves its lifespan unanswered
                for stage in ("startup", "shutdown"):
                    await receive()
                    await send({"type": f"lifespan.{stage}.complete"})
            return
        exchange = Exchange(self._service, scope)
        try:
            await self._serve(exchange, receive, send)
        except Problem as problem:
            # A stream that is refused midway is left unfinished, so the port breaks it off.
            if not exchange.answer_begun:
                await self.refuse(exchange, problem, send)
        except Exception:
            if exchange.answer_begun:
                raise
            log.exception("a request failed", extra=fields(request_id=exchange.request_id.decode()))
            await self.refuse(exchange, asgi.internal_error(), send)
        except trio.Cancelled:
            count_request(exchange, None)
            raise
        finally:
            if exchange.claim is not None:
                exchange.claim.release()

    def _open_claim(self, exchange: Exchange, access: Access) -> Claim:
        """Call this only once the request is admitted: a refused one can name any workspace."""
        if access.who == "anyone":
            exchange.claim = self._budgets.for_address(exchange.address)
        elif access.who == "gateway":
            exchange.claim = self._budgets.for_gateway()
        elif access.who == "metrics":
            exchange.claim = self._budgets.for_workspace(access.who)
        elif _is_admin_managing(exchange, access):
            exchange.claim = self._budgets.for_admin(exchange.caller.lane)
        else:
            exchange.claim = self._budgets.for_workspace(exchange.caller.lane)
        return exchange.claim

    async def _serve(self, exchange: Exchange, receive: Receive, send: Send) -> None:
        scope = exchange.scope
        method, path = scope["method"], normal_path(scope["path"])
        if len(path) + len(scope["query_string"]) > LONG_URL:
            # A refusal from here cannot know yet whether a proxy asked.
            exchange.closes_connection = _body_may_be_missing(exchange)
            await self._wait_with_long_url(exchange)
            exchange.closes_connection = False
        route, ids = self.router.find(method, path)
        convention = route.convention if route else None
        if convention:
            exchange.from_proxy = convention.is_from_proxy(exchange)
        # A proxy that appends an odd target, such as "*", to its verdict URL misses the route.
        if convention or (route is None and "/auth/verify" in path):
            exchange.closes_connection = _body_may_be_missing(exchange)
        exchange.refuse_repeated_headers()
        # A proxy would take a preflight's 204 for a verdict.
        if method == "OPTIONS" and not exchange.from_proxy and cors.is_preflight(exchange):
            headers = cors.preflight_headers(exchange, await cors.is_allowed(exchange))
            await self._answer(exchange, send, 204, headers, b"")
            return
        if route is None:
            exchange.on_page = path.startswith("/console/")
            await charge_if_valid(exchange)
            raise self.router.explain_miss(path)
        exchange.route_path = route.path
        if route.inline:
            if convention and exchange.from_proxy and (proxied := convention.read(exchange)):
                if len(proxied.target) > LONG_URL:
                    await self._wait_with_long_url(exchange)
                headers, body = await judge_proxied(exchange, proxied)
            else:
                await admit(exchange, route.access)
                claim = self._open_claim(exchange, route.access)
                if route.method == "GET":
                    headers, body = route.handler(exchange)
                else:
                    await exchange.read_body(receive, route.access, claim)
                    headers, body = await route.handler(exchange)
            count_request(exchange, None)
            await self._answer(exchange, send, route.status, headers, body)
            if log.isEnabledFor(logging.DEBUG):
                _log(exchange, logging.DEBUG, route.status)
            return
        exchange.on_page = route.access.page
        await admit(exchange, route.access, ids.get("workspace_id"))
        claim = self._open_claim(exchange, route.access)
        await exchange.read_body(receive, route.access, claim)
        if route.access.hashes:
            await self._call_in_login_line(exchange, route, ids, send)
        elif route.may_answer_much:
            await self._call_for_large_answer(exchange, route, ids, send)
        elif exchange.over_limit is None:
            await self._call_application(exchange, route, ids, send)
        else:
            # Revocations over the rate limit have no other bound, and must not fill the mailbox.
            caller = exchange.caller
            async with self._service.one_at_a_time(caller.home_id, caller.credential_id):
                await self._call_application(exchange, route, ids, send)

    async def _call_in_login_line(
        self, exchange: Exchange, route: Route, ids: Mapping[str, str], send: Send
    ) -> None:
        """Make logins wait outside Quart, whose many objects would slow garbage collection."""
        answer: list[Event] = []

        async def keep(event: Event) -> None:
            answer.append(event)

        async with self._login_line.turn(exchange):
            await self._call_application(exchange, route, ids, keep)
        for event in answer:  # only now, or a client that does not read would hold up the line
            await self._claim_of(exchange).send(send, event)

    async def _call_for_large_answer(
        self, exchange: Exchange, route: Route, ids: Mapping[str, str], send: Send
    ) -> None:
        """Build two at a time for a workspace, since an answer's size is known only afterwards."""
        lane = exchange.caller.lane, _is_admin_managing(exchange, route.access)
        claim, is_building = self._claim_of(exchange), False

        def end_turn() -> None:
            nonlocal is_building
            if is_building:
                is_building = False
                self._building.release(lane)

        with trio.move_on_after(_BUILDING_WAIT_SECONDS):
            await self._building.acquire(lane)
            is_building = True
        if not is_building:
            raise overloaded()
        try:
            claim.resize(claim.size + BUILDING_BYTES)
            await self._call_application(exchange, route, ids, send, on_built=end_turn)
        finally:
            end_turn()

    async def _call_application(
        self,
        exchange: Exchange,
        route: Route,
        ids: Mapping[str, str],
        send: Send,
        on_built: Callable[[], None] | None = None,
    ) -> None:
        status, claim = route.status, self._claim_of(exchange)

        async def send_framed(event: Event) -> None:
            nonlocal status
            if event["type"] == "http.response.start":
                status, size = (
                    event["status"],
                    int(dict(event["headers"]).get(b"content-length", -1)),
                )
                if on_built is not None:
                    on_built()
                    size = _STREAM_BYTES if size < 0 else size
                count_request(exchange, None)
                self._claim_answer(exchange, size)
                await self._answer(exchange, send, status, event["headers"])
            else:
                await claim.send(send, event)

        await self._wait_for_turn(exchange, route.access)
        # A copy, since the exchange refers to its scope, and a cycle waits for the collector.
        scope = {**exchange.scope, ADMITTED: (exchange, route, ids)}
        await self._application(scope, _no_more_input, send_framed)
        if exchange.problem is not None:
            raise exchange.problem
        _log(exchange, logging.INFO, status)

    def _wait_for_turn(self, exchange: Exchange, access: Access) -> Awaitable[None]:
        if access.who in ("anyone", "metrics"):
            return self._by_address.pass_through(address_group(exchange.address))
        if access.urgent:
            return self._wait_for_urgent_turn(exchange.caller)
        return self._turnstile.pass_through(exchange.caller.lane)

    def _wait_with_long_url(self, exchange: Exchange) -> Awaitable[None]:
        """All tenants may have one address, that of a gateway, so the credential comes first."""
        if home_id := self._service.part(verdict_steps).home_of(exchange.credential()):
            return self._turnstile.pass_through(("long URL", home_id))
        return self._by_address.pass_through(address_group(exchange.address))

    async def _wait_for_urgent_turn(self, caller: Caller) -> None:
        """A workspace's credentials share one further lane, so many of them get no more turns."""
        gate = self._urgent_gates.get(caller.home_id)
        if gate is None:
            gate = FairGate(1, waiting_per_lane=1024, most_lanes=100_000)
            self._urgent_gates[caller.home_id] = gate
        async with gate.turn(caller.credential_id):
            await self._turnstile.pass_through(("urgent", caller.home_id))

    def _claim_of(self, exchange: Exchange) -> Claim:
        if exchange.claim is None:
            exchange.claim = self._budgets.for_address(exchange.address)
        return exchange.claim

    def _claim_answer(self, exchange: Exchange, size: int) -> Claim:
        """Only a large answer to a read can still be refused. A write has been made by now."""
        claim, exchange.body = self._claim_of(exchange), b""
        must_go = size <= _SMALL_ANSWER_BYTES or exchange.scope["method"] not in ("GET", "HEAD")
        # The port holds a copy of the slice that it is sending.
        size += min(size, asgi.SEND_BYTES) + exchange.head_bytes
        claim.resize(size, may_overdraw=must_go or claim.is_alone)
        return claim

    async def _answer(
        self,
        exchange: Exchange,
        send: Send,
        status: int,
        headers: Headers,
        body: bytes | None = None,
    ) -> None:
        """Send the status and headers, and the body if one is given."""
        headers += USUAL_HEADERS
        headers.append((b"x-request-id", exchange.request_id))
        if (limits := exchange.limit_status) is not None:
            headers += limit_headers(limits.limit, limits.remaining, limits.reset_at)
        if b"origin" in exchange.headers:
            headers += cors.cors_headers(exchange, await cors.is_allowed(exchange))
        if exchange.closes_connection:
            headers.append(asgi.CONNECTION_CLOSE)
        start = {"type": "http.response.start", "status": status, "headers": headers}
        if body is None:
            exchange.answer_begun = True
            await send(start)
            return
        claim = self._claim_answer(exchange, len(body))
        try:
            exchange.answer_begun = True
            await send(start)
            await claim.send(send, {"type": "http.response.body", "body": body})
        finally:
            claim.release()

    async def refuse(self, exchange: Exchange, problem: Problem, send: Send) -> None:
        # Its frames refer back to it, and such a cycle would wait for the garbage collector.
        problem.__traceback__ = problem.__context__ = None
        # The refusal may have to wait, and needs none of the body meanwhile.
        exchange.body = b""
        if (discard_body := exchange.scope.get(asgi.DISCARD_BODY)) is not None:
            discard_body()
        if exchange.claim is not None:
            exchange.claim.release()
        if exchange.over_limit is not None and problem.status < 500:
            # Only a revocation that succeeds is let off the limit.
            problem = exchange.over_limit
        # A route's 404 or 409 is no refusal of the credential.
        is_admitted = problem is exchange.problem and problem.status not in REFUSING_STATUSES
        count_request(exchange, None if is_admitted else problem)
        may_hold = problem.status in (401, 429)
        is_known = exchange.limit_status and problem.members.get("limit_name") != ADDRESS_LIMIT
        client = exchange.credential() if is_known else address_group(exchange.address)
        if not self._refusals.is_repeated((client, may_hold)):
            with suppress(Problem):  # a log line costs several verdicts
                await self._by_address.pass_through(("refused", address_group(exchange.address)))
                _log(exchange, logging.INFO, problem.status, problem.code)
        elif may_hold and asgi.PIPELINED not in exchange.scope:
            await delay_refusal(self._held_refusals)
        if exchange.on_page:
            await self._answer(exchange, send, *refusal_page(exchange, problem))
            return
        headers, body = render_problem(problem)
        if exchange.from_proxy:
            # nginx drops the body of an auth request, but can answer with one of its headers.
            headers.append((b"x-auth-problem", json.dumps(json.loads(body)).encode()))
        await self._answer(exchange, send, problem.status, headers, body)


def _log(exchange: Exchange, level: int, status: int, code: str | None = None) -> None:
    """Log the route's pattern and not the path, where a client may have put a secret."""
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
