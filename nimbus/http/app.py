"""Builds the ASGI application: the routes on Quart, behind the security middleware.

Each route is a view of a Quart blueprint, and runs in Quart's request context. The middleware has
already found the route and read the request, so Quart does neither again. A view returns a `Reply`.
Quart's hooks, error handlers and sessions are left out, as they cost more than most routes do.
"""

import inspect
import logging
from collections.abc import Awaitable, Callable
from contextlib import aclosing
from functools import cache
from typing import Any, cast

import trio
from quart import Blueprint, Request, request
from quart.sessions import NullSession, SessionInterface
from quart.wrappers.base import BaseRequestWebsocket
from quart_trio import QuartTrio
from werkzeug.datastructures import Headers
from werkzeug.routing import Rule

from nimbus.domain import errors
from nimbus.domain.errors import SetupError
from nimbus.domain.ids import is_id
from nimbus.flows.accounts.workspaces import require_workspace
from nimbus.flows.service.service import Service
from nimbus.http.guard.access import OPERATOR
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.routing import Raw, Reply, Route, Router, inline_answer
from nimbus.http.guard.turns import pacer_of
from nimbus.http.middleware import ADMITTED, WorkspaceSecurityMiddleware
from nimbus.http.route_table import ALL_ROUTES
from nimbus.http.wire import asgi, formats
from nimbus.http.wire.inputs import NoFields, parse_fields, parse_query
from nimbus.http.wire.pausing import Pausing, in_turns
from nimbus.logs import fields

log = logging.getLogger(__name__)

HANDLER_SECONDS = 30


def _view(route: Route) -> Callable[..., Awaitable[Reply]]:
    parameters = inspect.signature(route.handler).parameters
    shapes = route.shapes
    takes_input = shapes.query is not NoFields or shapes.body is not NoFields

    def parse_inputs(exchange: Exchange) -> Pausing[dict[str, object]]:
        content_type = exchange.headers.get(b"content-type", b"")
        decoding = formats.decoding(exchange.body, content_type, exchange.claim_more)
        given = (yield from decoding) if exchange.body else {}
        inputs = {
            "query": (yield from parse_query(shapes.query, exchange.scope["query_string"])),
            "body": (yield from parse_fields(shapes.body, given)),
        }
        return {name: value for name, value in inputs.items() if name in parameters}

    async def read_inputs(exchange: Exchange) -> dict[str, object]:
        query_string = exchange.scope["query_string"]
        if isinstance(shapes, Raw) or not (takes_input or query_string or exchange.body):
            return {}
        return await in_turns(pacer_of(exchange), parse_inputs(exchange))

    async def view(**ids: str) -> Reply:
        exchange: Exchange = cast(Any, request.scope)[ADMITTED][0]
        assert exchange.route_path == route.path, "the middleware judged another route"
        for name, value in ids.items():
            if name.endswith("_id") and not is_id(value):
                raise errors.not_found(name.removesuffix("_id"))
        exchange.url_workspace = ids.pop("workspace_id", None)  # handlers take it from the caller
        with trio.move_on_after(HANDLER_SECONDS):
            if exchange.url_workspace and route.access is OPERATOR:
                await require_workspace(exchange.service, exchange.caller)
            result = await route.handler(exchange, **ids, **await read_inputs(exchange))
            return _reply(exchange, route.status, result)
        raise errors.unavailable()

    return view


def _reply(exchange: Exchange, status: int, result: object) -> Reply:
    if not isinstance(result, Reply):
        return Reply(204, []) if status == 204 else Reply(status, *inline_answer(exchange, result))
    # A handler's own headers may hold a client's text, and not every server checks them.
    if any(b"\r" in value or b"\n" in value for _, value in result.headers):
        raise ValueError("a response header holds a line break")
    headers = [each for each in result.headers if each[0] != b"content-length"]
    if isinstance(result.body, bytes):
        headers.append((b"content-length", b"%d" % len(result.body)))
    return Reply(result.status, headers, result.body)


