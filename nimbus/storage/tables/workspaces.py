"""SQL for workspaces."""

from collections.abc import Hashable, Sequence

from nimbus.domain.records import Workspace
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Statement, placeholders
from nimbus.storage.table import Table, Window

WORKSPACES = Table(
    "workspaces", Workspace, json_columns=["cors_origins", "limit_overrides", "metadata"]
)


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


async def workspaces_with_origins(database: Database) -> list[Workspace]:
    query = WORKSPACES.select("cors_origins <> '[]'")
    return WORKSPACES.parse(await database.read("origins", query))


async def workspaces_sharing_members(database: Database, workspace_id: str) -> list[str]:
    """Return the workspaces whose actors cache a member of this one."""
    people = "SELECT user_id FROM members WHERE workspace_id = $1"
    query = Statement(
        f"SELECT workspace_id FROM members WHERE user_id IN ({people})"
        f" UNION SELECT workspace_id FROM api_keys WHERE created_by IN ({people})",
        (workspace_id,),
    )
    return [row[0] for row in await database.read("operator", query)]
