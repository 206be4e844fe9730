"""The operator's routes for workspaces and users. For keys and members it reuses the tenants'."""

from functools import partial
from typing import Annotated, Any

from msgspec import UNSET, Meta, Struct, UnsetType
from msgspec.structs import asdict

from nimbus.domain.errors import quote
from nimbus.domain.limits.plans import Plans
from nimbus.domain.records import Tier, User, Workspace
from nimbus.domain.times import format_time
from nimbus.flows.accounts import users, workspaces
from nimbus.flows.accounts.factors import changes
from nimbus.http.guard.access import OPERATOR
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.pages import read_page
from nimbus.http.guard.routing import RouteGroup
from nimbus.http.routes.members import RemovalQuery, set_role
from nimbus.http.routes.workspaces import (
    EDIT_ERRORS,
    WorkspaceSettings,
    WorkspaceView,
    workspace_view,
)
from nimbus.http.wire.inputs import Email, Metadata, Name, NewPassword, given_fields
from nimbus.http.wire.paging import Page, PageQuery
from nimbus.storage.tables.users import list_users
from nimbus.storage.tables.workspaces import list_workspaces

routes = RouteGroup()


def _parse_overrides(given: dict[str, Any]) -> dict[str, int]:
    for name, value in given.items():
        if not (type(value) is int or (type(value) is float and value.is_integer())):
            raise ValueError(f"give {quote(name)} a whole number, or leave it out to remove it.")
    return {name: int(value) for name, value in given.items()}


_WHOLE_NUMBERS = Meta(extra_json_schema={"additionalProperties": {"type": "integer"}})
Overrides = Annotated[dict[str, Any], _WHOLE_NUMBERS, _parse_overrides]


class NewWorkspaceBody(Struct):
    name: Name
    tier: Tier = "standard"
    plan: str | UnsetType | None = UNSET
    limit_overrides: Overrides | UnsetType | None = UNSET
    suspended: bool | UnsetType = UNSET
    metadata: Metadata | UnsetType | None = UNSET


class EditWorkspaceBody(WorkspaceSettings):
    """`limit_overrides` and `metadata` are replaced whole. A `plan` of null means the default."""

    tier: Tier | UnsetType = UNSET
    plan: str | UnsetType | None = UNSET
    limit_overrides: Overrides | UnsetType | None = UNSET
    suspended: bool | UnsetType = UNSET
    metadata: Metadata | UnsetType | None = UNSET


class OperatorWorkspaceView(WorkspaceView):
    """`plan` is the plan in force. `assigned_plan` is null where that is the default plan."""

    assigned_plan: str | None
    limit_overrides: dict[str, int]
    metadata: dict[str, Any] | None


def _workspace_view(workspace: Workspace, plans: Plans) -> OperatorWorkspaceView:
    return OperatorWorkspaceView(
        **asdict(workspace_view(workspace, plans)),
        assigned_plan=workspace.plan,
        limit_overrides=workspace.limit_overrides,
        metadata=workspace.metadata,
    )


class NewUserBody(Struct):
    email: Email
    password: NewPassword
    disabled: bool = False


class EditUserBody(Struct):
    email: Email | UnsetType = UNSET
    password: NewPassword | UnsetType = UNSET
    disabled: bool | UnsetType = UNSET


class UserQuery(PageQuery):
    email: Email | None = None


class UserView(Struct):
    id: str
    email: str
    disabled: bool
    created_at: str
    local_to: str | None


def _user_view(user: User) -> UserView:
    return UserView(user.id, user.email, user.disabled, format_time(user.created_at), user.local_to)


routes.add("PUT", "/workspaces/<workspace_id>/members/<user_id>/", OPERATOR)(set_role)


@routes.add("POST", "/workspaces/", OPERATOR, 201)
async def create_workspace(exchange: Exchange, body: NewWorkspaceBody) -> OperatorWorkspaceView:
    service, author = exchange.service, exchange.author
    created = await workspaces.create_workspace(service, author, **given_fields(body))
    return _workspace_view(created, service.plans)


@routes.add("GET", "/workspaces/", OPERATOR)
async def list_all_workspaces(exchange: Exchange, query: PageQuery) -> Page[OperatorWorkspaceView]:
    service = exchange.service
    read = partial(list_workspaces, service.database)
    return await read_page(exchange, query, read, lambda each: _workspace_view(each, service.plans))


@routes.add("GET", "/workspaces/<workspace_id>/", OPERATOR)
async def read_any_workspace(exchange: Exchange) -> OperatorWorkspaceView:
    workspace = await workspaces.require_workspace(exchange.service, exchange.caller)
    return _workspace_view(workspace, exchange.service.plans)


@routes.add("PATCH", "/workspaces/<workspace_id>/", OPERATOR, errors=EDIT_ERRORS)
async def edit_any_workspace(exchange: Exchange, body: EditWorkspaceBody) -> OperatorWorkspaceView:
    edited = await workspaces.edit_workspace(exchange.service, exchange.author, given_fields(body))
    return _workspace_view(edited, exchange.service.plans)


@routes.add("DELETE", "/workspaces/<workspace_id>/", OPERATOR, 204)
async def delete_workspace(exchange: Exchange) -> None:
    await workspaces.delete_workspace(exchange.service, exchange.author)


@routes.add("POST", "/users/", OPERATOR, 201)
async def create_user(exchange: Exchange, body: NewUserBody) -> UserView:
    service = exchange.service
    user = await users.new_user(service, body.email, body.password, disabled=body.disabled)
    await users.create_user(service, exchange.author, user)
    return _user_view(user)


@routes.add("GET", "/users/", OPERATOR)
async def find_users(exchange: Exchange, query: UserQuery) -> Page[UserView]:
    read = partial(list_users, exchange.service.database, email=query.email)
    return await read_page(exchange, query, read, _user_view)


@routes.add("GET", "/users/<user_id>/", OPERATOR)
async def read_user(exchange: Exchange, user_id: str) -> UserView:
    return _user_view(await users.require_user(exchange.service, user_id))


@routes.add("PATCH", "/users/<user_id>/", OPERATOR)
async def edit_user(
    exchange: Exchange, user_id: str, body: EditUserBody, query: RemovalQuery
) -> UserView:
    values = given_fields(body)
    user = await users.edit_user(exchange.service, exchange.author, user_id, values)
    if query.revoke_keys:
        await users.revoke_keys_of(exchange.service, exchange.author, user_id)
    return _user_view(user)


@routes.add("DELETE", "/users/<user_id>/", OPERATOR, 204)
async def delete_user(exchange: Exchange, user_id: str, query: RemovalQuery) -> None:
    if query.revoke_keys:
        # Disabled first, so that no key is made in between, and a failure can be retried.
        await edit_user(exchange, user_id, EditUserBody(disabled=True), query)
    await users.delete_user(exchange.service, exchange.author, user_id)


@routes.add("DELETE", "/users/<user_id>/factors/", OPERATOR, 204)
async def reset_factors(exchange: Exchange, user_id: str) -> None:
    """Removes a locked-out user's second factors, ends their sessions, and tells them by mail."""
    await changes.reset_factors(exchange.service, exchange.author, user_id)
