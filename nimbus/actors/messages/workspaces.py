"""Changes to the workspace itself."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from nimbus.actors.messages.sso_connections import stored_connections
from nimbus.actors.state.draft import Draft
from nimbus.actors.state.message_types import Change
from nimbus.domain.access.plan_settings import with_settings
from nimbus.domain.access.rule_tree import RuleTree
from nimbus.domain.errors import conflict, tier_required
from nimbus.domain.limits.workspace_limits import WorkspaceLimits
from nimbus.domain.records import Workspace
from nimbus.domain.scopes import ADMIN, require_scopes
from nimbus.storage.tables.bulk_changes import BulkChange, begin
from nimbus.storage.tables.owners import owned_by_apps_in
from nimbus.storage.tables.webhooks import delete_webhooks_of
from nimbus.storage.tables.workspaces import KEPT_FOR_BILLING, WORKSPACES

_OPERATOR_SETTINGS = frozenset({"tier", "plan", "limit_overrides", "suspended", "metadata"})
_RATE_LIMITS = ("user_rate_limit", "key_rate_limit", "workspace_rate_limit")
_ENTERPRISE_SETTINGS = ("cors_origins", "require_sso")


class EditWorkspace(Change[Workspace]):
    values: Mapping[str, Any]  # fields of Workspace
    rules: RuleTree

    async def plan(self, draft: Draft) -> Workspace:
        require_scopes(draft.caller.scopes, [ADMIN])
        assert _OPERATOR_SETTINGS.isdisjoint(self.values) or draft.caller.type == "operator"
        workspace = with_settings(draft.workspace, self.values, self.rules)
        may_set_limits = WorkspaceLimits.of(workspace, self.rules.plans).may_be_set
        for setting in _RATE_LIMITS:
            if self.values.get(setting) and not may_set_limits:
                raise tier_required(setting)
        for setting in _ENTERPRISE_SETTINGS:
            if self.values.get(setting) and workspace.tier != "enterprise":
                raise tier_required(setting)
        if self.values.get("require_sso") and not draft.workspace.require_sso:
            connections = await stored_connections(draft)
            if not any(each.authority for each in connections.values()):
                raise conflict("require_sso: set up an SSO connection first, and test it.")
        draft.write(WORKSPACES.update(workspace))
        draft.changes_owners_of(owned_by_apps_in(workspace.id))
        stored = {name: getattr(workspace, name) for name in self.values}
        draft.audit("workspace.updated", workspace.id, **stored)
        draft.then(partial(draft.state.put_workspace, workspace))
        return workspace


class SuspendWorkspace(EditWorkspace):
    """An edit that suspends. It must get through the flood that it is meant to stop."""

    urgent = True


class DeleteWorkspace(Change[None]):
    """Deletes the workspace with its members, sessions, keys and contacts. Its audit rows stay."""

    urgent = True

    async def plan(self, draft: Draft) -> None:
        assert draft.caller.type == "operator"
        workspace = draft.workspace
        draft.write(*begin(BulkChange("delete", workspace.id, workspace.id, draft.now)))
        draft.write(delete_webhooks_of(workspace.id))
        kept = {name: getattr(workspace, name) for name in KEPT_FOR_BILLING}
        draft.audit("workspace.deleted", workspace.id, **kept)
        draft.then(partial(draft.state.put_workspace, None))
        draft.then(partial(draft.state.deleted.add, workspace.id))
        draft.then_load(lambda _: draft.state.free_dropped())
