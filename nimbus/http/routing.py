"""Declaring routes, and finding the one that a request is for.

A handler takes the exchange, then the ids in its path by name. If it has a parameter named `body`
or `query`, that is read into the struct it is annotated with. What it returns is the answer's body.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from werkzeug.exceptions import HTTPException, MethodNotAllowed
from werkzeug.routing import Map, Rule

from nimbus.domain.errors import Problem
from nimbus.http import formats
from nimbus.http.access import Access
from nimbus.http.asgi import Headers
from nimbus.http.exchange import Exchange

H = TypeVar("H", bound=Callable[..., Any])
InlineAnswer = tuple[Headers, bytes]


def inline_answer(exchange: Exchange, value: object) -> InlineAnswer:
    content_type, body = formats.encode(value, exchange.headers.get(b"accept"))
    return [(b"content-type", content_type), (b"content-length", b"%d" % len(body))], body


@dataclass(frozen=True, slots=True)
class Route:
    method: str
    path: str
    access: Access
    handler: Callable[..., Any]
    status: int = 200
    inline: bool = False
    """Answered by the middleware itself, because Quart's context costs several verdicts."""

    @property
    def name(self) -> str:
        return f"{self.method} {self.path}"


class RouteGroup:
    def __init__(self) -> None:
        self._routes: list[Route] = []

    def add(
        self, method: str, path: str, access: Access, status: int = 200, *, inline: bool = False
    ) -> Callable[[H], H]:
        def register(handler: H) -> H:
            self._routes.append(Route(method, path, access, handler, status, inline))
            return handler

        return register

    def under(self, prefix: str, access: Access | None = None) -> list[Route]:
        return [
            replace(route, path=prefix + route.path, access=access or route.access)
            for route in self._routes
        ]


class Router:
    """Paths are given with their last slash."""

    def __init__(self, routes: Iterable[Route]) -> None:
        self.routes = {route.name: route for route in routes}
        self._fixed = {
            (route.method, route.path): route
            for route in self.routes.values()
            if "<" not in route.path
        }
        rules = [
            Rule(route.path, methods=[route.method], endpoint=route.name)
            for route in self.routes.values()
        ]
        self._matcher = Map(rules, merge_slashes=False).bind("")

    def find(self, method: str, path: str) -> tuple[Route | None, Mapping[str, str]]:
        if route := self._fixed.get((method, path)):
            return route, {}
        try:
            name, ids = self._matcher.match(path, method)
        except HTTPException:
            return None, {}
        return self.routes[name], ids

    def explain_miss(self, method: str, path: str) -> Problem:
        try:
            self._matcher.match(path, method)
        except MethodNotAllowed as error:
            allow = ", ".join(sorted(error.valid_methods or ()))
            return Problem(405, "method_not_allowed", f"Use one of {allow} here.", allow=allow)
        except HTTPException:
            pass
        return Problem(404, "not_found", "No such route. Check the path.")
