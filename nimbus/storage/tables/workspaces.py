"""SQL for workspaces."""

from collections.abc import Hashable, Sequence

import msgspec

from nimbus.domain.records import Policy, Workspace
from nimbus.scheduling.pacing import Pacer
from nimbus.storage.bulk import for_each_of, rows_after
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Row, Statement, placeholders
from nimbus.storage.table import Table, Window
from nimbus.storage.tables.bulk_changes import not_deleted

_ROWS_PER_READ = 250

WORKSPACES = Table(
    "workspaces",
    Workspace,
    json_columns=["cors_origins", "limit_overrides", "metadata"],
    visible_if=not_deleted("workspaces.id"),
)
PLANS_IN_USE = Statement(
    f"SELECT plan, count(*), min(id) FROM {WORKSPACES.source} WHERE plan IS NOT NULL"
    " GROUP BY plan ORDER BY plan"
)
WITH_OVERRIDES = WORKSPACES.select("limit_overrides <> '{}' ORDER BY id")
KEPT_FOR_BILLING = (
    "name",
    "tier",
    "created_at",
    "plan",
    "limit_overrides",
    "suspended",
    "metadata",
)
"""The fields that a deleted workspace leaves in the details of its last audit row."""


async def list_workspaces(database: Database, window: Window) -> list[Workspace]:
    query = WORKSPACES.select_window(window, "TRUE")
    return WORKSPACES.parse(await database.read("operator", query))


def workspaces_by_id(ids: Sequence[str]) -> Statement:
    return WORKSPACES.select(f"id IN ({placeholders(len(ids))}) ORDER BY id", *ids)


async def find_workspaces(
    database: Database, lane: Hashable, ids: Sequence[str]
) -> list[Workspace]:
    if not ids:
        return []
    return WORKSPACES.parse(await database.read(lane, workspaces_by_id(ids)))


async def past_and_present_ids(
    database: Database, lane: Hashable, after: str, size: int
) -> list[str]:
    """Return the next ids in order. A deleted workspace is known by the head of its audit log."""
    query = Statement(
        "SELECT id FROM (SELECT id FROM workspaces WHERE id > $1 ORDER BY id LIMIT $2) AS present"
        " UNION SELECT log_id FROM"
        " (SELECT log_id FROM audit_heads WHERE log_id > $1 ORDER BY log_id LIMIT $2) AS logged"
        " ORDER BY 1 LIMIT $2",
        (after, size),
    )
    return [row[0] for row in await database.read(lane, query)]


async def find_deleted(
    database: Database, lane: Hashable, ids: Sequence[str]
) -> dict[str, tuple[Workspace, float]]:
    """Return each workspace as it was when it was deleted, and that time, from the audit log."""
    sql = (
        "SELECT workspace_id, created_at, details FROM audit_log WHERE workspace_id IN ({})"
        " AND action = 'workspace.deleted' AND sequence IS NOT NULL"
    )
    found = {}
    for query in for_each_of(sql, ids):
        for workspace_id, deleted_at, details in await database.read(lane, query):
            fields = msgspec.json.decode(details) | {"id": workspace_id}
            if "tier" in fields:  # earlier versions kept only the name, and tallied no use
                found[workspace_id] = msgspec.convert(fields, Workspace), deleted_at
    return found


async def listed_origins(database: Database) -> set[str]:
    """Return the CORS origins in force in any workspace, gathered in short reads and turns."""
    origins, after, pacer = set[str](), "", Pacer("origins")
    query = WORKSPACES.select("cors_origins <> '[]'")

    def add(row: Row) -> None:
        origins.update(Policy.of(WORKSPACES.parse_row(row)).cors_origins)

    while True:
        rows = await database.read("origins", rows_after(query, "id", after, _ROWS_PER_READ))
        await pacer.each(rows, add)
        if len(rows) < _ROWS_PER_READ:
            return origins
        after = rows[-1][0]
