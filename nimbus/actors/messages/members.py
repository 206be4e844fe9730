"""Changes to who belongs to a workspace."""

from functools import partial

from nimbus.actors.messages.keys import revoke_keys_of
from nimbus.actors.messages.sessions import end_sessions_of
from nimbus.actors.state.draft import Draft
from nimbus.actors.state.message_types import Change
from nimbus.domain import errors
from nimbus.domain.access.views import member_view
from nimbus.domain.records import Member, User
from nimbus.domain.scopes import ADMIN, Role, require_scopes
from nimbus.storage.tables.invitations import delete_invitations_to
from nimbus.storage.tables.keys import set_creator_role
from nimbus.storage.tables.members import (
    MEMBERS,
    delete_if_local,
    delete_member,
    membership,
    put_member,
)
from nimbus.storage.tables.owners import owned_through_member
from nimbus.storage.tables.users import USERS


def _require_member(draft: Draft, user_id: str) -> None:
    if not draft.state.is_member(user_id):
        raise errors.not_found("member")


def _keep_an_admin_besides(draft: Draft, user_id: str) -> None:
    """Refuse to remove the last admin. The operator may, since they can name another."""
    if draft.caller.type != "operator" and draft.state.is_last_admin(user_id):
        raise errors.Problem(
            409, "last_admin", "This is the last admin. Make another member an admin first."
        )


def _then_set_role(draft: Draft, user_id: str, role: Role | None) -> None:
    draft.then_load(lambda loader: loader.change_member(user_id, role))


async def add_or_update_member(draft: Draft, user: User, role: Role) -> Member:
    """Add a member or set their role. The calling flow must run inside `changing_user`."""
    state, workspace_id = draft.state, draft.workspace.id
    if user.local_to not in (None, workspace_id):
        raise errors.conflict(
            "This account was made by another workspace's single sign-on, and stays there. "
            "Invite the address instead."
        )
    (rows,) = await draft.read(membership(workspace_id, user.id))
    before = next(iter(MEMBERS.parse(rows)), None)
    joined_at = before.created_at if before else draft.now
    member = Member(workspace_id, user.id, user.email, user.disabled, role, joined_at)
    draft.write(put_member(workspace_id, user.id, role, joined_at))
    _then_set_role(draft, user.id, role)
    if before is None or before.role != role:
        draft.changes_owners_of(owned_through_member(user.id, workspace_id))
        if user.id in state.key_ids_of:
            draft.write(*set_creator_role(workspace_id, user.id, role, draft.now))
            draft.then_load(lambda loader: loader.reload_keys_of(user.id))
    draft.write(delete_invitations_to(workspace_id, user.email))  # so none outlives a removal
    draft.audit("member.updated" if before else "member.added", user.id, user_id=user.id, role=role)
    if before is None or (before.role, before.email) != (role, user.email):
        draft.emit("member.updated" if before else "member.added", lambda: member_view(member))
    return member


class PutMember(Change[Member]):
    """Sets a role. Only the operator may add someone this way."""

    user_id: str
    role: Role

    async def plan(self, draft: Draft) -> Member:
        require_scopes(draft.caller.scopes, [ADMIN])
        if draft.caller.type != "operator":
            _require_member(draft, self.user_id)
        if self.role != "admin":
            _keep_an_admin_besides(draft, self.user_id)
        (users,) = await draft.read(USERS.select("id = $1", self.user_id))
        if not users:
            raise errors.not_found("user")
        return await add_or_update_member(draft, USERS.parse(users)[0], self.role)


async def _emit_removal(draft: Draft, user_id: str) -> None:
    state = draft.state
    if draft.subscribers("member.removed"):
        (rows,) = await draft.read(membership(state.id, user_id))
        for member in MEMBERS.parse(rows):
            draft.emit("member.removed", partial(member_view, member))


class RemoveMember(Change[None]):
    user_id: str
    revoke_keys: bool
    urgent = True

    async def plan(self, draft: Draft) -> None:
        state, caller, user_id = draft.state, draft.caller, self.user_id
        caller.require_unnarrowed()
        if caller.subject != user_id:
            require_scopes(caller.scopes, [ADMIN])
        _require_member(draft, user_id)
        _keep_an_admin_besides(draft, user_id)
        await _emit_removal(draft, user_id)
        _then_set_role(draft, user_id, None)
        end_sessions_of(draft, user_id, audited=False)
        if self.revoke_keys:
            revoke_keys_of(draft, user_id)
        draft.write(delete_member(state.id, user_id), delete_if_local(state.id, user_id))
        draft.changes_owners_of(owned_through_member(user_id, state.id))
        draft.audit("member.removed", user_id, revoke_keys=self.revoke_keys)
