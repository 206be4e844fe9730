"""The pages that show and accept an invitation. Admins send invitations in `members.py`."""

from nimbus.flows.accounts import invitations, login
from nimbus.http.console.base.routing import Pages
from nimbus.http.console.base.urls import workspace_path
from nimbus.http.console.base.visit import Visit
from nimbus.http.console.pages.login import browser_terms, complete_sign_in
from nimbus.http.guard.access import PASSWORD_ONLY, PUBLIC
from nimbus.http.guard.routing import Reply
from nimbus.http.routes.invitations import AcceptBody

pages = Pages()


@pages.get("/invitation/", PUBLIC)
async def invitation_link(visit: Visit) -> Reply:
    return await visit.page("invitation.html", offer=None)


@pages.post("/invitation/", PUBLIC, form=invitation_link)
async def look_at_invitation(visit: Visit) -> Reply:
    if visit.error_of("token"):
        return await invitation_link(visit)
    offer = await invitations.read_offer(visit.service, visit.form.get("token", ""))
    return await visit.page("invitation.html", offer=offer)


@pages.post("/invitation/accept/", PASSWORD_ONLY, form=look_at_invitation)
async def accept_invitation(visit: Visit) -> Reply:
    service, author, address = visit.service, visit.exchange.author, visit.exchange.address
    body = await visit.read(AcceptBody, password=visit.form.get("password", ""))
    offer, password = await invitations.read_offer(service, body.token), str(body.password)
    member = await invitations.accept_with_password(service, author, address, offer, password)
    if offer.workspace.require_sso and offer.workspace.tier == "enterprise":
        return visit.redirect("/console/sso/", "You have joined. Sign in with SSO to go on.")
    terms = browser_terms(visit, member.workspace_id)
    logging_in = login.log_in(service, author, address, member.email, password, terms)
    return await complete_sign_in(visit, logging_in, workspace_path(member.workspace_id))
