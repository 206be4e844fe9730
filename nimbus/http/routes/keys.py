"""Routes that create, list, edit, turn off, rotate and revoke API keys."""

from typing import Annotated, TypeVar

from msgspec import UNSET, Meta, Struct, UnsetType

from nimbus.actors.messages.keys import CreateKey, DisableKey, EditKey, RevokeKey, RotateKey
from nimbus.actors.state.message_types import Change
from nimbus.domain import errors
from nimbus.domain.access.key_rules import may_manage
from nimbus.domain.access.key_search import parse_key_name, parse_key_search
from nimbus.domain.access.views import KeyView as KeyView
from nimbus.domain.access.views import key_view
from nimbus.domain.addresses import MOST_BLOCKS, parse_networks
from nimbus.domain.limits.bucket import Meter
from nimbus.domain.limits.workspace_limits import WorkspaceLimits
from nimbus.domain.records import ApiKey
from nimbus.domain.text import split_list
from nimbus.domain.times import parse_time
from nimbus.flows.audit.usage import read_meters
from nimbus.http.guard.access import Access
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.pages import read_page
from nimbus.http.guard.routing import TIER_REQUIRED, RouteGroup
from nimbus.http.wire.inputs import (
    Metadata,
    RateLimit,
    ScopeList,
    entry_by_entry,
    given_fields,
    parse_id,
)
from nimbus.http.wire.paging import Page, PageQuery
from nimbus.http.wire.pausing import Pausing
from nimbus.storage.table import Window
from nimbus.storage.tables.keys import find_key, limits_over_keys, list_keys

R = TypeVar("R")

routes = RouteGroup()

MANAGE_KEYS = Access(unnarrowed=True)
REVOKE_KEYS = Access(unnarrowed=True, urgent=True)
_REFUSED_TERMS = (TIER_REQUIRED, (403, "plan_limit"))
_LONGEST_GRACE_SECONDS = 365 * 86_400
_LONGEST_BLOCK = 200  # longer text is refused by its start, since parsing it all is slow

KeyName = Annotated[str, parse_key_name]


def _spell_blocks(blocks: list[str]) -> tuple[str, ...]:
    return tuple(map(str, parse_networks(blocks)))


def _parse_cidrs(given: list[str] | str) -> Pausing[tuple[str, ...]]:
    entries = []
    for entry in [given] if isinstance(given, str) else given:
        closed_up = entry.replace(" /", "/")
        yield
        entries.append(closed_up.replace("/ ", "/"))
    yield
    blocks = [
        each if len(each) <= _LONGEST_BLOCK else f"{each[:_LONGEST_BLOCK]}..."
        for each in split_list(entries)
    ]
    if entries and not blocks:
        blocks = [""]  # which is refused as blank
    return (yield from entry_by_entry(_spell_blocks, blocks, MOST_BLOCKS))


def _parse_ids(given: list[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(parse_id, given)))


class KeyTerms(Struct, kw_only=True):
    # Scopes cannot be null: a client's missing value must not turn into an admin key.
    scopes: ScopeList | UnsetType = UNSET
    expires_at: Annotated[str, parse_time] | UnsetType | None = UNSET
    allowed_cidrs: Annotated[list[str] | str, _parse_cidrs] | UnsetType = UNSET
    workspace_ids: Annotated[list[str], Meta(max_length=1000), _parse_ids] | UnsetType = UNSET
    rate_limit: RateLimit | UnsetType | None = UNSET
    disabled: bool | UnsetType = UNSET
    metadata: Metadata | UnsetType | None = UNSET


class NewKeyBody(KeyTerms):
    name: KeyName


class EditKeyBody(KeyTerms):
    name: KeyName | UnsetType = UNSET


class KeyQuery(PageQuery):
    search: Annotated[str, parse_key_search] = ""


class RotateBody(Struct):
    grace_seconds: Annotated[int, Meta(ge=0, le=_LONGEST_GRACE_SECONDS)]


async def _views(exchange: Exchange, keys: list[ApiKey]) -> list[KeyView]:
    service, ids, limits = exchange.service, [key.id for key in keys], WorkspaceLimits()
    meters = await read_meters(service, exchange.caller.workspace_id, ids)
    if any(key.rate_limit for key in keys):
        limits = await limits_over_keys(service.database, exchange.caller, service.plans)
    return [key_view(service.scopes, limits, key, meters[key.id]) for key in keys]


