"""The next slice of each kind of bulk change, as a transaction of bounded size."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple, TypeVar

from msgspec.structs import replace

from nimbus.domain.access.views import key_view, session_origin, session_view
from nimbus.domain.limits.bucket import Meter
from nimbus.domain.limits.workspace_limits import WorkspaceLimits
from nimbus.domain.records import Session
from nimbus.domain.webhooks.events import new_event, subscribers
from nimbus.flows.audit.usage import read_meters
from nimbus.flows.service.service import Service
from nimbus.scheduling.pacing import Pacer
from nimbus.storage.audit.appending import append_like
from nimbus.storage.bulk import rows_after
from nimbus.storage.cluster.change_feed import unfed
from nimbus.storage.drivers.driver import Row, Statement
from nimbus.storage.tables import deletions, keys, sessions
from nimbus.storage.tables.bulk_changes import BulkChange
from nimbus.storage.tables.deliveries import fan_out
from nimbus.storage.tables.owners import end_ownerless, owned_by
from nimbus.storage.tables.webhooks import parse_subscriptions_of, subscriptions_in
from nimbus.storage.tables.workspaces import find_workspaces

T = TypeVar("T")

ROWS_PER_SLICE = 48
_FULL_STATEMENTS = 64  # an event takes one, and one more for each of up to 20 webhooks


class Slice(NamedTuple):
    statements: list[Statement]
    reached: str
    is_last: bool
    changed_users: Sequence[str] = ()  # whose memberships it deletes


async def while_small(
    lane: Hashable, items: Iterable[T], statements_for: Callable[[T], list[Statement]]
) -> tuple[list[T], list[Statement]]:
    """Return as many of the first items as fit in a slice, and their statements."""
    taken, statements, pacer = list[T](), list[Statement](), Pacer(lane)
    for item in items:
        taken.append(item)
        statements += statements_for(item)
        if len(statements) >= _FULL_STATEMENTS:
            break
        await pacer.pace()
    return taken, statements


async def find_subscribers(
    service: Service, lane: Hashable, workspace_ids: Iterable[str], event_type: str
) -> dict[str, list[str]]:
    """Return the webhooks that want the event, for each workspace that has any."""
    homes = sorted(set(workspace_ids))
    if not homes or not event_type:
        return {}
    found, pacer = dict[str, list[str]](), Pacer(lane)
    for row in await service.database.read(lane, subscriptions_in(*homes)):
        if wanted := subscribers(parse_subscriptions_of(row[0], [row]), event_type):
            found.setdefault(row[0], []).extend(wanted)
        await pacer.pace()
    return found


async def _next_rows(
    service: Service, lane: Hashable, change: BulkChange, covered: Statement
) -> Sequence[Row]:
    query = rows_after(covered, "id", change.reached, ROWS_PER_SLICE)
    return await service.database.read(lane, query)


def _slice_of(read: Sequence[Row], done: Sequence[Row], statements: list[Statement]) -> Slice:
    return Slice(statements, done[-1][0] if done else "", len(done) == len(read) < ROWS_PER_SLICE)


def quietly(service: Service, statements: Iterable[Statement]) -> list[Statement]:
    """In a cluster, keep the statements out of the change feed."""
    return list(statements) if service.settings.redis_url is None else unfed(statements)


def _end_what_is_owned_by(service: Service, owner_ids: Sequence[str]) -> list[Statement]:
    """This can follow late, because an invitation or a webhook checks its owner at each use."""
    return [end_ownerless(owned_by(owner_ids), service.clock())] if owner_ids else []


async def end_sessions(service: Service, lane: Hashable, change: BulkChange) -> Slice:
    rows = await _next_rows(service, lane, change, sessions.sessions_covered_by(change))
    if not rows:
        return _slice_of(rows, rows, [])
    found, now = sessions.SESSIONS.parse(rows), change.created_at
    homes = (session.workspace_id for session in found)
    listening = await find_subscribers(service, lane, homes, "session.ended")
    meters: dict[str, Meter] = {}
    for home_id in listening:
        ids = [session.id for session in found if session.workspace_id == home_id]
        meters |= await read_meters(service, home_id, ids)

    def tell(session: Session) -> list[Statement]:
        home_id, told = session.workspace_id, list[Statement]()
        if session.expires_at > now and change.audit is not None:
            details = {"user_id": session.user_id, **session_origin(session)}
            told.append(append_like(change.audit, home_id, session.id, **details))
        if session.expires_at > now and home_id in listening:
            view = session_view(session, meters[session.id])
            told += fan_out(new_event(home_id, "session.ended", view, now), listening[home_id])
        return told

    ended, statements = await while_small(lane, found, tell)
    check, delete = sessions.delete_sessions([session.id for session in ended])
    grants = [session.id for session in ended if session.app_id is not None]
    statements = [check, *statements, *quietly(service, [delete])]
    return _slice_of(rows, rows[: len(ended)], statements + _end_what_is_owned_by(service, grants))


async def clear_two_factor(service: Service, lane: Hashable, change: BulkChange) -> Slice:
    rows = await _next_rows(service, lane, change, sessions.sessions_covered_by(change))
    updates = [sessions.store_no_two_factor([row[0] for row in rows], change)] if rows else []
    return _slice_of(rows, rows, quietly(service, updates))


async def revoke_keys(service: Service, lane: Hashable, change: BulkChange) -> Slice:
    rows = await _next_rows(service, lane, change, keys.keys_covered_by(change))
    home_id, now, audit = change.owner_id, change.created_at, change.audit
    assert audit is not None
    listening = await find_subscribers(service, lane, [home_id], "api_key.revoked")
    homes = await find_workspaces(service.database, lane, list(listening))
    limits = WorkspaceLimits.of(next(iter(homes), None), service.plans)
    meters = await read_meters(service, home_id, [row[0] for row in rows]) if listening else {}

    def tell(row: Row) -> list[Statement]:
        key = replace(keys.KEYS.parse_row(row), revoked_at=now)
        told = [append_like(audit, home_id, key.id, prefix=key.prefix)]
        if listening:
            view = key_view(service.scopes, limits, key, meters[key.id])
            told += fan_out(new_event(home_id, "api_key.revoked", view, now), listening[home_id])
        return told

    revoked, statements = await while_small(lane, rows, tell)
    ids = [row[0] for row in revoked]
    statements += quietly(service, keys.store_revocation(ids, now))
    return _slice_of(rows, revoked, statements + _end_what_is_owned_by(service, ids))


async def set_creator_role(service: Service, lane: Hashable, change: BulkChange) -> Slice:
    rows = await _next_rows(service, lane, change, keys.keys_covered_by(change))
    updates = keys.store_creator_role([row[0] for row in rows], change.role)
    return _slice_of(rows, rows, quietly(service, updates))


async def delete_dependents(service: Service, lane: Hashable, change: BulkChange) -> Slice:
    """Delete some of the rows that depend on the subject, and with the last ones the subject."""
    tables = deletions.dependents_of(change.subject)
    found = await service.database.read_all(lane, [table.select(change) for table in tables])
    statements, users, room = list[Statement](), list[str](), deletions.ROWS_PER_SLICE
    for table, rows in zip(tables, found, strict=True):
        ids = [row[0] for row in rows[: room // table.weight]]
        room -= len(ids) * table.weight
        statements += table.delete(change, ids)
        if table.table == "api_keys":
            statements += _end_what_is_owned_by(service, ids)
        if (table.table, table.id_column) == ("members", "user_id"):
            users += ids
        if room < table.weight:
            return Slice(statements, "", False, users)
    if change.kind == "delete":
        statements.append(deletions.delete_parent(change.subject))
    return Slice(statements, "", True, users)
