"""Workspaces, as their members see them."""

from typing import Annotated

from msgspec import UNSET, Struct, UnsetType

from nimbus.domain.records import Policy, Tier, Workspace
from nimbus.domain.scopes import ADMIN
from nimbus.domain.text import parse_origins
from nimbus.domain.times import format_time
from nimbus.flows import workspaces
from nimbus.http.access import ANY_CREDENTIAL, Access
from nimbus.http.exchange import Exchange
from nimbus.http.inputs import Name, RateLimit, given_fields
from nimbus.http.paging import Page, PageQuery
from nimbus.http.routing import TIER_REQUIRED, RouteGroup
from nimbus.storage.workspaces import find_workspaces

routes = RouteGroup()


class WorkspaceSettings(Struct):
    name: Name | UnsetType = UNSET
    user_rate_limit: RateLimit | UnsetType | None = UNSET
    key_rate_limit: RateLimit | UnsetType | None = UNSET
    workspace_rate_limit: RateLimit | UnsetType | None = UNSET
    cors_origins: Annotated[list[str] | str, parse_origins] | UnsetType = UNSET


class WorkspaceView(Struct):
    id: str
    name: str
    tier: Tier
    created_at: str
    user_rate_limit: int
    key_rate_limit: int
    workspace_rate_limit: int | None
    cors_origins: tuple[str, ...]


def workspace_view(workspace: Workspace) -> WorkspaceView:
    policy = Policy.of(workspace)
    return WorkspaceView(
        id=workspace.id,
        name=workspace.name,
        tier=workspace.tier,
        created_at=format_time(workspace.created_at),
        user_rate_limit=policy.user_rate_limit,
        key_rate_limit=policy.key_rate_limit,
        workspace_rate_limit=policy.workspace_rate_limit,
        cors_origins=policy.cors_origins,
    )


@routes.add("GET", "/workspaces/", ANY_CREDENTIAL)
async def list_within_reach(exchange: Exchange, query: PageQuery) -> Page[WorkspaceView]:
    caller = exchange.caller
    ids = sorted(each for each in caller.workspaces if each > query.cursor)[: query.page_size + 1]
    found = await find_workspaces(exchange.service.database, caller.home_id, ids)
    return query.page([workspace_view(workspace) for workspace in found])


@routes.add("GET", "/workspaces/<workspace_id>/", ANY_CREDENTIAL)
async def read_workspace(exchange: Exchange) -> WorkspaceView:
    workspace = await workspaces.require_workspace(exchange.service, exchange.caller)
    return workspace_view(workspace)


@routes.add("PATCH", "/workspaces/<workspace_id>/", Access(scope=ADMIN), errors=[TIER_REQUIRED])
async def edit_workspace(exchange: Exchange, body: WorkspaceSettings) -> WorkspaceView:
    values = given_fields(body)
    return workspace_view(
        await workspaces.edit_workspace(exchange.service, exchange.author, values)
    )
