"""The `requires` decorator for Quart views, and finding what a request's view requires."""

import functools
import re
from collections.abc import Callable
from typing import Any, TypeVar, cast

from msgspec import Struct
from quart import Quart, Response, current_app, has_websocket_context, request, websocket
from werkzeug.exceptions import HTTPException
from werkzeug.routing import RequestRedirect
from werkzeug.routing import Rule as UrlRule

from nimbus.domain import errors
from nimbus.domain.access.route_patterns import METHODS, Rule
from nimbus.domain.access.route_rules import find_match
from nimbus.domain.access.rule_tree import RuleTree
from nimbus.domain.limits.terms import check_cost, parse_category, parse_cost
from nimbus.domain.scopes import parse_new_scope
from nimbus.embedding.identity import identity_of
from nimbus.http.wire.problems import render_problem

V = TypeVar("V", bound=Callable[..., Any])

T = TypeVar("T")

_REQUIREMENT = "_nimbus_requirement"


class Requirement(Struct, frozen=True, gc=False):
    """What decorators or a rule ask of a request. None leaves a value to the next in line."""

    scopes: tuple[str, ...] = ()
    category: str | None = None
    cost: int | None = None

    def over(self, other: "Requirement | Rule") -> "Requirement":
        """Need the scopes of both, and prefer this category and cost to the other's."""
        if isinstance(other, Rule):
            scopes = (*self.scopes, other.scope) if other.scope else self.scopes
        else:
            scopes = other.scopes + self.scopes
        cost = other.cost if self.cost is None else self.cost
        return Requirement(scopes, self.category or other.category, cost)


def _argument(name: str, parse: Callable[[object], T], value: object) -> T | None:
    try:
        return None if value is None else parse(value)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def requires(
    scope: str, *, category: str | None = None, cost: int | None = None
) -> Callable[[V], V]:
    """Let only callers with this scope reach a Quart view. Put it below the route decorator.

    API keys can then be given the scope. A `workspace_id` in the view's URL is the request's
    workspace. If the application is not guarded, the view refuses everyone. `category` and
    `cost` are what plans count, and replace those of a route rule that matches too.
    """
    needed = parse_new_scope(scope)
    requirement = Requirement(
        (needed,),
        _argument("category", parse_category, category),
        _argument("cost", parse_cost, cost),
    )

    def decorate(view: V) -> V:
        @functools.wraps(view)
        async def checked(*arguments: Any, **ids: Any) -> Any:
            identity = identity_of(websocket.scope if has_websocket_context() else request.scope)
            problem = None
            if str(ids.get("workspace_id", identity.workspace_id)) != identity.workspace_id:
                problem = errors.workspace_forbidden()
            elif not identity.has_scope(needed):
                problem = errors.insufficient_scope(needed)
            if problem is None:
                return await current_app.ensure_async(view)(*arguments, **ids)
            headers, body = render_problem(problem)
            return Response(body, problem.status, {n.decode(): v.decode() for n, v in headers})

        setattr(checked, _REQUIREMENT, requirement.over(getattr(view, _REQUIREMENT, Requirement())))
        return cast(V, checked)

    return decorate


def _check_view(url: UrlRule, requirement: Requirement, rules: RuleTree) -> None:
    if any("workspace" in name.lower() for name in url.arguments - {"workspace_id"}):
        raise errors.SetupError(
            f"{url.rule}: name the workspace workspace_id, or it is not checked."
        )
    segments = re.sub(r"<[^>]*>", "*", url.rule).removesuffix("/").split("/")[1:]
    for method in sorted(url.methods or METHODS):
        if method == "OPTIONS" and getattr(url, "provide_automatic_options", False):
            continue  # Quart adds it to every view, which would make each of them a read too
        try:
            match = find_match(rules, method, segments)
        except errors.Problem:  # no request gets through to the view
            continue
        both = requirement if match is None else requirement.over(match.rule)
        try:
            check_cost(rules.plans, [method], both.category, both.cost or 0)
        except ValueError as error:
            raise errors.SetupError(f"{method} {url.rule}: cost: {error}") from None


class DecoratedViews:
    """Finds what a request's view requires, with the application's own router."""

    def __init__(self, application: object, rules: RuleTree) -> None:
        self._required: dict[str, Requirement] = {}
        # With hosts or subdomains, a path alone does not tell which view will run.
        if isinstance(application, Quart) and not (
            application.url_map.host_matching or application.subdomain_matching
        ):
            self._router = application.url_map.bind("")
            self._required = {
                endpoint: getattr(view, _REQUIREMENT)
                for endpoint, view in application.view_functions.items()
                if hasattr(view, _REQUIREMENT)
            }
            for url in application.url_map.iter_rules():
                if url.endpoint in self._required:
                    _check_view(url, self._required[url.endpoint], rules)

    @property
    def scopes(self) -> set[str]:
        return {scope for each in self._required.values() for scope in each.scopes}

    def find(self, method: str, path: str) -> tuple[Requirement, str | None] | None:
        """Return the requirement and the URL's workspace id, if the view has `requires`."""
        if not self._required:
            return None
        try:
            endpoint, ids = self._router.match(path, method)
        except RequestRedirect:  # to the same path with a trailing slash
            return None if path.endswith("/") else self.find(method, path + "/")
        except HTTPException:
            return None
        if endpoint not in self._required:
            return None
        workspace_id = ids.get("workspace_id")
        return self._required[endpoint], None if workspace_id is None else str(workspace_id)
