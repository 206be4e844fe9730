"""SQL for API keys. A revoked key keeps its row, so that it can still be listed."""

import trio

from nimbus.domain.access.callers import Caller
from nimbus.domain.access.key_search import key_matcher
from nimbus.domain.limits.plans import Plans
from nimbus.domain.limits.workspace_limits import WorkspaceLimits
from nimbus.domain.records import ApiKey
from nimbus.domain.scopes import Role
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Statement, changed_meanwhile, placeholders
from nimbus.storage.table import Table, Window
from nimbus.storage.tables.workspaces import find_workspaces

KEYS = Table(
    "api_keys", ApiKey, json_columns=["scopes", "allowed_cidrs", "workspace_ids", "metadata"]
)

_NAMES_PER_READ = 500
_NAMES_PER_TURN = 20  # case folding can be slow, and other tenants must not wait for it


def unrevoked_keys(workspace_id: str) -> Statement:
    return KEYS.select("workspace_id = $1 AND revoked_at IS NULL", workspace_id)


def _lane(caller: Caller) -> tuple[str, str]:
    """Give keys their own lane, so that a key that floods other reads can still be looked up."""
    return ("keys", caller.lane)


def _managed_by(caller: Caller) -> tuple[str, str, str]:
    """Return the SQL condition for the keys that the caller manages, and its $1 and $2."""
    if caller.is_admin:
        return "workspace_id = $1 AND $2 = ''", caller.workspace_id, ""
    return "workspace_id = $1 AND created_by = $2", caller.workspace_id, caller.subject


async def _ids_matching(
    database: Database, caller: Caller, window: Window, search: str
) -> list[str]:
    """Search the keys in Python, since the two databases fold letter case differently."""
    condition, *arguments = _managed_by(caller)
    sql = f"SELECT id, name, prefix FROM api_keys WHERE {condition} AND id > $3"
    sql += f" ORDER BY id LIMIT {_NAMES_PER_READ}"
    ids, after, matches = list[str](), window.after, key_matcher(search)
    while len(ids) <= window.size and (
        rows := await database.read(_lane(caller), Statement(sql, (*arguments, after)))
    ):
        for start in range(0, len(rows), _NAMES_PER_TURN):
            ids += [row[0] for row in rows[start : start + _NAMES_PER_TURN] if matches(*row)]
            await trio.lowlevel.checkpoint()
        after = rows[-1][0]
    return ids[: window.size + 1]


async def list_keys(
    database: Database, caller: Caller, window: Window, search: str = ""
) -> list[ApiKey]:
    """Return a page of the keys that the caller manages, and one more if another page follows."""
    if not search:
        query = KEYS.select_window(window, *_managed_by(caller))
    elif ids := await _ids_matching(database, caller, window, search):
        query = KEYS.select(f"id IN ({placeholders(len(ids))}) ORDER BY id", *ids)
    else:
        return []
    return KEYS.parse(await database.read(_lane(caller), query))


async def limits_over_keys(database: Database, caller: Caller, plans: Plans) -> WorkspaceLimits:
    found = await find_workspaces(database, _lane(caller), [caller.workspace_id])
    return WorkspaceLimits.of(next(iter(found), None), plans)


async def find_key(database: Database, caller: Caller, key_id: str) -> ApiKey | None:
    query = KEYS.select("workspace_id = $1 AND id = $2", caller.workspace_id, key_id)
    return next(iter(KEYS.parse(await database.read(_lane(caller), query))), None)


def set_creator_role(workspace_id: str, user_id: str, role: Role) -> Statement:
    return Statement(
        "UPDATE api_keys SET creator_role = $3"
        " WHERE workspace_id = $1 AND created_by = $2 AND revoked_at IS NULL",
        (workspace_id, user_id, role),
    )


# Half of a key's lifetime must be over, so that a short-lived key gets no notice at once.
_IS_DUE_A_NOTICE = (
    "expires_at > $1 AND expires_at <= $2 AND expires_at - $1 <= $1 - created_at"
    " AND revoked_at IS NULL AND replaced_by IS NULL"
    " AND (warned_of IS NULL OR warned_of <> expires_at)"
)


async def keys_to_warn_of(database: Database, now: float, ahead_seconds: int) -> list[ApiKey]:
    """Return the keys of one creator in one workspace that are due a notice, soonest first."""
    times = now, now + ahead_seconds
    any_due = KEYS.select(f"{_IS_DUE_A_NOTICE} LIMIT 1", *times)
    for first in KEYS.parse(await database.read("notices", any_due)):
        same_owner = "workspace_id = $3 AND coalesce(created_by, '') = $4"
        condition = f"{_IS_DUE_A_NOTICE} AND {same_owner} ORDER BY expires_at LIMIT 200"
        query = KEYS.select(condition, *times, first.workspace_id, first.created_by or "")
        return KEYS.parse(await database.read("notices", query)) or [first]
    return []


def note_warning(key: ApiKey) -> Statement:
    return Statement(
        "UPDATE api_keys SET warned_of = $2"
        " WHERE id = $1 AND expires_at = $2 AND (warned_of IS NULL OR warned_of <> $2)",
        (key.id, key.expires_at),
        if_no_row=changed_meanwhile,
    )
