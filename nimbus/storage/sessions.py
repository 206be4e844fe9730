"""SQL for sessions. A session that has ended has no row."""

from nimbus.domain.errors import session_ended
from nimbus.domain.records import Session
from nimbus.storage.database import Database
from nimbus.storage.driver import Statement
from nimbus.storage.table import Table, Window

SESSIONS = Table("sessions", Session, json_columns=["scopes", "replaced_tokens"])


def live_sessions(workspace_id: str, now: float) -> Statement:
    return SESSIONS.select("workspace_id = $1 AND expires_at > $2", workspace_id, now)


def session_ids_of(workspace_id: str, user_id: str) -> Statement:
    return Statement(
        "SELECT id FROM sessions WHERE workspace_id = $1 AND user_id = $2", (workspace_id, user_id)
    )


async def list_sessions(
    database: Database, user_id: str, now: float, window: Window
) -> list[Session]:
    query = SESSIONS.select_window(window, "user_id = $1 AND expires_at > $2", user_id, now)
    return SESSIONS.parse(await database.read(user_id, query))


async def find_session(database: Database, user_id: str, session_id: str) -> Session | None:
    query = SESSIONS.select("id = $1 AND user_id = $2", session_id, user_id)
    # A lane for each session sought, so that a stolen one cannot crowd out its own end.
    return next(iter(SESSIONS.parse(await database.read(session_id, query))), None)


def end_sessions_of(user_id: str, keep_id: str = "") -> Statement:
    return Statement("DELETE FROM sessions WHERE user_id = $1 AND id <> $2", (user_id, keep_id))


def require_live(session_id: str) -> Statement:
    return Statement(
        "UPDATE sessions SET device = device WHERE id = $1", (session_id,), if_no_row=session_ended
    )
