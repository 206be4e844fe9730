"""SQL for accounts, which belong to no one workspace."""

from collections.abc import Hashable

from nimbus.domain.errors import conflict, invalid_credentials
from nimbus.domain.records import User
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Statement
from nimbus.storage.table import Table, Window
from nimbus.storage.tables.bulk_changes import not_deleted


def _login_name(user: User) -> str:
    """No e-mail address has a colon, so a login or a reset can never find a local account."""
    return user.email if user.local_to is None else f"{user.local_to}:{user.email}"


USERS = Table(
    "users",
    User,
    derived_columns={"login_name": _login_name},
    if_duplicate=lambda: conflict("email: a user with this address exists. Use that user."),
    visible_if=not_deleted("users.id", "users.local_to"),
)


async def find_user(database: Database, lane: Hashable, user_id: str) -> User | None:
    rows = await database.read(lane, USERS.select("id = $1", user_id))
    return next(iter(USERS.parse(rows)), None)


async def find_user_by_email(database: Database, lane: Hashable, email: str) -> User | None:
    rows = await database.read(lane, USERS.select("login_name = $1", email))
    return next(iter(USERS.parse(rows)), None)


async def list_users(database: Database, window: Window, email: str | None) -> list[User]:
    if email is None:
        query = USERS.select_window(window, "TRUE")
    else:
        query = USERS.select_window(window, "email = $1", email)
    return USERS.parse(await database.read("operator", query))


async def workspaces_with_keys_of(database: Database, user_id: str) -> list[str]:
    sql = "SELECT DISTINCT workspace_id FROM api_keys WHERE created_by = $1 AND revoked_at IS NULL"
    # Each call has its own lane: it precedes a commit, and no flood may delay a revocation.
    return [row[0] for row in await database.read(object(), Statement(sql, (user_id,)))]


def close_account(user: User) -> Statement:
    """Leave a row that opens nothing and frees its address, until the deletion removes it."""
    return Statement(
        "UPDATE users SET disabled = TRUE, password_hash = '', login_name = id WHERE id = $1",
        (user.id,),
    )


def require_unchanged(user: User) -> Statement:
    """Refuse the transaction if the password that was checked no longer opens the account."""
    return Statement(
        "UPDATE users SET disabled = disabled"
        " WHERE id = $1 AND password_hash = $2 AND ticket_version = $3 AND NOT disabled",
        (user.id, user.password_hash, user.ticket_version),
        if_no_row=invalid_credentials,
    )


def end_tickets_of(user_id: str) -> Statement:
    sql = "UPDATE users SET ticket_version = ticket_version + 1 WHERE id = $1"
    return Statement(sql, (user_id,))
