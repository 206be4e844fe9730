"""SQL for API keys. A revoked key keeps its row, so that it can still be listed."""

from collections.abc import Iterable, Iterator

from nimbus.domain.access.callers import Caller
from nimbus.domain.access.key_search import key_matcher
from nimbus.domain.limits.plans import Plans
from nimbus.domain.limits.workspace_limits import WorkspaceLimits
from nimbus.domain.records import ApiKey
from nimbus.domain.scopes import Role
from nimbus.scheduling.pacing import Pacer
from nimbus.storage.bulk import for_each_of
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Statement, changed_meanwhile, placeholders
from nimbus.storage.table import Table, Window
from nimbus.storage.tables.bulk_changes import (
    EPOCH,
    BulkChange,
    begin,
    covering,
    deletion_of,
    forget_earlier,
)
from nimbus.storage.tables.workspaces import find_workspaces


def _within_ceiling(role: str) -> str:
    """Return the SQL for the lower of this role and the key's `role_ceiling`."""
    is_above = f"role_ceiling = 'viewer' OR (role_ceiling = 'member' AND {role} = 'admin')"
    return f"CASE WHEN {is_above} THEN role_ceiling ELSE {role} END"


KEYS = Table(
    "api_keys",
    ApiKey,
    json_columns=["scopes", "allowed_cidrs", "workspace_ids", "metadata"],
    inserted_as={"epoch": EPOCH},
    read_as={
        "revoked_at": "coalesce(revoked_at,"
        f" (SELECT min(bulk.created_at) {covering('revoke_keys', 'api_keys', 'created_by')}),"
        f" (SELECT min(bulk.created_at) {deletion_of('api_keys.workspace_id')}))",
        "creator_role": f"coalesce((SELECT {_within_ceiling('bulk.role')}"
        f" {covering('set_creator_role', 'api_keys', 'created_by')}"
        " AND api_keys.revoked_at IS NULL), creator_role)",
        "warned_of": "warned_of",
    },
)

_NAMES_PER_READ = 500


def unrevoked_keys(workspace_id: str) -> Statement:
    return KEYS.select("workspace_id = $1 AND revoked_at IS NULL", workspace_id)


def roles_of_keys(workspace_id: str, user_id: str) -> Statement:
    """Select the id and `creator_role` of each unrevoked key that the user created."""
    condition = "workspace_id = $1 AND created_by = $2 AND revoked_at IS NULL"
    sql = f"SELECT id, creator_role FROM {KEYS.source} WHERE {condition}"
    return Statement(sql, (workspace_id, user_id))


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
    pacer = Pacer(caller.lane)
    while len(ids) <= window.size and (
        rows := await database.read(_lane(caller), Statement(sql, (*arguments, after)))
    ):
        for row in rows:
            if matches(*row):
                ids.append(row[0])
            await pacer.pace()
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


def set_creator_role(workspace_id: str, user_id: str, role: Role, now: float) -> list[Statement]:
    change = BulkChange("set_creator_role", workspace_id, user_id, now, role=role)
    return [forget_earlier(change), *begin(change)]


def keys_covered_by(change: BulkChange) -> Statement:
    condition = "created_by = $1 AND workspace_id = $2 AND epoch < $3 AND revoked_at IS NULL"
    return KEYS.select_stored(condition, change.subject, change.owner_id, change.number)


def store_creator_role(key_ids: Iterable[str], role: str) -> Iterator[Statement]:
    sql = f"UPDATE api_keys SET creator_role = {_within_ceiling('$1')} WHERE id IN ({{}})"
    return for_each_of(sql, key_ids, role)


def store_revocation(key_ids: Iterable[str], revoked_at: float) -> Iterator[Statement]:
    return for_each_of("UPDATE api_keys SET revoked_at = $1 WHERE id IN ({})", key_ids, revoked_at)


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
