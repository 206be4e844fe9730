"""Creating, withdrawing and accepting invitations to a workspace."""

from collections.abc import Callable, Sequence

from nimbus.actors.messages.members import add_or_update_member
from nimbus.actors.state.draft import Draft
from nimbus.actors.state.message_types import Change
from nimbus.domain import errors
from nimbus.domain.access.owners import owner_id_of
from nimbus.domain.accounts.mail_texts import INVITATION_SECONDS
from nimbus.domain.ids import new_id
from nimbus.domain.records import Invitation, Member, User, Workspace
from nimbus.domain.scopes import ADMIN, Role, require_scopes
from nimbus.storage.drivers.driver import Statement
from nimbus.storage.tables.invitations import INVITATIONS, delete_invitations_to, open_invitation
from nimbus.storage.tables.sso import members_with_email
from nimbus.storage.tables.throttles import StoredThrottle

_PER_WORKSPACE = StoredThrottle("invitations", burst=200, every_seconds=60)
_PER_RECIPIENT = StoredThrottle("invitations to this address", burst=5, every_seconds=3600)


def invitation_gone() -> errors.Problem:
    return errors.link_invalid("Ask for a new invitation.")


async def _refuse_if_member(draft: Draft, email: str) -> None:
    (members,) = await draft.read(members_with_email(draft.state.id, email))
    if members:
        raise errors.Problem(
            409, "conflict", "email: this person is a member already.", field="email"
        )


class Invite(Change[Invitation]):
    """Creates an invitation, which replaces any earlier one to the same e-mail address."""

    email: str
    role: Role
    mail: Callable[[Invitation, Workspace], Statement]

    async def plan(self, draft: Draft) -> Invitation:
        caller, workspace, now = draft.caller, draft.workspace, draft.now
        require_scopes(caller.scopes, [ADMIN])
        await _refuse_if_member(draft, self.email)
        invitation = Invitation(
            id=new_id("inv", now),
            workspace_id=workspace.id,
            email=self.email,
            role=self.role,
            invited_by=owner_id_of(caller),
            created_at=now,
            expires_at=now + INVITATION_SECONDS,
        )
        draft.write(
            _PER_WORKSPACE.charge(workspace.id, now),
            _PER_RECIPIENT.charge(f"{workspace.id}/{self.email}", now),
            delete_invitations_to(workspace.id, self.email),
            INVITATIONS.insert(invitation),
            self.mail(invitation, workspace),
        )
        draft.require_owner(INVITATIONS.update(invitation, ["role"]))
        draft.audit("invitation.created", invitation.id, email=self.email, role=self.role)
        return invitation


class WithdrawInvitation(Change[None]):
    invitation_id: str
    urgent = True

    async def plan(self, draft: Draft) -> None:
        require_scopes(draft.caller.scopes, [ADMIN])
        (rows,) = await draft.read(open_invitation(draft.state.id, self.invitation_id, draft.now))
        if not rows:
            raise errors.not_found("invitation")
        draft.write(INVITATIONS.delete(self.invitation_id))
        draft.audit("invitation.withdrawn", self.invitation_id)


class AcceptInvitation(Change[Member]):
    invitation_id: str
    user: User
    proofs: Sequence[Statement]  # create the account, or require that it has not changed since

    async def plan(self, draft: Draft) -> Member:
        state, user = draft.state, self.user
        (rows,) = await draft.read(open_invitation(state.id, self.invitation_id, draft.now))
        invitation = next(iter(INVITATIONS.parse(rows)), None)
        if invitation is None:
            raise invitation_gone()
        assert invitation.email == user.email
        await _refuse_if_member(draft, user.email)
        draft.changes_owner(invitation.invited_by)  # if the inviter has expired, this fails
        used = INVITATIONS.delete(invitation.id)._replace(if_no_row=invitation_gone)
        draft.write(used, *self.proofs)
        draft.audit("invitation.accepted", invitation.id, user_id=user.id)
        return await add_or_update_member(draft, user, invitation.role)
