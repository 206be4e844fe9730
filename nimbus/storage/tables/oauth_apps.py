"""SQL for OAuth apps, and for the codes and sessions that they hold."""

from collections.abc import Callable, Hashable, Sequence

from nimbus.domain.credentials.oauth import OAuthApp, oauth_error
from nimbus.domain.errors import Problem
from nimbus.domain.ids import is_id
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Statement, placeholders
from nimbus.storage.table import Table, Window
from nimbus.storage.tables.sessions import SESSIONS

APPS = Table("oauth_apps", OAuthApp, json_columns=["redirect_uris", "scopes"])


async def find_app(database: Database, lane: Hashable, app_id: str) -> OAuthApp | None:
    rows = await database.read(lane, APPS.select("id = $1", app_id)) if is_id(app_id) else []
    return next(iter(APPS.parse(rows)), None)


async def list_apps(database: Database, window: Window) -> list[OAuthApp]:
    return APPS.parse(await database.read("operator", APPS.select_window(window, "TRUE")))


async def names_of_apps(database: Database, lane: Hashable, ids: Sequence[str]) -> dict[str, str]:
    sql = f"SELECT id, name FROM oauth_apps WHERE id IN ({placeholders(len(ids))})"
    return {row[0]: row[1] for row in await database.read(lane, Statement(sql, ids))} if ids else {}


def require_app(app_id: str) -> Statement:
    return Statement(
        "UPDATE oauth_apps SET retired = retired WHERE id = $1 AND NOT retired",
        (app_id,),
        if_no_row=lambda: oauth_error("invalid_client", "This app was deleted."),
    )


async def homes_of_app(database: Database, app_id: str) -> list[str]:
    sql = f"SELECT DISTINCT workspace_id FROM {SESSIONS.source} WHERE app_id = $1"
    return [row[0] for row in await database.read("operator", Statement(sql, (app_id,)))]


def insert_code(
    session_id: str, workspace_id: str, user_id: str, app_id: str, expires_at: float
) -> Statement:
    """Store an authorization code under the id of the session that it will open."""
    return Statement(
        "INSERT INTO oauth_codes (session_id, workspace_id, user_id, app_id, expires_at)"
        " VALUES ($1, $2, $3, $4, $5)",
        (session_id, workspace_id, user_id, app_id, float(expires_at)),
    )


def use_code(session_id: str, if_gone: Callable[[], Problem]) -> Statement:
    sql = "DELETE FROM oauth_codes WHERE session_id = $1"
    return Statement(sql, (session_id,), if_no_row=if_gone)


def delete_codes(workspace_id: str, user_id: str, app_id: str) -> Statement:
    sql = "DELETE FROM oauth_codes WHERE workspace_id = $1 AND user_id = $2 AND app_id = $3"
    return Statement(sql, (workspace_id, user_id, app_id))
