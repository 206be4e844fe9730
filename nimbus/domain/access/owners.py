"""Whether the owner of an invitation or a webhook still has the rights that it needs.

The owner is the user, API key or OAuth grant that made it. It lasts only while that owner could
make it again: an invitation needs `admin:*`, and a webhook the scopes that read its events.
"""

from collections.abc import Mapping
from typing import NamedTuple

from msgspec import Struct

from nimbus.domain.access.callers import Caller
from nimbus.domain.access.key_rules import refusal_of_use, workspaces_reached
from nimbus.domain.access.session_rules import unmet_requirement
from nimbus.domain.records import ApiKey, Policy, Session
from nimbus.domain.scopes import Role, Scopes, allows, role_allows


def owner_id_of(caller: Caller) -> str:
    """Return the user's id, which outlives a login, or else the id of the key or OAuth grant."""
    return caller.subject if caller.type == "user" else caller.credential_id


class RequiredRights(NamedTuple):
    """What an invitation or a webhook needs its owner to have."""

    workspace_id: str
    owner_id: str
    scopes: Scopes


class Owners(Struct, frozen=True):
    """The stored keys, grants and roles of some owners. An owner that is missing has no rights."""

    keys: Mapping[str, ApiKey]
    grants: Mapping[str, Session]
    roles: Mapping[tuple[str, str | None], Role]  # by workspace and user, if not disabled
    policies: Mapping[str, Policy]  # of the grants' workspaces

    def _role_of(self, user_id: str | None, workspace_id: str) -> Role | None:
        return self.roles.get((workspace_id, user_id))

    def _rights(self, required: RequiredRights, now: float) -> tuple[Role | None, Scopes | None]:
        """Return the owner's role (None if it has lost access), and any scopes that narrow it."""
        workspace_id, owner_id = required.workspace_id, required.owner_id
        if owner_id == "operator":
            return "admin", None
        if key := self.keys.get(owner_id):
            reaches = workspace_id in workspaces_reached(key, self._role_of)
            is_live = reaches and refusal_of_use(key, now) is None
            return key.creator_role if is_live else None, key.scopes
        if grant := self.grants.get(owner_id):
            policy = self.policies.get(workspace_id, Policy())
            is_live = now < grant.expires_at and unmet_requirement(policy, grant) is None
            return self._role_of(grant.user_id, workspace_id) if is_live else None, grant.scopes
        return self._role_of(owner_id, workspace_id), None

    def have_rights(self, required: RequiredRights, now: float) -> bool:
        # The scope catalogue is not used: a command run without the route rules knows fewer scopes.
        role, granted = self._rights(required, now)
        return role is not None and all(
            role_allows(role, scope) and (granted is None or allows(granted, scope))
            for scope in required.scopes
        )
