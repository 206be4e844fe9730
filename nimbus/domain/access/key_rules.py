"""Rules for API keys: expiry, the workspaces they reach, who manages them, and what widens them."""

import math
from collections.abc import Callable

from nimbus.domain.access.callers import Caller
from nimbus.domain.address_ranges import covers
from nimbus.domain.errors import Problem, key_disabled, key_expired, key_revoked
from nimbus.domain.limits.workspace_limits import WorkspaceLimits
from nimbus.domain.records import ApiKey
from nimbus.domain.scopes import Role, allows


def key_refusal(key: ApiKey | None, now: float) -> Problem | None:
    """Return the refusal for a revoked or expired key. An actor passes None for a revoked one."""
    if key is None or key.revoked_at is not None:
        return key_revoked()
    if key.expires_at is not None and now >= key.expires_at:
        return key_expired()
    return None


def refusal_of_use(key: ApiKey | None, now: float) -> Problem | None:
    """Like `key_refusal`, and also refuses a key that is turned off, which can be undone."""
    return key_refusal(key, now) or (key_disabled() if key and key.disabled else None)


def usable_until(key: ApiKey) -> float:
    """Before this time `refusal_of_use` has no refusal for an unrevoked key."""
    if key.disabled:
        return -math.inf
    return math.inf if key.expires_at is None else key.expires_at


def workspaces_reached(
    key: ApiKey, role_of: Callable[[str | None, str], Role | None]
) -> tuple[str, ...]:
    """Return the key's own workspace, and each other listed one where its creator is an admin."""
    further = (each for each in key.workspace_ids if role_of(key.created_by, each) == "admin")
    return (key.workspace_id, *further)


def may_manage(caller: Caller, key: ApiKey) -> bool:
    return caller.is_admin or (caller.type == "user" and key.created_by == caller.user_id)


def is_wider(key: ApiKey, before: ApiKey, limits: WorkspaceLimits) -> bool:
    """Whether the key would admit any request that it did not before."""
    limit, limit_before = (
        limits.own_limit_of(each) or limits.key_rate_limit for each in (key, before)
    )
    return (
        not all(allows(before.scopes, scope) for scope in key.scopes)
        or not set(key.workspace_ids) <= set(before.workspace_ids)
        or (key.expires_at or math.inf) > (before.expires_at or math.inf)
        or limit > limit_before
        or not covers(before.allowed_cidrs, key.allowed_cidrs)
    )
