"""SQL for memberships."""

from collections.abc import Sequence

from nimbus.domain.records import Member
from nimbus.domain.scopes import Role
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Statement, placeholders
from nimbus.storage.table import Table, Window
from nimbus.storage.tables.bulk_changes import not_deleted

MOST_ADMINS_MAILED = 50

MEMBERS = Table(
    "(SELECT user_id AS id, workspace_id, user_id, email, disabled, role, members.created_at"
    " FROM members JOIN users ON users.id = user_id"
    f" WHERE {not_deleted('members.workspace_id', 'members.user_id')}) AS named_members",
    Member,
)


def homes_of(user_id: str) -> Statement:
    sql = f"SELECT workspace_id, role, created_at FROM {MEMBERS.source} WHERE user_id = $1"
    return Statement(f"{sql} ORDER BY created_at, workspace_id", (user_id,))


def profiles_of(user_ids: Sequence[str]) -> Statement:
    sql = f"SELECT user_id, email, disabled, workspace_id, role FROM {MEMBERS.source}"
    sql += f" WHERE user_id IN ({placeholders(len(user_ids))}) ORDER BY created_at, workspace_id"
    return Statement(sql, user_ids)


def roles_in(workspace_id: str) -> Statement:
    return Statement("SELECT user_id, role FROM members WHERE workspace_id = $1", (workspace_id,))


async def list_members(database: Database, workspace_id: str, window: Window) -> list[Member]:
    query = MEMBERS.select_window(window, "workspace_id = $1", workspace_id)
    return MEMBERS.parse(await database.read(workspace_id, query))


def membership(workspace_id: str, user_id: str | None) -> Statement:
    return MEMBERS.select("workspace_id = $1 AND user_id = $2", workspace_id, user_id)


def admins_of(workspace_id: str) -> Statement:
    """Select those to mail, the longest-standing first. One transaction queues all the mail."""
    condition = "workspace_id = $1 AND role = 'admin' AND NOT disabled ORDER BY created_at, id"
    return MEMBERS.select(f"{condition} LIMIT {MOST_ADMINS_MAILED}", workspace_id)


def admins_with_a_password(workspace_id: str) -> Statement:
    return Statement(
        "SELECT user_id FROM members JOIN users ON users.id = user_id"
        " WHERE workspace_id = $1 AND role = 'admin' AND NOT disabled AND local_to IS NULL",
        (workspace_id,),
    )


def put_member(workspace_id: str, user_id: str, role: Role, now: float) -> Statement:
    return Statement(
        "INSERT INTO members (workspace_id, user_id, role, created_at) VALUES ($1, $2, $3, $4)"
        " ON CONFLICT (workspace_id, user_id) DO UPDATE SET role = excluded.role",
        (workspace_id, user_id, role, now),
    )


def delete_member(workspace_id: str, user_id: str) -> Statement:
    """Delete the membership. End the member's sessions in the same transaction."""
    return Statement(
        "DELETE FROM members WHERE workspace_id = $1 AND user_id = $2", (workspace_id, user_id)
    )


def delete_if_local(workspace_id: str, user_id: str) -> Statement:
    return Statement("DELETE FROM users WHERE local_to = $1 AND id = $2", (workspace_id, user_id))
