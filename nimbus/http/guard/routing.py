"""Declaring routes, and finding the one that a request is for.

A handler takes the exchange, then the ids in its path by name. If it has a parameter named `body`
or `query`, that part of the request is parsed into the Struct that the parameter is annotated with.
It returns the response's body, or a whole `Reply`. Its docstring goes into the OpenAPI document.
"""

from collections.abc import AsyncGenerator, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar, get_origin, get_type_hints

from nimbus.domain.errors import Problem
from nimbus.http.guard.access import Access
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.forward_auth_headers import Convention
from nimbus.http.wire import formats
from nimbus.http.wire.asgi import Headers
from nimbus.http.wire.inputs import NoFields
from nimbus.http.wire.paging import Page

H = TypeVar("H", bound=Callable[..., Any])
InlineAnswer = tuple[Headers, bytes]

TIER_REQUIRED = (403, "tier_required")


def typed_answer(content_type: bytes, body: bytes) -> InlineAnswer:
    return [(b"content-type", content_type), (b"content-length", b"%d" % len(body))], body


def inline_answer(exchange: Exchange, value: object) -> InlineAnswer:
    return typed_answer(*formats.encode(value, exchange.headers.get(b"accept")))


class Reply(NamedTuple):
    """An answer that is not the route's usual JSON or MessagePack."""

    status: int
    headers: Headers
    body: bytes | AsyncGenerator[bytes, None] = b""


class Shapes(NamedTuple):
    """The types of a route's answer, query and body."""

    answer: Any
    query: Any = NoFields
    body: Any = NoFields


class Inline(Shapes):
    """Marks a route that the middleware calls directly, as Quart takes longer than the verdict.

    The handler parses and encodes these types itself, and is async only if the request has a body.
    """


class Raw(Shapes):
    """Marks a route that parses its own query and body. The types are only for OpenAPI."""


@dataclass(frozen=True, slots=True)
class Route:
    method: str
    path: str
    access: Access
    handler: Callable[..., Any]
    status: int
    shapes: Shapes
    inline: bool
    errors: Sequence[tuple[int, str]]
    """Errors to document, besides those that follow from the access rule, method and path."""
    convention: Convention | None
    """Marks a forward-auth route. It takes any method but CONNECT, and a last `<name>` matches any
    path. When a proxy asks about a request, the route rules apply in place of the access rule."""
    may_answer_much: bool = field(init=False)
    """Whether it gives a list, a console page or a file, for which memory is claimed in advance."""

    def __post_init__(self) -> None:
        answer = self.shapes.answer
        is_large = self.access.page or answer is bytes or get_origin(answer) is Page
        is_read = self.method == "GET" and self.access.who != "anyone"
        object.__setattr__(self, "may_answer_much", is_large and is_read)

    @property
    def name(self) -> str:
        return f"{self.method} {self.path}"


class RouteGroup:
    def __init__(self) -> None:
        self._routes: list[Route] = []

    def add(
        self,
        method: str,
        path: str,
        access: Access,
        status: int = 200,
        *,
        inline: Inline | None = None,
        raw: Raw | None = None,
        errors: Sequence[tuple[int, str]] = (),
        convention: Convention | None = None,
    ) -> Callable[[H], H]:
        def register(handler: H) -> H:
            hints = get_type_hints(handler)
            query, body = hints.get("query", NoFields), hints.get("body", NoFields)
            shapes = inline or raw or Shapes(hints["return"], query, body)
            self._routes.append(
                Route(
                    method, path, access, handler, status, shapes, bool(inline), errors, convention
                )
            )
            return handler

        return register

    def under(self, prefix: str, access: Access | None = None) -> list[Route]:
        return [
            replace(route, path=prefix + route.path, access=access or route.access)
            for route in self._routes
        ]


def _segments(path: str) -> list[str]:
    # A client whose base URL ends with a slash may begin the path with two.
    return path.lstrip("/").split("/")


@dataclass(slots=True)
class _Node:
    """A segment in the tree of paths."""

    literals: dict[str, "_Node"] = field(default_factory=dict)
    placeholder: "_Node | None" = None
    routes: dict[str, tuple[Route, dict[str, int]]] = field(default_factory=dict)
    """By method, the route whose path ends here, and the position of each of its placeholders."""


class Router:
    """Finds the route for a method and a path. Every path must end with a slash.

    A `<name>` matches one segment that is not empty. Where several routes match, a literal segment
    wins over a placeholder, from left to right. A GET route also answers HEAD.
    """

    def __init__(self, routes: Iterable[Route]) -> None:
        self.routes = {route.name: route for route in routes}
        routes = self.routes.values()
        self._fixed = {(each.method, each.path): each for each in routes if "<" not in each.path}
        self._for_proxies = [
            (route.path.partition("<")[0], route) for route in routes if route.convention
        ]
        self._proxy_prefixes = tuple(start for start, _ in self._for_proxies)
        self._root = _Node()
        for route in routes:
            if not route.convention:
                self._add(route)

    def _add(self, route: Route) -> None:
        node, positions = self._root, {}
        for position, segment in enumerate(_segments(route.path)):
            if segment.startswith("<"):
                positions[segment[1:-1]] = position
                node.placeholder = node.placeholder or _Node()
                node = node.placeholder
            else:
                node = node.literals.setdefault(segment, _Node())
        for method in ("GET", "HEAD") if route.method == "GET" else (route.method,):
            node.routes.setdefault(method, (route, positions))

    def _nodes_matching(self, segments: list[str]) -> list[_Node]:
        """Return the nodes that the path leads to, the best match first."""
        nodes = [self._root]
        for segment in segments:
            parents, nodes = nodes, []
            for parent in parents:
                if segment in parent.literals:
                    nodes.append(parent.literals[segment])
                if parent.placeholder and segment:
                    nodes.append(parent.placeholder)
            if not nodes:
                break
        return nodes

    def find(self, method: str, path: str) -> tuple[Route | None, Mapping[str, str]]:
        if method == "CONNECT":  # RFC 9110, 9.3.6: a 200 would open a tunnel
            return None, {}
        if route := self._fixed.get((method, path)) or self._find_for_proxies(path):
            return route, {}
        segments = _segments(path)
        for node in self._nodes_matching(segments):
            if found := node.routes.get(method.upper()):
                route, positions = found
                return route, {name: segments[position] for name, position in positions.items()}
        return None, {}

    def _find_for_proxies(self, path: str) -> Route | None:
        if path.startswith(self._proxy_prefixes):
            for start, route in self._for_proxies:
                if path == start or (start != route.path and path.startswith(start)):
                    return route
        return None

    def _methods_of(self, path: str) -> set[str]:
        if self._find_for_proxies(path):
            return {"DELETE", "GET", "HEAD", "OPTIONS", "PATCH", "POST", "PUT"}
        return {method for node in self._nodes_matching(_segments(path)) for method in node.routes}

    def knows(self, path: str) -> bool:
        """Return whether a route has this path, as it is written, with any method."""
        return not path.startswith("//") and bool(self._methods_of(path))

    def explain_miss(self, path: str) -> Problem:
        if allow := ", ".join(sorted(self._methods_of(path))):
            return Problem(405, "method_not_allowed", f"Use one of {allow} here.", allow=allow)
        return Problem(404, "not_found", "No such route. Check the path.")
