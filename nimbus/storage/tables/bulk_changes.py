"""Bulk changes, which revoke, edit or delete any number of rows by one small write.

Every other workspace's write waits for the commit that is under way, so no transaction may grow
with what a tenant has stored. A bulk change is a row that says what has happened, such as "this
member's keys are revoked". From its commit on, every table is read as if the rows that it covers
had been changed, so it is immediate and whole, after a crash too. `flows/bulk/` then changes those
rows in slices, with their audit rows and events, and deletes the bulk change with the last slice.

A bulk change must spare later rows, such as the session of the next login. So bulk changes are
numbered, each new row stores the latest number as its *epoch*, and a change covers only the rows
whose epoch is below its own number.
"""

from collections.abc import Hashable
from typing import Literal

from msgspec import Struct

from nimbus.domain.audit.chain import AuditRow
from nimbus.domain.scopes import Role
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Statement, changed_meanwhile
from nimbus.storage.table import Table

Kind = Literal[
    "end_sessions",  # of a user, an OAuth app or an SSO connection
    "clear_two_factor",  # on a user's sessions, apart from those of single sign-on
    "revoke_keys",  # that a user created
    "set_creator_role",  # on the keys that a user created
    "drop_links",  # of an SSO connection
    "delete",  # a workspace, a user or an SSO connection
    "announce",  # a change to a user, in the logs and webhooks of their workspaces
]
BULK_WAKEUP = "bulk changes"
EPOCH = "(SELECT number FROM bulk_epoch)"


class Announcement(Struct, frozen=True):
    homes: list[tuple[str, Role, float]]  # a workspace, the user's role, and when they joined
    event_type: str | None = None
    email: str = ""
    disabled: bool = False


class BulkChange(Struct, frozen=True):
    kind: Kind
    owner_id: str  # the workspace, or the user if it reaches all their workspaces
    subject: str  # the id that the rows have in common
    created_at: float
    audit: AuditRow | None = None  # the model of the audit rows, if the slices write any
    app_id: str = ""  # end only this app's sessions
    kept_id: str = ""  # a session that is not ended
    role: Role | Literal[""] = ""
    announcement: Announcement | None = None
    reached: str = ""  # where the last slice stopped
    number: int = 0


_BULK_CHANGES = Table(
    "bulk_changes",
    BulkChange,
    json_columns=["audit", "announcement"],
    inserted_as={"number": EPOCH},
)


def begin(change: BulkChange) -> list[Statement]:
    return [Statement("UPDATE bulk_epoch SET number = number + 1"), _BULK_CHANGES.insert(change)]


def covering(kind: Kind, table: str, column: str) -> str:
    """Return the SQL, from FROM on, for the changes that cover a row. It calls them `bulk`."""
    return (
        f"FROM bulk_changes AS bulk WHERE bulk.subject = {table}.{column} AND bulk.kind = '{kind}'"
        f" AND bulk.number > {table}.epoch"
        f" AND (bulk.owner_id = {table}.workspace_id OR bulk.owner_id LIKE 'usr%')"
    )


def deletion_of(id_column: str) -> str:
    """Like `covering`, for the deletion of the workspace, user or connection in a column."""
    return f"FROM bulk_changes AS bulk WHERE bulk.subject = {id_column} AND bulk.kind = 'delete'"


def none_of(changes: str) -> str:
    """With NOT EXISTS, PostgreSQL expects one row to be left, and sorts all rows for each page."""
    return f"(EXISTS (SELECT 1 {changes})) IS FALSE"


def not_deleted(*id_columns: str) -> str:
    return " AND ".join(none_of(deletion_of(each)) for each in id_columns)


async def owners_with_work(database: Database) -> list[str]:
    query = Statement("SELECT DISTINCT owner_id FROM bulk_changes ORDER BY owner_id")
    return [row[0] for row in await database.read(BULK_WAKEUP, query)]


async def oldest_of(database: Database, lane: Hashable, owner_id: str) -> BulkChange | None:
    query = _BULK_CHANGES.select("owner_id = $1 ORDER BY number LIMIT 1", owner_id)
    return next(iter(_BULK_CHANGES.parse(await database.read(lane, query))), None)


def move_on(change: BulkChange, reached: str) -> Statement:
    """Claim a slice. This refuses the transaction if another task or node has done the slice."""
    sql = "UPDATE bulk_changes SET reached = $3 WHERE number = $1 AND reached = $2"
    return Statement(sql, (change.number, change.reached, reached), if_no_row=changed_meanwhile)


def finish(change: BulkChange) -> Statement:
    return Statement("DELETE FROM bulk_changes WHERE number = $1", (change.number,))


def forget_earlier(change: BulkChange) -> Statement:
    """Delete the changes that this one, which is yet to begin, makes needless."""
    sql = "DELETE FROM bulk_changes WHERE subject = $1 AND kind = $2 AND owner_id = $3"
    return Statement(sql, (change.subject, change.kind, change.owner_id))
