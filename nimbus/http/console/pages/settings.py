"""Workspace → Settings. Every member may look, and admins may change them."""

from typing import Any

from nimbus.domain.errors import invalid
from nimbus.http.console.base.routing import Pages
from nimbus.http.console.base.visit import Visit
from nimbus.http.guard.access import ADMINISTRATION, ANY_CREDENTIAL
from nimbus.http.guard.routing import Reply
from nimbus.http.routes import workspaces

pages = Pages()

_LIMITS = ("user_rate_limit", "key_rate_limit", "workspace_rate_limit")


@pages.get("/settings/", ANY_CREDENTIAL)
async def settings_form(visit: Visit) -> Reply:
    return await visit.page(
        "settings.html", workspace=await workspaces.read_workspace(visit.exchange)
    )


@pages.post("/settings/", ADMINISTRATION, form=settings_form)
async def edit_settings(visit: Visit) -> Reply:
    session, required = visit.exchange.caller.session, "require_two_factor" in visit.form
    if required and not (session and session.two_factor):
        reason = "sign in with a second factor yourself first, or this would shut you out."
        raise invalid("require_two_factor", reason)
    values: dict[str, Any] = {"name": visit.form.get("name", ""), "require_two_factor": required}
    # A disabled field is not sent, and keeps its value.
    values |= {name: visit.number(name) for name in _LIMITS if name in visit.form}
    if "cors_origins" in visit.form:
        values["cors_origins"] = visit.form["cors_origins"]
    await workspaces.edit_workspace(
        visit.exchange, await visit.read(workspaces.WorkspaceSettings, **values)
    )
    return visit.back_to("settings/", "The settings are saved.")
