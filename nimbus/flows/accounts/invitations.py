"""Sending and accepting invitations. Only the invitee gets the link, never the inviter."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

from nimbus.actors.messages.invitations import AcceptInvitation, Invite, invitation_gone
from nimbus.domain import errors
from nimbus.domain.access.callers import Author
from nimbus.domain.access.owners import RequiredRights
from nimbus.domain.accounts import mail_texts
from nimbus.domain.addresses import Address, address_group
from nimbus.domain.credentials.tickets import TicketContent
from nimbus.domain.ids import new_id
from nimbus.domain.records import Invitation, Member, User, Workspace
from nimbus.domain.scopes import ADMIN, Role
from nimbus.domain.text import parse_new_password
from nimbus.flows.accounts.login import check_password
from nimbus.flows.accounts.users import changing_user, refuse_weak_password
from nimbus.flows.mail.outbox import link_with_token, queue_mail
from nimbus.flows.service.service import Service
from nimbus.storage.drivers.driver import Statement
from nimbus.storage.tables.invitations import INVITATIONS, open_invitation
from nimbus.storage.tables.owners import upheld_claims
from nimbus.storage.tables.sessions import require_live
from nimbus.storage.tables.users import USERS, find_user_by_email, require_unchanged
from nimbus.storage.tables.workspaces import WORKSPACES, workspaces_by_id


class _Link(TicketContent, frozen=True):
    purpose = "invitation"
    lifetime_seconds = mail_texts.INVITATION_SECONDS

    workspace_id: str
    invitation_id: str


class Offer(NamedTuple):
    invitation: Invitation
    workspace: Workspace
    invitee: User | None  # None if the e-mail address has no account yet


async def invite(service: Service, by: Author, email: str, role: Role) -> Invitation:
    assert by.caller is not None
    inviter = by.caller.email

    def mail(invitation: Invitation, workspace: Workspace) -> Statement:
        token = service.tickets.issue(_Link(workspace.id, invitation.id))
        link = link_with_token(service.public_url, "invitation", token)
        text = mail_texts.invitation(invitation, workspace.name, inviter, link)
        return queue_mail(service, email, text)

    return await service.submit(Invite(email, role, mail, by=by))


async def still_valid(
    service: Service, lane: Hashable, invitations: Sequence[Invitation]
) -> list[Invitation]:
    """Leave out invitations whose key has just expired. A background task deletes them later."""
    claims = {
        each: RequiredRights(each.workspace_id, each.invited_by, (ADMIN,)) for each in invitations
    }
    upheld = await upheld_claims(service.database, lane, claims.values(), service.clock())
    return [invitation for invitation, claim in claims.items() if claim in upheld]


async def read_offer(service: Service, token: str) -> Offer:
    """Return what an invitation link offers, without using the link up."""
    ticket = service.tickets.read(_Link, token)
    if ticket is None:
        raise invitation_gone()
    link, database = ticket.content, service.database
    lane = ("invitation", link.workspace_id)
    wanted = open_invitation(link.workspace_id, link.invitation_id, service.clock())
    rows, homes = await database.read_all(lane, [wanted, workspaces_by_id([link.workspace_id])])
    standing = await still_valid(service, lane, INVITATIONS.parse(rows))
    if not standing:
        raise invitation_gone()
    (invitation,) = standing
    invitee = await find_user_by_email(database, lane, invitation.email)
    return Offer(invitation, WORKSPACES.parse(homes)[0], invitee)


async def _join(
    service: Service, by: Author, offer: Offer, user: User, *proofs: Statement
) -> Member:
    home_id = offer.workspace.id
    change = AcceptInvitation(offer.invitation.id, user, proofs, by=by)
    async with changing_user(service, user.id):
        return await service.workspaces.ask(home_id, change)


async def accept_as_caller(service: Service, by: Author, offer: Offer) -> Member:
    assert by.caller is not None
    if offer.invitee is None or offer.invitee.id != by.caller.user_id:
        raise errors.workspace_forbidden("This invitation is for another address than yours.")
    return await _join(service, by, offer, offer.invitee, require_live(by.caller.credential_id))


async def accept_with_password(
    service: Service, by: Author, address: Address | None, offer: Offer, password: str
) -> Member:
    """Accept with the invitee's password. If they have no account, create one with it."""
    email, lane = offer.invitation.email, address_group(address)
    if offer.invitee is not None:
        user = await check_password(service, by, address, email, password, None)
        return await _join(service, by, offer, user, require_unchanged(user))
    try:
        parse_new_password(password)
    except ValueError as error:
        raise errors.invalid("password", str(error)) from None
    await refuse_weak_password(service, "password", password, email)
    password_hash, now = await service.passwords.hash(lane, password), service.clock()
    user = User(new_id("usr", now), email, password_hash, now)
    return await _join(service, by, offer, user, USERS.insert(user))
