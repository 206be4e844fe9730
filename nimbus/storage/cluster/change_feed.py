"""The change feed, which tells the nodes of a cluster which of their cached rows to read again.

The feed is the table `changes`. Each row has a version number, a workspace and a subject, such as
the id of a key, session or user. Triggers add the rows in the transaction of each change, so no
flow and no cascading delete can forget to. What concerns a whole account has the user's id in place
of a workspace, so it is one row however many workspaces the user has. All writers hold one lock,
which gives the invariant: versions are in the order of commits, so a node that has read up to one
has missed no earlier one.

Before an actor is called, its node's `FeedReader` fetches the new rows, and the actor's `StateSync`
then reads those subjects again. So an answer reflects every change that was committed before the
call. An actor's own changes reach its memory only in this way too. Their transactions begin
with `raise_version`, which fails if the workspace has changed since the change was checked. The
actor then tries once more, while it holds the write lock.

Old rows are pruned, and a marker is left in their place. A node that finds the marker, or that has
lost its connection, reloads everything and goes on from the newest version.
"""

from collections.abc import Iterable
from typing import NamedTuple

from nimbus.domain.errors import Problem
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Statement

EVERYTHING = "*"
"""As a subject, it means too many to list. As a workspace, it marks where rows were pruned."""
DELETED = "deleted"
"""In place of a workspace, for rows whose subjects are deleted workspaces."""
WEBHOOKS_SUBJECT = "webhooks"
KEYS_OF, SESSIONS_OF = "keys:", "sessions:"
"""Before an id, these name all the keys or sessions that a bulk change has covered."""

_MOST_SUBJECTS = 200
_ROWS_PRUNED_AT_ONCE = 2000

FEEDS = {
    "workspaces": "SELECT {row}.id, {row}.id",
    "sessions": "SELECT {row}.workspace_id, {row}.id",
    "api_keys": "SELECT {row}.workspace_id, {row}.id",
    "webhooks": f"SELECT {{row}}.workspace_id, '{WEBHOOKS_SUBJECT}'",
    "signing_keys": "SELECT '', 'signing_keys'",
    "users": "SELECT {row}.id, {row}.id",
    "members": "SELECT {row}.workspace_id, {row}.user_id UNION SELECT {row}.user_id, {row}.user_id",
    "bulk_changes": "SELECT {row}.owner_id, CASE WHEN {row}.kind = 'delete' THEN ''"
    " WHEN {row}.kind IN ('revoke_keys', 'set_creator_role') THEN"
    f" '{KEYS_OF}' ELSE '{SESSIONS_OF}' END || {{row}}.subject"
    " WHERE {row}.kind NOT IN ('announce', 'drop_links')"
    f" UNION SELECT '{DELETED}', {{row}}.subject"
    " WHERE {row}.kind = 'delete' AND {row}.subject LIKE 'ws%'",
}
"""For each table that nodes cache, a query for the workspaces and subjects that a row affects."""

_ONLY_COLUMNS = {"webhooks": " OF active, event_subscriptions", "bulk_changes": " OF kind"}


class Changed(NamedTuple):
    workspace_id: str
    subjects: list[str]
    version: int


class Outdated(Problem):
    """Raised when the workspace has changed between the check of a change and its commit."""

    def __init__(self) -> None:
        super().__init__(
            503, "overloaded", "This workspace is changing too fast. Retry shortly.", 1
        )


def _trigger(table: str, concerned: str) -> list[str]:
    return [
        f"CREATE OR REPLACE FUNCTION feed_{table}() RETURNS trigger LANGUAGE plpgsql AS $body$"
        f" DECLARE changed {table}; BEGIN"
        " IF TG_OP = 'DELETE' THEN changed := OLD; ELSE changed := NEW; END IF;"
        " IF TG_OP <> 'UPDATE' OR OLD IS DISTINCT FROM NEW THEN"
        f" INSERT INTO changes (workspace_id, subject) {concerned.format(row='changed')};"
        " END IF; RETURN NULL; END $body$",
        # A single node does not set nimbus.cluster, so the trigger does not run for it.
        "CREATE OR REPLACE TRIGGER feed"
        f" AFTER INSERT OR DELETE OR UPDATE{_ONLY_COLUMNS.get(table, '')}"
        f" ON {table} FOR EACH ROW WHEN (current_setting('nimbus.cluster', true) = 'on')"
        f" EXECUTE FUNCTION feed_{table}()",
    ]


async def install_feed(database: Database) -> None:
    """Create the table and triggers. No migration does: they are PostgreSQL-only and disposable."""
    steps = [
        "CREATE TABLE IF NOT EXISTS changes (version BIGINT GENERATED ALWAYS AS IDENTITY"
        " PRIMARY KEY, workspace_id TEXT NOT NULL, subject TEXT NOT NULL)",
        *(step for table, concerned in FEEDS.items() for step in _trigger(table, concerned)),
    ]
    await database.commit([Statement(step) for step in steps])


async def newest_version(database: Database) -> int:
    return int(
        (await database.read_unqueued(Statement("SELECT max(version) FROM changes")))[0][0] or 0
    )


async def changes_after(database: Database, version: int) -> list[Changed]:
    sql = (
        f"SELECT workspace_id, CASE WHEN count(*) > {_MOST_SUBJECTS}"
        f" AND workspace_id <> '{DELETED}' THEN '{EVERYTHING}'"
        " ELSE string_agg(subject, ' ') END, max(version) FROM"
        " (SELECT workspace_id, subject, max(version) AS version FROM changes WHERE version > $1"
        " GROUP BY workspace_id, subject) AS subjects GROUP BY workspace_id"
    )
    rows = await database.read_unqueued(Statement(sql, (version,)))
    return [
        Changed(workspace_id, subjects.split(), newest) for workspace_id, subjects, newest in rows
    ]


def raise_version(workspace_id: str, checked_at: int, author_id: str | None) -> Statement:
    """Refuse the transaction if the workspace or its author changed after version `checked_at`.

    Put it first.
    """
    return Statement(
        "INSERT INTO changes (workspace_id, subject) SELECT $1, '' WHERE NOT EXISTS (SELECT 1"
        f" FROM changes WHERE version > $2 AND workspace_id IN ($1, $3, '{EVERYTHING}'))",
        (workspace_id, checked_at, author_id or workspace_id),
        if_no_row=Outdated,
    )


def unfed(statements: Iterable[Statement]) -> list[Statement]:
    """Keep statements out of the feed, if they only store what a bulk change has announced."""
    switch = "SELECT set_config('nimbus.cluster', $1, true)"
    return [Statement(switch, ("off",)), *statements, Statement(switch, ("on",))]


async def prune_feed(database: Database, up_to: int, generation: int | None) -> None:
    """Delete the rows before version `up_to`, and turn that version's row into the marker."""
    mark = f"UPDATE changes SET workspace_id = '{EVERYTHING}' WHERE version = $1"
    await database.commit([Statement(mark, (up_to,))], generation)
    find = Statement("SELECT min(version) FROM changes WHERE version < $1", (up_to,))
    while (first := (await database.read("feed", find))[0][0]) is not None:
        some = first, min(first + _ROWS_PRUNED_AT_ONCE, up_to)
        delete = Statement("DELETE FROM changes WHERE version >= $1 AND version < $2", some)
        await database.commit([delete], generation)
