"""Workspace → Members, and the invitations that are still open."""

from nimbus.domain.scopes import ADMIN
from nimbus.http.console.base.routing import Pages
from nimbus.http.console.base.urls import HOME
from nimbus.http.console.base.visit import Visit
from nimbus.http.guard.access import ADMINISTRATION, Access
from nimbus.http.guard.routing import Reply
from nimbus.http.routes import invitations, members
from nimbus.http.wire.paging import PageQuery

pages = Pages()


@pages.get("/members/", Access(scope=ADMIN))
async def list_members(visit: Visit, **_: str) -> Reply:
    return await visit.page(
        "members.html",
        page=await members.list_all_members(visit.exchange, await visit.read(PageQuery)),
        invited=await invitations.list_open_invitations(visit.exchange, PageQuery(page_size=500)),
    )


@pages.post("/members/", ADMINISTRATION, form=list_members)
async def invite(visit: Visit) -> Reply:
    made = await invitations.create_invitation(
        visit.exchange, await visit.read(invitations.InvitationBody)
    )
    return visit.back_to("members/", f"An invitation is on its way to {made.email}.")


@pages.post("/invitations/<invitation_id>/withdraw/", Access(scope=ADMIN, urgent=True))
async def withdraw_invitation(visit: Visit, invitation_id: str) -> Reply:
    await invitations.withdraw_invitation(visit.exchange, invitation_id)
    return visit.back_to("members/", "The invitation is withdrawn.")


@pages.post("/members/<user_id>/role/", ADMINISTRATION, form=list_members)
async def set_role(visit: Visit, user_id: str) -> Reply:
    body = await visit.read(members.RoleBody, role=visit.form.get("new_role", ""))
    member = await members.set_role(visit.exchange, user_id, body)
    stays_admin = user_id != visit.exchange.caller.user_id or member.role == "admin"
    notice = f"{member.email} now has the role {member.role}."
    return visit.back_to("members/" if stays_admin else "settings/", notice)


@pages.get("/members/<user_id>/remove/", Access(unnarrowed=True))
async def removal_form(visit: Visit, user_id: str) -> Reply:
    member = await members.read_member(visit.exchange, user_id)
    is_self = user_id == visit.exchange.caller.user_id
    return await visit.page("remove_member.html", member=member, is_self=is_self)


@pages.post("/members/<user_id>/remove/", members.REMOVE_MEMBERS, form=removal_form)
async def remove_member(visit: Visit, user_id: str) -> Reply:
    await members.remove_member(visit.exchange, user_id, await visit.read(members.RemovalQuery))
    if user_id == visit.exchange.caller.user_id:
        return visit.redirect(HOME, "You have left the workspace.")
    return visit.back_to("members/", "The member is removed, and their sessions here have ended.")
