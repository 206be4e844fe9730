"""Account Settings → API Keys."""

import json
import shlex
from collections.abc import Sequence
from datetime import date
from typing import Any
from urllib.parse import urlencode

from msgspec import UNSET

from nimbus.domain.errors import Problem, invalid
from nimbus.domain.scopes import ADMIN
from nimbus.domain.times import format_time, parse_time
from nimbus.flows.limits.reading import read_key_limits
from nimbus.http.console.base.routing import Pages
from nimbus.http.console.base.visit import Visit
from nimbus.http.guard.routing import Reply
from nimbus.http.routes import keys
from nimbus.http.routes.keys import MANAGE_KEYS, REVOKE_KEYS, KeyView

pages = Pages()

_DAY = 86_400
_LIFETIME_DAYS = ("30", "90", "365")


def _key_status(visit: Visit, key: KeyView) -> str:
    now = visit.service.clock()
    if key.revoked_at is not None:
        return "revoked"
    if key.expires_at is not None and parse_time(key.expires_at) <= now:
        return "expired"
    if key.disabled:
        return "off"
    if key.replaced_by is not None:
        return "rotated"
    return "old" if now - parse_time(key.created_at) > 365 * _DAY else "active"


def _scopes_on_offer(visit: Visit, held: Sequence[str] = ()) -> dict[str, list[str]]:
    """Group the form's scopes by subject, read before write. `admin:*` has its own checkbox."""
    caller, by_subject = visit.exchange.caller, dict[str, list[str]]()
    offered = {*(visit.service.scopes.known if caller.is_admin else caller.scopes), *held}
    for scope in sorted(offered - {ADMIN}):
        by_subject.setdefault(scope.partition(":")[0], []).append(scope)
    return by_subject


def _expiry(visit: Visit) -> Any:
    match visit.form.get("lifetime"):
        case "unchanged":
            return UNSET
        case "never":
            return None
        case str(days) if days in _LIFETIME_DAYS:
            return format_time(int(visit.service.clock()) + int(days) * _DAY)
    try:
        return f"{date.fromisoformat(visit.form.get('expires_at', '').strip())}T23:59:59Z"
    except ValueError:
        raise invalid("expires_at", "give a date, such as 2030-01-31.") from None


async def _metadata(visit: Visit) -> dict[str, Any]:
    try:
        return await visit.json_object("metadata")
    except Problem:
        raise invalid("metadata", 'give a JSON object, such as {"team": "sales"}.') from None


async def _terms(visit: Visit) -> dict[str, Any]:
    blocks = visit.form.get("allowed_cidrs", "").strip()
    terms: dict[str, Any] = {"scopes": visit.form.getlist("scopes"), "allowed_cidrs": blocks or []}
    if "rate_limit" in visit.form:
        terms["rate_limit"] = visit.number("rate_limit")
    terms["metadata"] = await _metadata(visit) if "metadata" in visit.form else UNSET
    return {**terms, "name": visit.form.get("name", ""), "expires_at": _expiry(visit)}


async def _show_secret(visit: Visit, key: KeyView, title: str) -> Reply:
    header = shlex.quote(f"Authorization: Bearer {key.key}")
    curl = f"curl {shlex.quote(visit.service.public_url + '/api/v1/auth/me/')} -H {header}"
    return await visit.page("keys/secret.html", key=key, curl=curl, heading=title)


def _redirect_to_search(visit: Visit, search: str) -> Reply:
    return visit.back_to(f"keys/?{urlencode({'search': search})}" if search else "keys/")


@pages.get("/keys/", MANAGE_KEYS)
async def list_keys(visit: Visit) -> Reply:
    query = await visit.read(keys.KeyQuery) if visit.problem is None else keys.KeyQuery()
    if visit.problem is None and query.search != visit.query.get("search", ""):
        # Redirect to the cleaned search, or the page's links could hold a whole key.
        return _redirect_to_search(visit, query.search)
    page = await keys.list_managed_keys(visit.exchange, query)
    rows = [(key, _key_status(visit, key)) for key in page.results]
    rows.sort(key=lambda row: row[1] in ("revoked", "expired"))
    return await visit.page("keys/list.html", page=page, rows=rows, search=query.search)


