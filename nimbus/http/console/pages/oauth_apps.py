"""Account Settings → Connected apps."""

from nimbus.http.console.base.routing import Pages
from nimbus.http.console.base.visit import Visit
from nimbus.http.guard.routing import Reply
from nimbus.http.routes import oauth_apps
from nimbus.http.routes.sessions import END_OWN_SESSIONS, OWN_ACCOUNT
from nimbus.http.wire.paging import PageQuery

pages = Pages()


@pages.get("/apps/", OWN_ACCOUNT)
async def list_connected_apps(visit: Visit) -> Reply:
    page = await oauth_apps.list_own_grants(visit.exchange, await visit.read(PageQuery))
    names = {each.id: each.name for each in (await visit.frame()).workspaces}
    return await visit.page("apps.html", page=page, workspace_names=names)


@pages.post("/apps/<grant_id>/withdraw/", END_OWN_SESSIONS)
async def withdraw(visit: Visit, grant_id: str) -> Reply:
    await oauth_apps.withdraw_grant(visit.exchange, grant_id)
    return visit.back_to("apps/", "The app's access has ended.")