def _new_view(exchange: Exchange, key: ApiKey, secret: str) -> KeyView:
    """Describe a new key with no database read, since a failed read would lose its secret."""
    # The key's rate limit has just been checked against the workspace's, so a default will do.
    return key_view(exchange.service.scopes, WorkspaceLimits(), key, Meter(), secret)


async def _stored_key(exchange: Exchange, key_id: str) -> ApiKey:
    key = await find_key(exchange.service.database, exchange.caller, key_id)
    if key is None or not may_manage(exchange.caller, key):
        raise errors.not_found("API key")
    return key


async def _is_revoked(exchange: Exchange, key_id: str, refusal: errors.Problem) -> bool:
    """Return whether an actor's 404 was for a revoked key, which actors do not keep in memory."""
    return refusal.status == 404 and (await _stored_key(exchange, key_id)).revoked_at is not None


async def _change_key(exchange: Exchange, key_id: str, change: Change[R]) -> R:
    try:
        return await exchange.service.submit(change)
    except errors.Problem as problem:
        if not exchange.over_limit and await _is_revoked(exchange, key_id, problem):
            raise errors.conflict("This key was revoked. Create a new one.") from None
        raise


@routes.add("POST", "/api-keys/", MANAGE_KEYS, 201, errors=_REFUSED_TERMS)
async def create_key(exchange: Exchange, body: NewKeyBody) -> KeyView:
    secret, minted = exchange.service.mint.new_key(exchange.caller.workspace_id)
    key = await exchange.service.submit(CreateKey(minted, given_fields(body), by=exchange.author))
    return _new_view(exchange, key, secret)


@routes.add("GET", "/api-keys/", MANAGE_KEYS)
async def list_managed_keys(exchange: Exchange, query: KeyQuery) -> Page[KeyView]:
    """`search` matches part of a name, the start of a prefix, or an id. Never send a whole key."""

    async def read(window: Window) -> list[KeyView]:
        keys = await list_keys(exchange.service.database, exchange.caller, window, query.search)
        return await _views(exchange, keys)

    return await read_page(exchange, query, read, lambda view: view)


@routes.add("GET", "/api-keys/<key_id>/", MANAGE_KEYS)
async def read_key(exchange: Exchange, key_id: str) -> KeyView:
    return (await _views(exchange, [await _stored_key(exchange, key_id)]))[0]


@routes.add("PATCH", "/api-keys/<key_id>/", REVOKE_KEYS, errors=_REFUSED_TERMS)
async def edit_key(exchange: Exchange, key_id: str, body: EditKeyBody) -> KeyView:
    """Over the rate limit, only `{"disabled": true}` succeeds, and only if that is a change."""
    terms, by = given_fields(body), exchange.author
    if terms == {"disabled": True}:
        key, is_changed = await _change_key(exchange, key_id, DisableKey(key_id, by=by))
        if exchange.over_limit and not is_changed:
            raise exchange.over_limit
    elif exchange.over_limit:
        raise exchange.over_limit
    else:
        key = await _change_key(exchange, key_id, EditKey(key_id, terms, by=by))
    (view,) = await _views(exchange, [key])
    if "disabled" in terms:  # the answer confirms that the key is on, too
        view.disabled = key.disabled
    return view


@routes.add("POST", "/api-keys/<key_id>/rotate/", MANAGE_KEYS, 201)
async def rotate_key(exchange: Exchange, key_id: str, body: RotateBody) -> KeyView:
    secret, minted = exchange.service.mint.new_key(exchange.caller.workspace_id)
    change = RotateKey(key_id, minted, body.grace_seconds, by=exchange.author)
    return _new_view(exchange, await _change_key(exchange, key_id, change), secret)


@routes.add("DELETE", "/api-keys/<key_id>/", REVOKE_KEYS, 204)
async def revoke_key(exchange: Exchange, key_id: str) -> None:
    try:
        await exchange.service.submit(RevokeKey(key_id, by=exchange.author))
    except errors.Problem as problem:
        # Revoking twice is harmless, but only the first time is exempt from the rate limit.
        if exchange.over_limit or not await _is_revoked(exchange, key_id, problem):
            raise
