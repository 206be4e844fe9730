"""The pages for signing in, with a password and a second factor, and for signing out."""

from collections.abc import Awaitable
from dataclasses import replace
from typing import Any

from nimbus.actors.messages.sessions import Grant
from nimbus.domain.errors import Problem
from nimbus.domain.records import SessionTerms
from nimbus.flows.accounts import login
from nimbus.http.console.base.routing import Pages
from nimbus.http.console.base.session_cookie import end_replaced_session
from nimbus.http.console.base.urls import SIGN_IN, local_path, with_next, workspace_in
from nimbus.http.console.base.visit import Visit
from nimbus.http.guard.access import ANY_CREDENTIAL, PASSWORD_ONLY, PUBLIC
from nimbus.http.guard.cookies import SESSION_COOKIE, set_cookie
from nimbus.http.guard.routing import Reply
from nimbus.http.routes import sessions
from nimbus.http.routes.factors import VerifyFactorBody

pages = Pages()


def _next(visit: Visit) -> str:
    return local_path(visit.form.get("next") or visit.query.get("next"))


def browser_terms(visit: Visit, workspace_id: str | None = None) -> SessionTerms:
    return SessionTerms(workspace_id, device=sessions.device_of(visit.exchange), in_browser=True)


async def webauthn_credential(visit: Visit) -> dict[str, Any] | None:
    """Return the WebAuthn credential that the page's script put in the form, if any."""
    return await visit.json_object("credential") if visit.form.get("credential") else None


def signed_out(visit: Visit, notice: str) -> Reply:
    visit.headers.append(set_cookie(visit.exchange, SESSION_COOKIE, b"", 0))
    return visit.redirect(SIGN_IN, notice)


async def _second_factor_page(visit: Visit, token: str, after: str) -> Reply:
    ways = await login.second_factor_options(visit.service, token)
    return await visit.page("second_factor.html", token=token, next=after, ways=ways)


async def complete_sign_in(visit: Visit, logging_in: Awaitable[Grant], after: str) -> Reply:
    """Set the cookie and go on to `after`, or ask for the second factor."""
    try:
        grant = await logging_in
    except Problem as problem:
        if "two_factor_token" not in problem.members:
            raise
        return await _second_factor_page(visit, problem.members["two_factor_token"], after)
    await end_replaced_session(visit.exchange)
    visit.headers.append(set_cookie(visit.exchange, SESSION_COOKIE, grant.refresh_token.text))
    return visit.redirect(local_path(after))


@pages.get("/", replace(sessions.OWN_ACCOUNT, even_if_restricted=True))
async def home(visit: Visit) -> Reply:
    return visit.back_to("security/" if (await visit.frame()).restricted_by else "keys/")


@pages.get("/security/", replace(sessions.OWN_ACCOUNT, even_if_restricted=True))
async def own_security(visit: Visit) -> Reply:
    return visit.back_to("security/")


@pages.get("/workspaces/<workspace_id>/", ANY_CREDENTIAL)
async def switch_workspace(visit: Visit) -> Reply:
    return visit.back_to("keys/")


@pages.get("/sign-in/", PUBLIC)
async def sign_in_form(visit: Visit) -> Reply:
    after = _next(visit)
    return await visit.page("sign_in.html", next=after, sso_path=with_next("/console/sso/", after))


@pages.post("/sign-in/", PASSWORD_ONLY, form=sign_in_form)
async def sign_in(visit: Visit) -> Reply:
    # A session is charged to its home workspace. Making the wanted workspace the home means that
    # no other workspace can shut the user out of it.
    exchange, terms = visit.exchange, browser_terms(visit, workspace_in(_next(visit)))
    body = await visit.read(sessions.LoginBody, password=visit.form.get("password", ""))
    logging_in = login.log_in(
        visit.service, exchange.author, exchange.address, body.email, body.password, terms
    )
    return await complete_sign_in(visit, logging_in, _next(visit))


async def _second_factor_again(visit: Visit) -> Reply:
    try:
        return await _second_factor_page(
            visit, visit.form.get("two_factor_token", ""), _next(visit)
        )
    except Problem as problem:
        if problem.code != "token_invalid":
            raise
        visit.problem = problem.with_traceback(None)
        return await sign_in_form(visit)


@pages.post("/sign-in/second-factor/", PUBLIC, form=_second_factor_again)
async def show_second_factor(visit: Visit) -> Reply:
    body = await visit.read(VerifyFactorBody, credential=await webauthn_credential(visit))
    logging_in = login.finish_login(
        visit.service, visit.exchange.author, body.two_factor_token, body.shown, in_browser=True
    )
    return await complete_sign_in(visit, logging_in, _next(visit))


@pages.post("/sign-out/", sessions.LOGOUT)
async def sign_out(visit: Visit) -> Reply:
    await sessions.log_out(visit.exchange)
    return signed_out(visit, "You are signed out.")
