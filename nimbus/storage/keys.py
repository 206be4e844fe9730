"""SQL for API keys. A revoked key keeps its row, so that it can still be listed."""

from nimbus.domain.records import ApiKey
from nimbus.domain.scopes import Role
from nimbus.storage.database import Database
from nimbus.storage.driver import Statement
from nimbus.storage.table import Table, Window

KEYS = Table("api_keys", ApiKey, json_columns=["scopes", "allowed_cidrs", "workspace_ids"])


def unrevoked_keys(workspace_id: str) -> Statement:
    return KEYS.select("workspace_id = $1 AND revoked_at IS NULL", workspace_id)


async def list_keys(
    database: Database, workspace_id: str, created_by: str | None, window: Window
) -> list[ApiKey]:
    if created_by is None:
        query = KEYS.select_window(window, "workspace_id = $1", workspace_id)
    else:
        condition = "workspace_id = $1 AND created_by = $2"
        query = KEYS.select_window(window, condition, workspace_id, created_by)
    return KEYS.parse(await database.read(workspace_id, query))


async def find_key(database: Database, workspace_id: str, key_id: str) -> ApiKey | None:
    query = KEYS.select("workspace_id = $1 AND id = $2", workspace_id, key_id)
    return next(iter(KEYS.parse(await database.read(workspace_id, query))), None)


def set_creator_role(workspace_id: str, user_id: str, role: Role) -> Statement:
    return Statement(
        "UPDATE api_keys SET creator_role = $3"
        " WHERE workspace_id = $1 AND created_by = $2 AND revoked_at IS NULL",
        (workspace_id, user_id, role),
    )
