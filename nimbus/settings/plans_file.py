"""Reads the plans of a rules file."""

from collections.abc import Mapping
from typing import Any

from nimbus.domain.limits.bucket import SECOND_US
from nimbus.domain.limits.plans import Limit, Plan, Plans, plan_limit

_SECONDS = {"s": 1, "m": 60, "h": 3600}


def _limit(table: Mapping[str, Any]) -> Limit:
    window = table["window"]
    seconds = 0 if window in ("day", "month") else int(window[:-1]) * _SECONDS[window[-1]]
    return plan_limit(**table, window_us=seconds * SECOND_US)


def parse_plans(tables: Mapping[str, Any], default: str | None) -> Plans:
    by_name = {
        name: Plan(name, **{**table, "limits": tuple(map(_limit, table.get("limits", ())))})
        for name, table in tables.items()
    }
    return Plans(by_name, default)
