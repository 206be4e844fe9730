"""The pages that ask for a password reset link, and set the new password."""

from nimbus.http.console.base.routing import Pages
from nimbus.http.console.base.visit import Visit
from nimbus.http.console.pages.login import signed_out
from nimbus.http.guard.access import PASSWORD_ONLY, PUBLIC
from nimbus.http.guard.routing import Reply
from nimbus.http.routes import sessions

pages = Pages()


@pages.get("/forgotten-password/", PUBLIC)
async def forgotten_password_form(visit: Visit) -> Reply:
    return await visit.page("forgotten_password.html")


@pages.post("/forgotten-password/", PUBLIC, form=forgotten_password_form)
async def request_reset(visit: Visit) -> Reply:
    await sessions.request_password_reset(visit.exchange, await visit.read(sessions.ResetBody))
    notice = "If that address has an account, a link is on its way. It works for an hour."
    return visit.redirect("/console/forgotten-password/", notice)


@pages.get("/reset-password/", PUBLIC)
async def reset_form(visit: Visit) -> Reply:
    return await visit.page("reset_password.html")


@pages.post("/reset-password/", PASSWORD_ONLY, form=reset_form)
async def reset_password(visit: Visit) -> Reply:
    await sessions.reset_password(visit.exchange, await visit.read(sessions.ConfirmResetBody))
    return signed_out(visit, "Your password is changed. Sign in with it.")
