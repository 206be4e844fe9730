"""Routes that list a workspace's members, change their roles and remove them."""

from functools import partial

from msgspec import Struct

from nimbus.domain.access.views import MemberView, member_view
from nimbus.domain.errors import not_found
from nimbus.domain.scopes import ADMIN, Role, require_scopes
from nimbus.flows.accounts import workspaces
from nimbus.http.guard.access import ADMINISTRATION, ADMINS, Access
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.pages import read_page
from nimbus.http.guard.routing import RouteGroup
from nimbus.http.wire.paging import Page, PageQuery
from nimbus.storage.tables.members import MEMBERS, list_members, membership

routes = RouteGroup()

# No scope, because anyone may leave. Removing someone else takes an admin.
REMOVE_MEMBERS = Access(unnarrowed=True, urgent=True)
LAST_ADMIN = (409, "last_admin")


class RoleBody(Struct):
    role: Role


class RemovalQuery(Struct):
    revoke_keys: bool = False


@routes.add("GET", "/members/", ADMINS)
async def list_all_members(exchange: Exchange, query: PageQuery) -> Page[MemberView]:
    database, workspace_id = exchange.service.database, exchange.caller.workspace_id
    read = partial(list_members, database, workspace_id)
    return await read_page(exchange, query, read, member_view)


@routes.add("PATCH", "/members/<user_id>/", ADMINISTRATION, errors=[LAST_ADMIN])
async def set_role(exchange: Exchange, user_id: str, body: RoleBody) -> MemberView:
    member = await workspaces.put_member(exchange.service, exchange.author, user_id, body.role)
    return member_view(member)


@routes.add("GET", "/members/<user_id>/", Access(unnarrowed=True))
async def read_member(exchange: Exchange, user_id: str) -> MemberView:
    """You can read your own membership. Reading another member needs the scope admin:*."""
    caller = exchange.caller
    if user_id != caller.subject:
        require_scopes(caller.scopes, [ADMIN])
    query = membership(caller.workspace_id, user_id)
    for member in MEMBERS.parse(await exchange.service.database.read(caller.lane, query)):
        return member_view(member)
    raise not_found("member")


@routes.add("DELETE", "/members/<user_id>/", REMOVE_MEMBERS, 204, errors=[LAST_ADMIN])
async def remove_member(exchange: Exchange, user_id: str, query: RemovalQuery) -> None:
    await workspaces.remove_member(
        exchange.service, exchange.author, user_id, revoke_keys=query.revoke_keys
    )
