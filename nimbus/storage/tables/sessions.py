"""SQL for sessions. A session that has ended has no row, or one that a bulk change hides."""

from collections.abc import Sequence

from nimbus.domain.access.callers import Caller
from nimbus.domain.errors import not_found, session_ended
from nimbus.domain.records import Session
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Statement, changed_meanwhile, placeholders
from nimbus.storage.table import Table, Window
from nimbus.storage.tables.bulk_changes import (
    EPOCH,
    BulkChange,
    begin,
    covering,
    none_of,
    not_deleted,
)

_SUBJECT_COLUMNS = {"usr": "user_id", "app": "app_id", "sso": "connection_id"}


def _not_ended(by_a_change_that: str = "TRUE") -> str:
    return " AND ".join(
        none_of(
            f"{covering('end_sessions', 'sessions', column)} AND bulk.kept_id <> sessions.id"
            f" AND (bulk.app_id = '' OR bulk.app_id = sessions.app_id) AND {by_a_change_that}"
        )
        for column in _SUBJECT_COLUMNS.values()
    )


IS_LIVE = f"{_not_ended()} AND {not_deleted('sessions.workspace_id')}"
HAS_TWO_FACTOR = (
    "(two_factor AND (connection_id IS NOT NULL"
    f" OR NOT EXISTS (SELECT 1 {covering('clear_two_factor', 'sessions', 'user_id')})))"
)
SESSIONS = Table(
    "sessions",
    Session,
    json_columns=["scopes", "replaced_tokens"],
    inserted_as={"epoch": EPOCH},
    visible_if=IS_LIVE,
    read_as={"two_factor": HAS_TWO_FACTOR},
)


def _column_for(subject: str) -> str:
    """Return the column of a session that holds the id of this user, app or SSO connection."""
    return _SUBJECT_COLUMNS[subject[:3]]


def live_sessions(workspace_id: str, now: float) -> Statement:
    return SESSIONS.select("workspace_id = $1 AND expires_at > $2", workspace_id, now)


def two_factor_by_session(workspace_id: str, subject: str) -> Statement:
    condition = f"workspace_id = $1 AND {_column_for(subject)} = $2"
    sql = f"SELECT id, two_factor FROM {SESSIONS.source} WHERE {condition}"
    return Statement(sql, (workspace_id, subject))


def _visible_to(caller: Caller) -> tuple[str, str, str]:
    """Return the SQL condition for the sessions that the caller may see, and its $1 and $2."""
    condition = "user_id = $1 AND ($2 = '' OR workspace_id = $2)"
    return condition, caller.subject, caller.confined_to or ""


async def list_sessions(
    database: Database, caller: Caller, now: float, window: Window, *, of_apps: bool = False
) -> list[Session]:
    condition, *arguments = _visible_to(caller)
    condition += f" AND expires_at > $3 AND app_id IS {'NOT NULL' if of_apps else 'NULL'}"
    query = SESSIONS.select_window(window, condition, *arguments, now)
    return SESSIONS.parse(await database.read(caller.subject, query))


async def find_session(database: Database, caller: Caller, session_id: str) -> Session | None:
    condition, *arguments = _visible_to(caller)
    query = SESSIONS.select(f"{condition} AND id = $3", *arguments, session_id)
    # Each session has its own lane, so a flood from a stolen one cannot delay revoking it.
    return next(iter(SESSIONS.parse(await database.read(caller.credential_id, query))), None)


def end_sessions_of(
    user_id: str, now: float, *, only_in: str | None = None, kept_id: str = ""
) -> list[Statement]:
    return begin(BulkChange("end_sessions", only_in or user_id, user_id, now, kept_id=kept_id))


def sessions_covered_by(change: BulkChange) -> Statement:
    """Leave out those that an earlier change has ended, and is yet to write audit rows for."""
    condition = f"{_column_for(change.subject)} = $1 AND epoch < $2 AND id <> $3"
    condition += f" AND {_not_ended('bulk.number < $2 AND bulk.audit IS NOT NULL')}"
    arguments = [change.subject, change.number, change.kept_id]
    home_id = "" if change.owner_id == change.subject else change.owner_id
    for column, value in (("workspace_id", home_id), ("app_id", change.app_id)):
        if value:
            arguments.append(value)
            condition += f" AND {column} = ${len(arguments)}"
    return SESSIONS.select_stored(condition, *arguments)


def delete_sessions(ids: Sequence[str]) -> list[Statement]:
    """Refuse the transaction if any is gone, since whoever deleted that one has told of it."""
    listed = f"FROM sessions WHERE id IN ({placeholders(len(ids))})"
    check = f"UPDATE bulk_epoch SET number = number WHERE (SELECT count(*) {listed}) = {len(ids)}"
    return [Statement(check, ids, if_no_row=changed_meanwhile), Statement(f"DELETE {listed}", ids)]


def store_no_two_factor(ids: Sequence[str], change: BulkChange) -> Statement:
    return Statement(
        "UPDATE sessions SET two_factor = FALSE WHERE epoch < $1 AND connection_id IS NULL"
        f" AND id IN ({placeholders(len(ids), 2)})",
        (change.number, *ids),
    )


def require_connection(workspace_id: str, connection_id: str) -> Statement:
    """Refuse a login through an SSO connection that has been deleted meanwhile."""
    return Statement(
        "UPDATE sso_connections SET workspace_id = $1 WHERE workspace_id = $1 AND id = $2"
        f" AND {not_deleted('sso_connections.id')}",
        (workspace_id, connection_id),
        if_no_row=lambda: not_found("SSO connection"),
    )


def require_live(session_id: str) -> Statement:
    sql = f"UPDATE sessions SET device = device WHERE id = $1 AND {IS_LIVE}"
    return Statement(sql, (session_id,), if_no_row=session_ended)