async def _send_reply(reply: Reply, send: asgi.Send) -> None:
    status, headers, body = reply
    await send({"type": "http.response.start", "status": status, "headers": headers})
    if isinstance(body, bytes):
        await send({"type": "http.response.body", "body": body})
        return
    # There is no time limit here: the ports limit each send, and an export may be long.
    async with aclosing(body):
        async for piece in body:
            await send({"type": "http.response.body", "body": piece, "more_body": True})
    await send({"type": "http.response.body", "body": b""})


class _RoutedRequest(Request):
    """A request with no headers, query or body, since the routes read those on the exchange."""

    def __init__(self, scope: Any, rule: Any, ids: dict[str, str]) -> None:
        # Request's own constructor only adds what it takes to receive and parse a body.
        method, version = scope["method"], scope["http_version"]
        BaseRequestWebsocket.__init__(
            self, method, "http", scope["path"], b"", Headers(), "", version, scope
        )
        self.url_rule, self.view_args = rule, ids

    async def close(self) -> None:
        """There are no uploaded files to close."""


class _NoSessions(SessionInterface):
    _session = NullSession()  # it refuses writes, so requests can share it

    async def open_session(self, app: Any, request: Any) -> NullSession:
        return self._session


class _RoutedQuart(QuartTrio):
    """Runs the view of the route that the middleware found. It overrides public methods only."""

    session_interface = _NoSessions()  # type: ignore[assignment]

    def __init__(self) -> None:
        super().__init__("nimbus", static_folder=None)
        self.rules: dict[tuple[str, str], Rule] = {}

    def create_url_adapter(self, request: Any) -> None:
        """Without an adapter, the request context does not match the path."""

    async def do_teardown_request(self, *_: Any) -> None:
        """There are no hooks to run."""

    async def do_teardown_appcontext(self, *_: Any) -> None:
        """There are no hooks to run."""

    async def asgi_app(self, scope: Any, receive: Any, send: Any) -> None:
        """Send the view's reply, or leave its problem on the exchange for the middleware."""
        exchange, route, ids = scope[ADMITTED]
        rule = self.rules[route.method, route.path]
        view = cast(Callable[..., Awaitable[Reply]], self.view_functions[rule.endpoint])
        try:
            async with self.request_context(_RoutedRequest(scope, rule, ids)):
                reply = await view(**ids)
        except errors.Problem as problem:
            exchange.problem = problem
        except Exception:
            log.exception("a route failed", extra=fields(request_id=exchange.request_id.decode()))
            exchange.problem = asgi.internal_error()
        else:
            await _send_reply(reply, send)


def build_quart() -> QuartTrio:
    app = _RoutedQuart()
    for subject, routes in ALL_ROUTES.items():
        blueprint = Blueprint(subject, __name__)
        for number, route in enumerate(routes):
            if not route.inline:
                blueprint.add_url_rule(
                    route.path,
                    f"{route.handler.__name__}_{number}",
                    cast(Any, _view(route)),
                    methods=[route.method],
                    provide_automatic_options=False,
                )
        app.register_blueprint(blueprint)
    for rule in app.url_map.iter_rules():
        app.rules |= {(method, rule.rule): rule for method in rule.methods or ()}
    return app


@cache
def _router() -> Router:
    return Router(route for routes in ALL_ROUTES.values() for route in routes)


def guard(app: QuartTrio, service: Service) -> WorkspaceSecurityMiddleware:
    """Wrap the app in the middleware. Raises SetupError for a hook, or a route with no rule."""
    router = _router()
    for rule in app.url_map.iter_rules():
        for method in set(rule.methods or ()) - {"HEAD", "OPTIONS"}:
            if f"{method} {rule.rule}" not in router.routes:
                raise SetupError(f"The route {method} {rule.rule} declares no access rule.")
    hooks = (app.before_request_funcs, app.after_request_funcs, app.teardown_request_funcs)
    if app.teardown_appcontext_funcs or any(any(each.values()) for each in hooks):
        raise SetupError("Quart's request hooks are never run. Put the code in the middleware.")
    return WorkspaceSecurityMiddleware(cast(asgi.Application, app), service, router)


_quart = cache(build_quart)  # services can share it, because it holds no state of theirs


def create_app(service: Service) -> WorkspaceSecurityMiddleware:
    return guard(_quart(), service)
