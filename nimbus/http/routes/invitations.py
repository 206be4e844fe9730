"""Routes that send, list, withdraw and accept invitations to a workspace."""

from msgspec import Struct

from nimbus.actors.messages.invitations import WithdrawInvitation
from nimbus.domain import errors
from nimbus.domain.access.views import MemberView, member_view
from nimbus.domain.records import Invitation
from nimbus.domain.scopes import ADMIN, Role
from nimbus.domain.times import format_time
from nimbus.flows.accounts import invitations
from nimbus.http.guard.access import ADMINISTRATION, ADMINS, PASSWORD_ONLY, Access
from nimbus.http.guard.admission import admit
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.pages import read_page
from nimbus.http.guard.routing import RouteGroup
from nimbus.http.routes.sessions import UNMET_REQUIREMENTS
from nimbus.http.wire.inputs import Email, Password
from nimbus.http.wire.paging import Page, PageQuery
from nimbus.storage.table import Window
from nimbus.storage.tables.invitations import list_invitations

routes = RouteGroup()
invitee_routes = RouteGroup()

_WITHDRAWAL = Access(scope=ADMIN, urgent=True, management=True)
_INVITEE = Access("session", unnarrowed=True, whole_account=True)
_ACCEPT_ERRORS = [
    *((401, code) for code in ("token_invalid", "token_expired", "token_revoked")),
    (401, "invalid_credentials"),
    *((403, code) for code in ("workspace_forbidden", "insufficient_scope", "ip_forbidden")),
    *UNMET_REQUIREMENTS,
    (429, "rate_limited"),
]


class InvitationBody(Struct):
    email: Email
    role: Role = "member"


class AcceptBody(Struct):
    token: str
    password: Password | None = None


class InvitationView(Struct):
    id: str
    workspace_id: str
    email: str
    role: Role
    invited_by: str
    created_at: str
    expires_at: str


def _view(invitation: Invitation) -> InvitationView:
    return InvitationView(
        id=invitation.id,
        workspace_id=invitation.workspace_id,
        email=invitation.email,
        role=invitation.role,
        invited_by=invitation.invited_by,
        created_at=format_time(invitation.created_at),
        expires_at=format_time(invitation.expires_at),
    )


@routes.add("POST", "/invitations/", ADMINISTRATION, 201)
async def create_invitation(exchange: Exchange, body: InvitationBody) -> InvitationView:
    """Mails an invitation link. Inviting the same e-mail address again replaces the link."""
    return _view(await invitations.invite(exchange.service, exchange.author, body.email, body.role))


@routes.add("GET", "/invitations/", ADMINS)
async def list_open_invitations(exchange: Exchange, query: PageQuery) -> Page[InvitationView]:
    service, workspace_id = exchange.service, exchange.caller.workspace_id
    standing: set[str] = set()

    async def read(window: Window) -> list[Invitation]:
        found = await list_invitations(service.database, workspace_id, service.clock(), window)
        standing.update(
            each.id for each in await invitations.still_valid(service, workspace_id, found)
        )
        return found

    return await read_page(exchange, query, read, _view, lambda view: view.id in standing)


@routes.add("DELETE", "/invitations/<invitation_id>/", _WITHDRAWAL, 204)
async def withdraw_invitation(exchange: Exchange, invitation_id: str) -> None:
    await exchange.service.submit(WithdrawInvitation(invitation_id, by=exchange.author))


@invitee_routes.add("POST", "/invitations/accept/", PASSWORD_ONLY, errors=_ACCEPT_ERRORS)
async def accept_invitation(exchange: Exchange, body: AcceptBody) -> MemberView:
    """Send the invitee's password or access token. A new user's password creates their account."""
    service = exchange.service
    offer = await invitations.read_offer(service, body.token)
    if body.password is not None:
        author, address = exchange.author, exchange.address
        return member_view(
            await invitations.accept_with_password(service, author, address, offer, body.password)
        )
    if not exchange.credential():
        raise errors.invalid("password", "is required, unless you send the invitee's access token.")
    await admit(exchange, _INVITEE)
    return member_view(await invitations.accept_as_caller(service, exchange.author, offer))
