"""Account Settings → Security: the overview, the password and the sessions."""

from dataclasses import replace

from nimbus.http.console.base.routing import Pages
from nimbus.http.console.base.visit import Visit
from nimbus.http.console.pages.login import signed_out
from nimbus.http.guard.routing import Reply
from nimbus.http.routes import sessions, workspaces
from nimbus.http.wire.paging import PageQuery
from nimbus.storage.tables.factors import factors_of

pages = Pages()


@pages.get("/security/", replace(sessions.OWN_ACCOUNT, even_if_restricted=True))
async def overview(visit: Visit) -> Reply:
    caller, page = visit.exchange.caller, None
    if not (await visit.frame()).restricted_by:
        page = await sessions.list_own_sessions(visit.exchange, await visit.read(PageQuery))
    factors, codes_left = await factors_of(visit.service.database, caller.subject)
    return await visit.page(
        "security/overview.html",
        session=caller.session,
        page=page,
        factors=[] if caller.confined_to else factors,
        codes_left=codes_left,
    )


@pages.get("/security/password/", sessions.CHANGE_PASSWORD)
async def password_form(visit: Visit) -> Reply:
    return await visit.page("security/password.html")


@pages.post("/security/password/", sessions.CHANGE_PASSWORD, form=password_form)
async def change_password(visit: Visit) -> Reply:
    await sessions.change_password(visit.exchange, await visit.read(sessions.PasswordBody))
    return visit.back_to(
        "security/", "Your password is changed, and your other sessions have ended."
    )


@pages.post("/security/sessions/<session_id>/end/", sessions.END_OWN_SESSIONS)
async def end_session(visit: Visit, session_id: str) -> Reply:
    await sessions.end_session(visit.exchange, session_id)
    return visit.back_to("security/", "That session has ended.")


@pages.post("/security/sign-out-everywhere/", sessions.LOGOUT)
async def sign_out_everywhere(visit: Visit) -> Reply:
    await sessions.log_out_everywhere(visit.exchange)
    return signed_out(visit, "You are signed out everywhere.")


@pages.post("/security/lift-sso-requirement/", workspaces.RECOVERY)
async def lift_sso_requirement(visit: Visit) -> Reply:
    await workspaces.lift_sso_requirement(visit.exchange)
    return visit.back_to("sso/", "Single sign-on is no longer required. Every admin has been told.")
