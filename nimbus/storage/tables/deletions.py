"""SQL that removes, a slice at a time, the rows of a deleted workspace, user or SSO connection."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from nimbus.storage.bulk import for_each_of
from nimbus.storage.drivers.driver import Statement
from nimbus.storage.tables.bulk_changes import BulkChange

ROWS_PER_SLICE = 96


class Dependents(NamedTuple):
    """The rows of one table that go with what was deleted."""

    table: str
    parent_column: str
    id_column: str = "id"
    weight: int = 1  # about how many rows the deletion of one removes

    def select(self, change: BulkChange) -> Statement:
        sql = f"SELECT {self.id_column} FROM {self.table} WHERE {self.parent_column} = $1"
        most = f"LIMIT {ROWS_PER_SLICE // self.weight}"
        if change.kind == "drop_links":
            return Statement(f"{sql} AND epoch < $2 {most}", (change.subject, change.number))
        return Statement(f"{sql} {most}", (change.subject,))

    def delete(self, change: BulkChange, ids: Sequence[str]) -> Iterator[Statement]:
        sql = f"DELETE FROM {self.table} WHERE {self.id_column} IN ({{}})"
        if self.id_column == "id":
            return for_each_of(sql, ids)
        sql += f" AND {self.parent_column} = $1"
        if change.kind == "drop_links":  # a new link may have taken the place of one
            return for_each_of(f"{sql} AND epoch < $2", ids, change.subject, change.number)
        return for_each_of(sql, ids, change.subject)


# By the prefix of an id: its table, and the dependents that can be many. The others cascade.
_PARENTS = {
    "ws": (
        "workspaces",
        (
            Dependents("members", "workspace_id", "user_id", weight=2),
            Dependents("api_keys", "workspace_id"),
            Dependents("sessions", "workspace_id"),
            Dependents("users", "local_to", weight=2),
            Dependents("invitations", "workspace_id"),
            Dependents("contacts", "workspace_id"),
            Dependents("events", "workspace_id", weight=4),
            Dependents("checkpoints", "workspace_id", "subject"),
        ),
    ),
    "usr": ("users", (Dependents("members", "user_id", "workspace_id", weight=2),)),
    "sso": ("sso_connections", (Dependents("sso_links", "connection_id", "subject"),)),
}


def dependents_of(subject: str) -> tuple[Dependents, ...]:
    return _PARENTS[subject.partition("_")[0]][1]


def delete_parent(subject: str) -> Statement:
    table = _PARENTS[subject.partition("_")[0]][0]
    return Statement(f"DELETE FROM {table} WHERE id = $1", (subject,))
