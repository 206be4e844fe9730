"""Routes for members to list their workspaces, and to read and change a workspace's settings."""

from bisect import bisect_right
from functools import partial
from typing import Annotated

from msgspec import UNSET, Struct, UnsetType

from nimbus.actors.messages.sso_recovery import LiftSsoRequirement
from nimbus.domain.access.session_rules import unmet_requirement
from nimbus.domain.limits.plans import Plans
from nimbus.domain.limits.workspace_limits import WorkspaceLimits
from nimbus.domain.records import Policy, Tier, Workspace
from nimbus.domain.scopes import ADMIN
from nimbus.domain.text import MOST_ORIGINS, parse_origins, split_list
from nimbus.domain.times import format_time
from nimbus.flows.accounts import workspaces
from nimbus.flows.mail.outbox import queue_mail
from nimbus.http.guard.access import ADMINISTRATION, Access
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.pages import read_page
from nimbus.http.guard.routing import TIER_REQUIRED, RouteGroup
from nimbus.http.wire.inputs import Name, RateLimit, entry_by_entry, given_fields
from nimbus.http.wire.paging import Page, PageQuery
from nimbus.http.wire.pausing import Pausing
from nimbus.storage.table import Window
from nimbus.storage.tables.workspaces import find_workspaces

routes = RouteGroup()

_IDS_PER_READ = 64
EDIT_ERRORS = (TIER_REQUIRED, (403, "plan_limit"))
READ_SETTINGS = Access(management=True)
RECOVERY = Access("session", ADMIN, whole_account=True, even_if_restricted=True)


def _parse_origins(given: list[str] | str) -> Pausing[tuple[str, ...]]:
    return entry_by_entry(parse_origins, split_list(given), MOST_ORIGINS)


class WorkspaceSettings(Struct):
    name: Name | UnsetType = UNSET
    user_rate_limit: RateLimit | UnsetType | None = UNSET
    key_rate_limit: RateLimit | UnsetType | None = UNSET
    workspace_rate_limit: RateLimit | UnsetType | None = UNSET
    cors_origins: Annotated[list[str] | str, _parse_origins] | UnsetType = UNSET
    require_two_factor: bool | UnsetType = UNSET
    require_sso: bool | UnsetType = UNSET


class WorkspaceView(Struct):
    id: str
    name: str
    tier: Tier
    created_at: str
    user_rate_limit: int
    key_rate_limit: int
    workspace_rate_limit: int | None
    cors_origins: tuple[str, ...]
    require_two_factor: bool
    require_sso: bool
    plan: str | None
    suspended: bool


def workspace_view(workspace: Workspace, plans: Plans) -> WorkspaceView:
    policy, limits = Policy.of(workspace), WorkspaceLimits.of(workspace, plans)
    return WorkspaceView(
        id=workspace.id,
        name=workspace.name,
        tier=workspace.tier,
        created_at=format_time(workspace.created_at),
        user_rate_limit=limits.user_rate_limit,
        key_rate_limit=limits.key_rate_limit,
        workspace_rate_limit=limits.workspace_rate_limit,
        cors_origins=policy.cors_origins,
        require_two_factor=policy.require_two_factor,
        require_sso=policy.require_sso,
        plan=limits.plan,
        suspended=workspace.suspended,
    )


@routes.add("GET", "/workspaces/", READ_SETTINGS)
async def list_within_reach(exchange: Exchange, query: PageQuery) -> Page[WorkspaceView]:
    """Omits workspaces whose `require_sso` or `require_two_factor` your session does not meet."""
    caller, service = exchange.caller, exchange.service
    ids = sorted(caller.workspaces)

    async def read(window: Window) -> list[Workspace]:
        found, wanted = list[Workspace](), window.size + 1
        for start in range(bisect_right(ids, window.after), len(ids), _IDS_PER_READ):
            some = ids[start : start + _IDS_PER_READ]
            found += [
                workspace
                for workspace in await find_workspaces(service.database, caller.home_id, some)
                if caller.session is None
                or unmet_requirement(Policy.of(workspace), caller.session) is None
            ]
            if len(found) >= wanted:
                break
        return found[:wanted]

    return await read_page(exchange, query, read, lambda each: workspace_view(each, service.plans))


@routes.add("GET", "/workspaces/<workspace_id>/", READ_SETTINGS)
async def read_workspace(exchange: Exchange) -> WorkspaceView:
    workspace = await workspaces.require_workspace(exchange.service, exchange.caller)
    return workspace_view(workspace, exchange.service.plans)


@routes.add("PATCH", "/workspaces/<workspace_id>/", ADMINISTRATION, errors=EDIT_ERRORS)
async def edit_workspace(exchange: Exchange, body: WorkspaceSettings) -> WorkspaceView:
    edited = await workspaces.edit_workspace(exchange.service, exchange.author, given_fields(body))
    return workspace_view(edited, exchange.service.plans)


@routes.add("POST", "/auth/sso/lift-requirement/", RECOVERY)
async def lift_sso_requirement(exchange: Exchange) -> WorkspaceView:
    """Turns off `require_sso` in the workspace you logged in to with password and second factor."""
    service = exchange.service
    change = LiftSsoRequirement(partial(queue_mail, service), by=exchange.author)
    return workspace_view(await service.submit(change), service.plans)
