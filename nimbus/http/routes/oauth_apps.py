"""Routes for the operator to register OAuth apps, and for users to list and withdraw grants."""

from functools import partial
from typing import Annotated

from msgspec import UNSET, Struct, UnsetType

from nimbus.domain.credentials.oauth import OAuthApp, parse_redirect_uris
from nimbus.domain.scopes import Scopes
from nimbus.domain.times import format_time
from nimbus.flows.audit.usage import read_meters
from nimbus.flows.oauth import apps
from nimbus.flows.oauth.grants import HeldGrant, grants_of, withdraw
from nimbus.http.guard.access import OPERATOR
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.pages import read_page
from nimbus.http.guard.routing import RouteGroup
from nimbus.http.routes.sessions import END_OWN_SESSIONS, OWN_ACCOUNT
from nimbus.http.wire.inputs import Name, ScopeList, given_fields
from nimbus.http.wire.paging import Page, PageQuery
from nimbus.storage.table import Window
from nimbus.storage.tables.oauth_apps import list_apps

routes = RouteGroup()
grants = RouteGroup()

RedirectUris = Annotated[list[str] | str, parse_redirect_uris]


class NewAppBody(Struct):
    name: Name
    redirect_uris: RedirectUris
    scopes: ScopeList
    confidential: bool = True


class EditAppBody(Struct):
    name: Name | UnsetType = UNSET
    redirect_uris: RedirectUris | UnsetType = UNSET


class AppView(Struct, omit_defaults=True):
    id: str
    client_id: str
    name: str
    redirect_uris: tuple[str, ...]
    scopes: Scopes
    confidential: bool
    created_at: str
    client_secret: str | None = None


class GrantView(Struct):
    id: str
    client_id: str
    app_name: str
    workspace_id: str
    scopes: Scopes
    created_at: str
    last_used_at: str | None


def _app_view(app: OAuthApp, secret: str | None = None) -> AppView:
    return AppView(
        id=app.id,
        client_id=app.id,
        name=app.name,
        redirect_uris=app.redirect_uris,
        scopes=app.scopes,
        confidential=app.secret_digest is not None,
        created_at=format_time(app.created_at),
        client_secret=secret,
    )


@routes.add("POST", "/oauth-apps/", OPERATOR, 201)
async def create_oauth_app(exchange: Exchange, body: NewAppBody) -> AppView:
    service, author = exchange.service, exchange.author
    uris, scopes = tuple(body.redirect_uris), tuple(body.scopes)
    made = await apps.create_app(
        service, author, body.name, uris, scopes, confidential=body.confidential
    )
    return _app_view(*made)


@routes.add("GET", "/oauth-apps/", OPERATOR)
async def list_oauth_apps(exchange: Exchange, query: PageQuery) -> Page[AppView]:
    read = partial(list_apps, exchange.service.database)
    return await read_page(exchange, query, read, _app_view)


@routes.add("GET", "/oauth-apps/<app_id>/", OPERATOR)
async def read_oauth_app(exchange: Exchange, app_id: str) -> AppView:
    return _app_view(await apps.registered_app(exchange.service, app_id))


@routes.add("PATCH", "/oauth-apps/<app_id>/", OPERATOR)
async def edit_oauth_app(exchange: Exchange, app_id: str, body: EditAppBody) -> AppView:
    return _app_view(
        await apps.edit_app(exchange.service, exchange.author, app_id, given_fields(body))
    )


@routes.add("POST", "/oauth-apps/<app_id>/secret/", OPERATOR)
async def replace_client_secret(exchange: Exchange, app_id: str) -> AppView:
    """The old secret stops working at once. Tokens that were already issued stay valid."""
    return _app_view(*await apps.replace_secret(exchange.service, exchange.author, app_id))


@routes.add("DELETE", "/oauth-apps/<app_id>/", OPERATOR, 204)
async def delete_oauth_app(exchange: Exchange, app_id: str) -> None:
    """Deletes the app and revokes all tokens that were issued to it."""
    await apps.delete_app(exchange.service, exchange.author, app_id)


async def _grant_view(exchange: Exchange, grant: HeldGrant) -> GrantView:
    first, ids = grant.first, list(grant.newest_ids)
    meters = await read_meters(exchange.service, first.workspace_id, ids)
    uses = [meter.last_used_at for meter in meters.values() if meter.last_used_at]
    return GrantView(
        id=first.id,
        client_id=str(first.app_id),
        app_name=grant.app_name,
        workspace_id=first.workspace_id,
        scopes=tuple(sorted(grant.scopes)),
        created_at=format_time(first.created_at),
        last_used_at=format_time(max(uses)) if uses else None,
    )


@grants.add("GET", "/grants/", OWN_ACCOUNT)
async def list_own_grants(exchange: Exchange, query: PageQuery) -> Page[GrantView]:
    held = await grants_of(exchange.service, exchange.caller)

    async def read(window: Window) -> list[GrantView]:
        later = [grant for grant in held if grant.first.id > window.after]
        return [await _grant_view(exchange, grant) for grant in later[: window.size + 1]]

    return await read_page(exchange, query, read, lambda view: view)


@grants.add("DELETE", "/grants/<grant_id>/", END_OWN_SESSIONS, 204)
async def withdraw_grant(exchange: Exchange, grant_id: str) -> None:
    await withdraw(exchange.service, exchange.author, grant_id)
