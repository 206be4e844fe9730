"""Creating, editing and deleting workspaces and members, and updating the caches they affect."""

from collections.abc import Mapping
from typing import Any

import trio

from nimbus.actors.messages.members import PutMember, RemoveMember
from nimbus.actors.messages.workspaces import DeleteWorkspace, EditWorkspace, SuspendWorkspace
from nimbus.domain import errors
from nimbus.domain.access.callers import Author, Caller
from nimbus.domain.access.plan_settings import with_settings
from nimbus.domain.ids import new_id
from nimbus.domain.records import Member, Tier, Workspace
from nimbus.domain.scopes import Role
from nimbus.flows.accounts.users import changing_user
from nimbus.flows.bulk.clean_up import clean_up_some
from nimbus.flows.service.service import Service
from nimbus.storage.audit.appending import audit_row
from nimbus.storage.tables.workspaces import WORKSPACES, find_workspaces


async def require_workspace(service: Service, caller: Caller) -> Workspace:
    found = await find_workspaces(service.database, caller.lane, [caller.workspace_id])
    if not found:
        raise errors.not_found("workspace")
    return found[0]


async def create_workspace(
    service: Service, by: Author, name: str, tier: Tier, **values: Any
) -> Workspace:
    """`values` are further fields of the workspace, such as its plan."""
    now = service.clock()
    workspace = with_settings(Workspace(new_id("ws", now), name, tier, now), values, service.rules)
    details = {field: getattr(workspace, field) for field in ("name", "tier", *values)}
    row = audit_row(workspace.id, now, by, "workspace.created", workspace.id, details)
    await service.database.commit([WORKSPACES.insert(workspace), row])
    return workspace


async def edit_workspace(service: Service, by: Author, values: Mapping[str, Any]) -> Workspace:
    change = SuspendWorkspace if values.get("suspended") else EditWorkspace
    with trio.CancelScope(shield=True):
        try:
            workspace = await service.submit(change(values, service.rules, by=by))
        finally:
            if values.keys() & {"cors_origins", "tier"}:
                service.origins.note_change()
    return workspace


async def delete_workspace(service: Service, by: Author) -> None:
    assert by.caller is not None
    with trio.CancelScope(shield=True):
        try:
            await service.submit(DeleteWorkspace(by=by))
        finally:
            service.origins.note_change()
        await clean_up_some(service, by.caller.workspace_id)


async def put_member(service: Service, by: Author, user_id: str, role: Role) -> Member:
    async with changing_user(service, user_id):
        return await service.submit(PutMember(user_id, role, by=by))


async def remove_member(service: Service, by: Author, user_id: str, *, revoke_keys: bool) -> None:
    assert by.caller is not None
    async with changing_user(service, user_id):
        await service.submit(RemoveMember(user_id, revoke_keys, by=by))
    await clean_up_some(service, by.caller.workspace_id)