@pages.post("/keys/", MANAGE_KEYS, form=list_keys)
async def search_keys(visit: Visit) -> Reply:
    """Search by POST, because people paste a whole key. Only its prefix is put in the URL."""
    return _redirect_to_search(visit, (await visit.read(keys.KeyQuery)).search)


@pages.get("/keys/new/", MANAGE_KEYS)
async def new_key_form(visit: Visit) -> Reply:
    return await visit.page("keys/new.html", key=None, offered=_scopes_on_offer(visit))


@pages.post("/keys/new/", MANAGE_KEYS, form=new_key_form)
async def create_key(visit: Visit) -> Reply:
    key = await keys.create_key(
        visit.exchange, await visit.read(keys.NewKeyBody, **await _terms(visit))
    )
    return await _show_secret(visit, key, "Your new key")


@pages.get("/keys/<key_id>/", MANAGE_KEYS)
async def show_key(visit: Visit, key_id: str) -> Reply:
    key = await keys.read_key(visit.exchange, key_id)
    return await visit.page(
        "keys/key.html",
        key=key,
        standing=_key_status(visit, key),
        offered=_scopes_on_offer(visit, key.scopes),
        metadata=json.dumps(key.metadata, ensure_ascii=False) if key.metadata else "",
        readings=await read_key_limits(visit.service, key.workspace_id, key.id),
    )


@pages.post("/keys/<key_id>/", MANAGE_KEYS, form=show_key)
async def edit_key(visit: Visit, key_id: str) -> Reply:
    await keys.edit_key(
        visit.exchange, key_id, await visit.read(keys.EditKeyBody, **await _terms(visit))
    )
    return visit.back_to(f"keys/{key_id}/", "The key is changed, from its next request on.")


@pages.get("/keys/<key_id>/turn-off/", MANAGE_KEYS)
async def turn_off_form(visit: Visit, key_id: str) -> Reply:
    return await visit.page("keys/turn_off.html", key=await keys.read_key(visit.exchange, key_id))


@pages.post("/keys/<key_id>/turn-off/", REVOKE_KEYS, form=show_key)
async def turn_off_key(visit: Visit, key_id: str) -> Reply:
    await keys.edit_key(visit.exchange, key_id, keys.EditKeyBody(disabled=True))
    return visit.back_to(f"keys/{key_id}/", "The key is off.")


@pages.post("/keys/<key_id>/turn-on/", MANAGE_KEYS, form=show_key)
async def turn_on_key(visit: Visit, key_id: str) -> Reply:
    await keys.edit_key(visit.exchange, key_id, keys.EditKeyBody(disabled=False))
    return visit.back_to(f"keys/{key_id}/", "The key is on, from its next request.")


@pages.get("/keys/<key_id>/rotate/", MANAGE_KEYS)
async def rotation_form(visit: Visit, key_id: str) -> Reply:
    return await visit.page("keys/rotate.html", key=await keys.read_key(visit.exchange, key_id))


@pages.post("/keys/<key_id>/rotate/", MANAGE_KEYS, form=rotation_form)
async def rotate_key(visit: Visit, key_id: str) -> Reply:
    key = await keys.rotate_key(visit.exchange, key_id, await visit.read(keys.RotateBody))
    return await _show_secret(visit, key, "Your rotated key")


@pages.get("/keys/<key_id>/revoke/", MANAGE_KEYS)
async def revocation_form(visit: Visit, key_id: str) -> Reply:
    return await visit.page("keys/revoke.html", key=await keys.read_key(visit.exchange, key_id))


@pages.post("/keys/<key_id>/revoke/", REVOKE_KEYS)
async def revoke_key(visit: Visit, key_id: str) -> Reply:
    await keys.revoke_key(visit.exchange, key_id)
    return visit.back_to("keys/", "The key is revoked. Requests with it now get 401.")
