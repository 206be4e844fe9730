"""Finding or creating the member that an identity provider has authenticated.

Only this workspace's members are searched. An account elsewhere with the same e-mail address is
neither linked nor blocked, and the provider cannot learn that it exists.
"""

from collections.abc import Sequence
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from nimbus.actors.messages.members import add_or_update_member
from nimbus.actors.messages.sso_connections import require_enterprise, stored_connection
from nimbus.actors.state.draft import Draft
from nimbus.actors.state.message_types import Change
from nimbus.domain.ids import new_id, random_text
from nimbus.domain.records import User
from nimbus.domain.scopes import Role
from nimbus.domain.sso.connections import Connection, check_domain, role_for
from nimbus.domain.sso.identity import Identity, LoginRefused
from nimbus.storage.drivers.driver import Statement
from nimbus.storage.tables import sso
from nimbus.storage.tables.throttles import StoredThrottle
from nimbus.storage.tables.users import USERS

# No rate limit covers a provider, which could invent any number of users.
_NEW_MEMBERS = StoredThrottle("new members", burst=2000, every_seconds=2)


class Admission(Struct, frozen=True):
    user: User
    role: Role
    account: Literal["new", "linked", "known"]
    present_role: Role | None
    link_nonce: str


async def _find(draft: Draft, connection: Connection, identity: Identity) -> Admission:
    state = draft.state
    known, nonces, same_email, taken = await draft.read(
        sso.linked_user(connection.id, identity.subject),
        sso.nonce_of_link(connection.id, identity.subject),
        sso.members_with_email(state.id, identity.email),
        sso.links_with_email(connection.id, identity.email),
    )
    check_domain(connection, identity, is_member=bool(known or same_email))
    if taken and not known:
        raise LoginRefused(
            f"{identity.email} is linked to another user of this provider. If the address has "
            "changed hands, ask an admin to remove that member first.",
            identity.arrived,
        )
    newcomer = User(new_id("usr", draft.now), identity.email, "", draft.now, local_to=state.id)
    user = next(iter(USERS.parse(known or same_email)), newcomer)
    if user.disabled:
        raise LoginRefused("This account is disabled. Ask the operator.", identity.arrived)
    if user.local_to is not None and not same_email:  # only SSO-made accounts get a new e-mail
        user = replace(user, email=identity.email)
    present = state.role_of(user.id, state.id)
    role = role_for(connection, identity, present)
    if state.is_last_admin(user.id):
        role = "admin"  # the last admin is never demoted
    if known:
        return Admission(user, role, "known", present, nonces[0][0])
    return Admission(user, role, "linked" if same_email else "new", present, random_text(16))


class PreviewAdmission(Change[Admission]):
    """Returns the user and role that a login would get, and writes nothing."""

    connection: Connection  # as it was when the provider's answer was checked
    identity: Identity

    async def plan(self, draft: Draft) -> Admission:
        require_enterprise(draft)
        current = await stored_connection(draft, self.connection.id)
        seen = self.connection
        if (current.authority, current.metadata) != (seen.authority, seen.metadata):
            raise LoginRefused("The connection was just changed. Sign in again.")
        return await _find(draft, current, self.identity)


class Admit(PreviewAdmission):
    """Creates, links or updates the member. Send it inside `changing_user(preview.user.id)`."""

    preview: Admission
    proofs: Sequence[Statement]

    async def plan(self, draft: Draft) -> Admission:
        admission = await PreviewAdmission.plan(self, draft)
        user, connection = admission.user, self.connection
        if user.local_to is None and user.id != self.preview.user.id:
            raise LoginRefused("The workspace's members were just changed. Sign in again.")
        draft.write(*self.proofs)
        is_known = user.local_to is not None and draft.state.is_member(user.id)
        is_renamed = is_known and draft.state.email_of(user.id) != user.email
        if admission.account == "new":
            draft.write(_NEW_MEMBERS.charge(connection.workspace_id, draft.now), USERS.insert(user))
        elif is_renamed:
            draft.write(USERS.update(user, ["email", "login_name"]))
        if is_renamed or admission.role != admission.present_role:
            await add_or_update_member(draft, user, admission.role)
        if admission.account != "known":
            draft.write(*sso.link(connection, self.identity.subject, user.id, admission.link_nonce))
        details = {"user_id": user.id, "account": admission.account}
        draft.audit("sso_connection.vouched", connection.id, **details)
        return admission
