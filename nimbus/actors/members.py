"""Changes to who belongs to a workspace."""

from functools import partial

from msgspec.structs import replace

from nimbus.actors.draft import Draft
from nimbus.actors.keys import revoke_key
from nimbus.actors.messages import Change
from nimbus.actors.state import Person, people_of
from nimbus.domain import errors
from nimbus.domain.records import Member
from nimbus.domain.scopes import ADMIN, Role, require_scopes
from nimbus.storage.keys import set_creator_role
from nimbus.storage.members import (
    MEMBERS,
    delete_member,
    memberships_known_to,
    memberships_of,
    put_member,
)
from nimbus.storage.sessions import session_ids_of
from nimbus.storage.users import USERS


def _member(draft: Draft, user_id: str) -> Person:
    person = draft.state.people.get(user_id)
    if person is None or draft.state.id not in person.roles:
        raise errors.not_found("member")
    return person


def _keep_an_admin_besides(draft: Draft, user_id: str) -> None:
    """The operator is exempt: they can always name another admin."""
    state = draft.state
    if draft.caller.type != "operator" and state.role_of(user_id, state.id) == "admin":
        others = (other for other in state.people if other != user_id)
        if not any(state.role_of(other, state.id) == "admin" for other in others):
            raise errors.Problem(
                409, "last_admin", "This is the last admin. Make another member an admin first."
            )


class PutMember(Change[Member]):
    """Sets a role. Only the operator may add someone this way."""

    user_id: str
    role: Role

    async def plan(self, draft: Draft) -> Member:
        state, user_id = draft.state, self.user_id
        require_scopes(draft.caller.scopes, [ADMIN])
        workspace_id = draft.workspace.id
        if draft.caller.type != "operator":
            _member(draft, user_id)
        if self.role != "admin":
            _keep_an_admin_besides(draft, user_id)
        users, rows = await draft.read(USERS.select("id = $1", user_id), memberships_of(user_id))
        if not users:
            raise errors.not_found("user")
        (user,) = USERS.parse(users)
        memberships = {each.workspace_id: each for each in MEMBERS.parse(rows)}
        before = memberships.get(workspace_id)
        joined_at = before.created_at if before else draft.now
        member = Member(workspace_id, user_id, user.email, user.disabled, self.role, joined_at)
        memberships[workspace_id] = member

        draft.write(put_member(workspace_id, user_id, self.role, joined_at))
        draft.write(set_creator_role(workspace_id, user_id, self.role))
        draft.audit("member.updated" if before else "member.added", user_id, role=self.role)
        draft.then(partial(state.put_person, user_id, people_of(memberships.values())[user_id]))
        for key in state.keys_made_by(user_id):
            draft.then(partial(state.put_key, replace(key, creator_role=self.role)))
        return member


class RemoveMember(Change[None]):
    user_id: str
    revoke_keys: bool
    urgent = True

    async def plan(self, draft: Draft) -> None:
        state, caller, user_id = draft.state, draft.caller, self.user_id
        caller.require_unnarrowed()
        if caller.subject != user_id:
            require_scopes(caller.scopes, [ADMIN])
        person = _member(draft, user_id)
        _keep_an_admin_besides(draft, user_id)
        if self.revoke_keys:
            for key in state.keys_made_by(user_id):
                revoke_key(draft, key)
        draft.write(delete_member(state.id, user_id))
        draft.audit("member.removed", user_id, revoke_keys=self.revoke_keys)
        roles = {place: role for place, role in person.roles.items() if place != state.id}
        draft.then(partial(state.put_person, user_id, replace(person, roles=roles)))
        draft.then(partial(state.drop_sessions, state.session_ids_of(user_id)))


class ReloadUser(Change[None]):
    """Catches up with a committed change to the account, or to a membership elsewhere.

    It waits its turn among the changes, so a login committed earlier is in memory by then.
    """

    user_id: str
    urgent = True

    async def plan(self, draft: Draft) -> None:
        state, user_id = draft.state, self.user_id
        memberships, sessions = await draft.read(
            memberships_of(user_id), session_ids_of(state.id, user_id)
        )
        person = people_of(MEMBERS.parse(memberships)).get(user_id)
        ended = set(state.session_ids_of(user_id)) - {row[0] for row in sessions}
        draft.then(partial(state.put_person, user_id, person))
        draft.then(partial(state.drop_sessions, ended))


class ReloadPeople(Change[None]):
    """Catches up with the deletion of a workspace that some of the people belonged to."""

    urgent = True

    async def plan(self, draft: Draft) -> None:
        (rows,) = await draft.read(memberships_known_to(draft.state.id))
        draft.then(partial(draft.state.put_people, MEMBERS.parse(rows)))
