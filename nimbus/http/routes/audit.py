"""Routes that search, export and verify the audit log."""

import math
import re
import struct
from typing import Annotated

from msgspec import Meta, Struct

from nimbus.domain import errors
from nimbus.domain.audit.chain import NO_WORKSPACE, ChainPosition, Outcome
from nimbus.domain.ids import is_id
from nimbus.domain.text import fold, parse_email
from nimbus.flows.accounts.workspaces import require_workspace
from nimbus.flows.audit import reading
from nimbus.flows.audit.verification import Bookmark, CheckedLog, verify_some
from nimbus.flows.service.audit_entries import AuditEntry
from nimbus.http.guard.access import ADMINS, OPERATOR
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.routing import Raw, Reply, RouteGroup
from nimbus.http.guard.turns import parse_in_turns
from nimbus.http.routes.audit_export import Format, download
from nimbus.http.wire.inputs import NoFields, parse_id, read_query
from nimbus.http.wire.paging import Page
from nimbus.http.wire.periods import Since, Until, period_bounds
from nimbus.scheduling.pacing import Pacer
from nimbus.storage.audit.search import Position, Search, find_id_by_name

routes = RouteGroup()
operator_routes = RouteGroup()

READ_LOG = ADMINS
_NAMED_ACTORS = ("operator", "system")
_POSITION = struct.Struct(">dq")
_BOOKMARK = re.compile(r"((?:[0-9a-f]{2}){0,200})\.(\d{1,19})\.((?:[0-9a-f]{2}){0,32})", re.ASCII)
_BAD_CURSOR = "pass next_cursor from the previous page, unchanged."


def _parse_actor_or_target(text: str) -> str:
    """Accept an id, an e-mail address or a key's prefix. A whole key is cut to its prefix."""
    name = fold(text)
    if key := re.fullmatch(r"(?:nmbapi_([0-9a-z]{8}).*|([0-9a-z]{8}))", name):
        return key[1] or key[2]
    if "@" in name:
        return parse_email(text)
    if name and name not in _NAMED_ACTORS and not is_id(name):
        raise ValueError(
            "give an id, a member's e-mail address, a key's prefix, operator or system."
        )
    return name


def _parse_action(text: str) -> str:
    if not re.fullmatch(r"([a-z0-9_]{1,50}(\.[a-z0-9_]{1,50}){1,3})?", action := fold(text)):
        raise ValueError("give a whole action, such as api_key.created.")
    return action


class AuditFilters(Struct):
    since: Since | None = None
    until: Until | None = None
    actor: Annotated[str, _parse_actor_or_target] = ""
    action: Annotated[str, _parse_action] = ""
    target: Annotated[str, _parse_actor_or_target] = ""
    outcome: Outcome | None = None


class AuditQuery(AuditFilters):
    cursor: str = ""
    page_size: Annotated[int, Meta(ge=1, le=500)] = 50


class ExportQuery(AuditFilters):
    format: Format = "csv"


class VerificationQuery(Struct):
    workspace_id: Annotated[str, parse_id] | None = None
    cursor: str = ""


class Verification(Struct):
    results: list[CheckedLog]
    next_cursor: str | None


def _position(cursor: str) -> Position:
    if re.fullmatch(r"[0-9a-f]{32}", cursor):
        created_at, sequence = _POSITION.unpack(bytes.fromhex(cursor))
        if math.isfinite(created_at):
            return created_at, sequence
    raise errors.invalid("cursor", _BAD_CURSOR)


async def _search(exchange: Exchange, filters: AuditFilters, cursor: str = "") -> Search:
    service, caller = exchange.service, exchange.caller
    log_id = caller.workspace_id
    if caller.type != "operator" and (await require_workspace(service, caller)).tier == "standard":
        raise errors.tier_required("The audit log")
    since, until = period_bounds(filters.since, filters.until)
    before = (math.inf if until is None else until, 0)
    if cursor:
        before = min(before, _position(cursor))
    equal = {"action": filters.action, "outcome": filters.outcome or ""}
    for column, name in (("actor_id", filters.actor), ("target_id", filters.target)):
        if name and name not in _NAMED_ACTORS and not is_id(name):
            name = await find_id_by_name(service.database, log_id, name) or name
        equal[column] = name
    if not cursor:
        await service.recorder.settle(log_id)
    given = {column: value for column, value in equal.items() if value}
    return Search(log_id, given, -math.inf if since is None else since, before)


@routes.add("GET", "/audit-log/", READ_LOG)
@operator_routes.add("GET", "/audit-log/", OPERATOR)
@operator_routes.add("GET", "/workspaces/<workspace_id>/audit-log/", OPERATOR)
async def list_audit_log(exchange: Exchange, query: AuditQuery) -> Page[AuditEntry]:
    """Lists the newest entries first."""
    search = await _search(exchange, query, query.cursor)
    database, pacer = exchange.service.database, Pacer(exchange.caller.lane)
    entries, last = await reading.read_page(database, search, query.page_size, pacer)
    return Page(entries, last and _POSITION.pack(*last).hex())


async def export(exchange: Exchange, query: ExportQuery, *, byte_order_mark: bool = False) -> Reply:
    search = await _search(exchange, query)
    pieces = reading.stream_entries(exchange.service, exchange.caller, search)
    return download(
        pieces, query.format, Pacer(exchange.caller.lane), byte_order_mark=byte_order_mark
    )


_FILE = Raw(bytes, ExportQuery)


@routes.add("GET", "/audit-log/export/", READ_LOG, raw=_FILE)
@operator_routes.add("GET", "/audit-log/export/", OPERATOR, raw=_FILE)
@operator_routes.add("GET", "/workspaces/<workspace_id>/audit-log/export/", OPERATOR, raw=_FILE)
async def export_audit_log(exchange: Exchange) -> Reply:
    """Streams the entries, newest first. If the export fails midway, the download is aborted."""
    await parse_in_turns(exchange, NoFields)
    return await export(exchange, read_query(ExportQuery, exchange.scope["query_string"]))


def _bookmark(query: VerificationQuery) -> Bookmark:
    if not query.cursor:
        return Bookmark(query.workspace_id or NO_WORKSPACE)
    if (parts := _BOOKMARK.fullmatch(query.cursor)) and int(parts[2]) < 2**63:
        log_id = bytes.fromhex(parts[1]).decode(errors="replace")
        if "\x00" not in log_id:
            return Bookmark(log_id, ChainPosition(int(parts[2]), bytes.fromhex(parts[3])))
    raise errors.invalid("cursor", _BAD_CURSOR)


@operator_routes.add("GET", "/audit-log/verify/", OPERATOR)
async def verify_audit_log(exchange: Exchange, query: VerificationQuery) -> Verification:
    """Checks part of the hash chains, or of one workspace's. Follow `next_cursor` until null."""
    only_one = query.workspace_id is not None
    database, key = exchange.service.database, exchange.service.chain_key
    checked, at = await verify_some(database, key, _bookmark(query), only_that_log=only_one)
    cursor = at and f"{at.log_id.encode().hex()}.{at.place.sequence}.{at.place.hash.hex()}"
    return Verification(checked, cursor or None)
