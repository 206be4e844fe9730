"""Who manages a key, and what counts as widening it."""

import math
from ipaddress import ip_network

from nimbus.domain.addresses import Network, covers
from nimbus.domain.callers import Caller
from nimbus.domain.records import ApiKey
from nimbus.domain.scopes import allows


def may_manage(caller: Caller, key: ApiKey) -> bool:
    return caller.is_admin or (caller.type == "user" and key.created_by == caller.user_id)


def _networks(key: ApiKey) -> list[Network]:
    return [ip_network(block) for block in key.allowed_cidrs]


def is_wider(key: ApiKey, before: ApiKey, default_rate_limit: int) -> bool:
    """Whether the key would admit any request that it did not before."""
    return (
        not all(allows(before.scopes, scope) for scope in key.scopes)
        or not set(key.workspace_ids) <= set(before.workspace_ids)
        or (key.expires_at or math.inf) > (before.expires_at or math.inf)
        or (key.rate_limit or default_rate_limit) > (before.rate_limit or default_rate_limit)
        or not covers(_networks(before), _networks(key))
    )
