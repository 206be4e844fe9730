"""Deletes old usage counts and expired rows, in commits too small to delay other changes."""

from nimbus.domain.limits import usage
from nimbus.domain.limits.quota import LAPSES_AFTER_DAYS, day_of
from nimbus.storage.audit.usage import DAY, KEPT_DAYS
from nimbus.storage.bulk import for_each_of
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Statement

ROWS_PER_COMMIT = 250
_LANE = "leftovers"
# Only days with any use count as age, so a clock that leaps ahead deletes nothing yet to be billed.
_EARLIER_DAY_OF_USE = (
    "WITH RECURSIVE used (day, age) AS (SELECT CAST($1 AS BIGINT), 0 UNION ALL"
    " SELECT (SELECT max(day) FROM workspace_usage WHERE day < used.day), age + 1"
    " FROM used WHERE day IS NOT NULL AND age < $2)"
    " SELECT day FROM used WHERE day IS NOT NULL AND age = $2"
)


async def _delete_all(
    database: Database, table: str, identity: str, condition: str, *arguments: object
) -> None:
    some = f"SELECT {identity} FROM {table} WHERE {condition} LIMIT {ROWS_PER_COMMIT}"
    while await database.read(_LANE, Statement(some, arguments)):
        sql = f"DELETE FROM {table} WHERE ({identity}) IN ({some})"
        await database.commit([Statement(sql, arguments)])


async def clear_expired_rows(database: Database, now: float) -> None:
    for table, identity, condition, before in (
        # A day late, since a clock that is set back must not bring a spent ticket back to life.
        ("spent", "id", "expires_at < $1", now - DAY),
        ("throttles", "name", "clear_at < $1", now),
        ("invitations", "id", "expires_at <= $1", now),
        ("oauth_codes", "session_id", "expires_at <= $1", now),
    ):
        # No index has these times, so the writer gets ids and never has to search the table.
        some = f"SELECT {identity} FROM {table} WHERE {condition} LIMIT {ROWS_PER_COMMIT}"
        delete = f"DELETE FROM {table} WHERE {condition} AND {identity} IN ({{}})"
        while rows := await database.read(_LANE, Statement(some, (float(before),))):
            ids = (row[0] for row in rows)
            await database.commit(list(for_each_of(delete, ids, float(before))))


async def clear_old_usage(database: Database, now: float) -> None:
    identity, is_old = "key_id, kind, starts_at, name", "kind = $1 AND starts_at < $2"
    for kind, days in KEPT_DAYS.items():
        await _delete_all(database, "key_usage", identity, is_old, kind, int(now - days * DAY))
    for table, identity, days in (
        ("quotas", "workspace_id, subject", LAPSES_AFTER_DAYS),
        ("workspace_usage", "workspace_id, day, outcome", usage.KEPT_DAYS),
    ):
        query = Statement(_EARLIER_DAY_OF_USE, (day_of(now), days))
        for (first_kept,) in await database.read(_LANE, query):
            await _delete_all(database, table, identity, "day < $1", first_kept)


async def clear_dead_sessions(database: Database, now: float) -> None:
    """Delete expired sessions a day late, in case a clock is fast, then all ended ones' meters."""
    await _delete_all(database, "sessions", "id", "expires_at < $1", float(now - DAY))
    window = (
        "SELECT workspace_id, subject, EXISTS (SELECT 1 FROM sessions WHERE id = subject)"
        " FROM checkpoints WHERE (workspace_id, subject) > ($1, $2)"
        f" ORDER BY workspace_id, subject LIMIT {ROWS_PER_COMMIT}"
    )
    delete = "DELETE FROM checkpoints WHERE workspace_id = $1 AND subject IN ({})"
    after = ("", "")
    while rows := await database.read(_LANE, Statement(window, after)):
        after, dead = (rows[-1][0], rows[-1][1]), dict[str, list[str]]()
        for workspace_id, subject, is_live in rows:
            if subject.startswith("ses_") and not is_live:
                dead.setdefault(workspace_id, []).append(subject)
        if dead:
            await database.commit(
                [each for home, ids in dead.items() for each in for_each_of(delete, ids, home)]
            )
