"""Limits and plans as plain data, apart from the buckets and quotas that count for them."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from nimbus.domain.limits.bucket import TOKEN, Meter
from nimbus.domain.limits.quota import DAY_US, MONTH_US, Quota

Per = Literal["workspace", "key", "user", "credential", "address"]
Kind = Literal["read", "write"]
Counter = Meter | Quota

READ_METHODS = ("GET", "HEAD", "OPTIONS")
QUOTA_WINDOWS = {"day": DAY_US, "month": MONTH_US}
LONGEST_WINDOW_SECONDS = 86_400  # of a bucket; the Redis script is exact up to here
PLAN_SETTINGS = ("key_rate_limit", "user_rate_limit", "max_keys")
ADDRESS_LIMIT = "address_rate_limit"
RESERVED_NAMES = (*PLAN_SETTINGS, "workspace_rate_limit", ADDRESS_LIMIT)


class Limit(Struct, frozen=True, gc=False, cache_hash=True):
    """Make one with `plan_limit` or `per_minute`."""

    name: str
    per: Per
    limit: int
    window: str = "1m"  # as the operator wrote it
    window_us: int = TOKEN
    burst: int = 0  # 0 stands for `limit`
    category: str | None = None
    shadow: bool = False
    counts_cost: bool = False  # if not, each request counts 1
    counter: type[Counter] = Meter
    low_water: int = -1  # with this much left or less, a payment needs a closer look
    is_shared: bool = False  # whether credentials compete for it, and so get fair shares of it

    def resized(self, limit: int) -> "Limit":
        """A quota's warning is due when a fifth of it is left."""
        return replace(self, limit=limit, low_water=limit // 5 if self.is_quota else -1)

    @property
    def is_quota(self) -> bool:
        return self.counter is Quota

    @property
    def capacity(self) -> int:
        """The highest cost that it can ever admit."""
        return self.burst or self.limit

    def subject_for(self, owner_id: str) -> str:
        """Name the counter of a workspace, key or user. It follows the name from plan to plan."""
        return f"{owner_id}/{'quota' if self.is_quota else 'bucket'}/{self.name}"


Due = tuple[Limit, str]
"""A limit that a request must pay, and the subject that names its counter."""


def plan_limit(
    name: str,
    per: Per,
    limit: int,
    window: str,
    window_us: int = 0,
    burst: int = 0,
    category: str | None = None,
    shadow: bool = False,
) -> Limit:
    """The window "day" or "month" makes a quota. Any other needs its length in `window_us`."""
    counter = Quota if window in QUOTA_WINDOWS else Meter
    window_us = QUOTA_WINDOWS.get(window, window_us)
    made = Limit(name, per, limit, window, window_us, burst, category, shadow, True, counter)
    is_shared = per == "workspace" and counter is Meter and not shadow
    return replace(made.resized(limit), is_shared=is_shared)


@lru_cache(maxsize=1024)  # so that keys and workspaces share these objects
def per_minute(name: str, per: Per, limit: int) -> Limit:
    return Limit(name, per, limit, is_shared=per == "workspace")


class Demand(Struct, frozen=True, gc=False):
    """What a request to the guarded API asks of the plan. Nimbus's own routes ask nothing."""

    kind: Kind | None = None  # None if there is no method to go by
    category: str | None = None
    cost: int = 1

    def categories(self, scopes: Iterable[str]) -> tuple[str | None, ...]:
        """Return each `Limit.category` that applies to a request that needs these scopes."""
        if self.kind is None and self.category in ("read", "write"):
            return None, self.category
        return None, self.kind or kind_of_scopes(scopes), self.category


def kind_of_method(method: str) -> Kind:
    return "read" if method in READ_METHODS else "write"


def kind_of_scopes(scopes: Iterable[str]) -> Kind:
    return "write" if any(scope.endswith(":write") for scope in scopes) else "read"


def limits_on(limits: Iterable[Limit], methods: Iterable[str], category: str | None) -> list[Limit]:
    """Return the limits that count a route's requests, by any of its methods."""
    categories = {None, category, *map(kind_of_method, methods)}
    return [limit for limit in limits if limit.category in categories]


def first_too_small(limits: Iterable[Limit], cost: int) -> Limit | None:
    """Return the first of the limits that could never admit this cost."""
    return next((each for each in limits if each.capacity < cost and not each.shadow), None)


class Plan(Struct, frozen=True):
    name: str
    limits: tuple[Limit, ...] = ()
    key_rate_limit: int | None = None
    user_rate_limit: int | None = None
    max_keys: int | None = None


class Plans(Struct, frozen=True):
    by_name: Mapping[str, Plan] = {}
    default: str | None = None  # for the workspaces that name none


NO_PLANS = Plans()
