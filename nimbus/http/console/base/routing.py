"""Declares console pages. A handler takes the `Visit`, then the ids in its path by name."""

from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import TypeVar

from nimbus.domain.errors import Problem
from nimbus.http.console.base.session_cookie import prolong_session
from nimbus.http.console.base.visit import Visit
from nimbus.http.guard.access import Access
from nimbus.http.guard.admission import count_request
from nimbus.http.guard.byte_budgets import BUILDING_BYTES
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.routing import Raw, Reply, RouteGroup
from nimbus.http.guard.turns import pacer_of
from nimbus.http.wire.forms import parse_form
from nimbus.http.wire.pausing import in_turns

Handler = Callable[..., Awaitable[Reply]]
H = TypeVar("H", bound=Handler)

_LONGEST_SHOWN_AGAIN = 128 * 1024
_FORM_STATUSES = (400, 401, 403, 409, 429)  # errors that are shown on the form


def _blame_password_field(problem: Problem, visit: Visit) -> Problem:
    if problem.code == "invalid_credentials" and "email" not in visit.form:
        field = "current_password" if "current_password" in visit.form else "password"
        return Problem(401, problem.code, "That is not your password.", field=field)
    return problem


def _prepare_to_show_again(visit: Visit) -> None:
    """The page may hold a long list, and escaping a field can make it 20 times as large."""
    for name, values in list(visit.form.lists()):
        if sum(map(len, values)) > _LONGEST_SHOWN_AGAIN:
            visit.form[name], visit.has_emptied_field = "", True
    if hasattr(visit.exchange, "caller"):
        visit.exchange.claim_more(BUILDING_BYTES)


class Pages(RouteGroup):
    def get(self, path: str, access: Access) -> Callable[[H], H]:
        return self._declare("GET", path, access, None, check_csrf=False)

    def post(
        self, path: str, access: Access, form: Handler | None = None, *, check_csrf: bool = True
    ) -> Callable[[H], H]:
        """`form` is the page to show again if the input is refused. It must need no more access."""
        return self._declare("POST", path, access, form, check_csrf=check_csrf)

    def _declare(
        self, method: str, path: str, access: Access, form: Handler | None, *, check_csrf: bool
    ) -> Callable[[H], H]:
        def register(handler: H) -> H:
            async def serve(exchange: Exchange, **ids: str) -> Reply:
                parsing = parse_form(exchange.body, exchange.headers)
                visit = Visit(exchange, *await in_turns(pacer_of(exchange), parsing))
                try:
                    return await serve_visit(visit, ids)
                finally:
                    # A template's context keeps the visit in a cycle, which is collected late.
                    visit.form.clear()
                    visit.files, visit.problem = {}, None

            async def serve_visit(visit: Visit, ids: dict[str, str]) -> Reply:
                exchange = visit.exchange
                if check_csrf:
                    visit.verify_csrf_token()
                if access.who != "anyone" and not access.urgent:  # never delay a revocation
                    await prolong_session(exchange)
                try:
                    return await handler(visit, **ids)
                except Problem as problem:
                    is_input = problem.status in _FORM_STATUSES and problem.code != "token_revoked"
                    if form is None or exchange.over_limit or not is_input:
                        raise
                    count_request(exchange, problem)
                    visit.problem = _blame_password_field(problem.with_traceback(None), visit)
                _prepare_to_show_again(visit)
                return await form(visit, **ids)

            serve.__name__ = handler.__name__
            self.add(method, path, replace(access, page=True), raw=Raw(Reply))(serve)
            return handler

        return register
