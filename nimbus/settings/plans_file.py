"""Reads the plans of a rules file, or the same tables given in Python."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from nimbus.domain.errors import quote
from nimbus.domain.limits.bucket import HIGHEST_LIMIT, SECOND_US
from nimbus.domain.limits.plans import (
    PLAN_SETTINGS,
    RESERVED_NAMES,
    Limit,
    Per,
    Plan,
    Plans,
    plan_limit,
)
from nimbus.domain.limits.quota import HIGHEST_QUOTA
from nimbus.domain.limits.terms import (
    fold_name,
    parse_category,
    parse_short_name,
    parse_whole_number,
    parse_window,
)
from nimbus.domain.limits.workspace_limits import MOST_KEYS
from nimbus.domain.text import fold
from nimbus.settings.tables import Place, nearest, parse_flag

_PERS: tuple[Per, ...] = ("workspace", "key", "user", "credential")
_LIMIT_KEYS = ("name", "per", "limit", "window", "burst", "category", "shadow")
_PLAN_KEYS = (*PLAN_SETTINGS, "limits")
_HINTS_IN_A_LIMIT = {
    **dict.fromkeys(PLAN_SETTINGS, " It belongs to the plan: write it above the plan's limits."),
    "cost": " A cost belongs to a [[route]].",
}
_HINTS_IN_A_PLAN = {
    "workspace_rate_limit": ' Add a limit with per = "workspace" to the plan\'s limits.',
    "default": " Name the plan in default_plan, at the top of the file.",
}
_A_LIMIT = '{ name = "monthly", per = "workspace", limit = 10_000, window = "month" }'


def _parse_per(value: object) -> Per:
    if not isinstance(value, str):
        raise ValueError('give "workspace", "key", "user" or "credential".')
    for per in _PERS:
        if per == fold_name(value):
            return per
    hint = nearest(value, _PERS)
    if fold_name(value) in ("ip", "address"):
        hint = " To limit by address, give a public route a rate_limit."
    raise ValueError(f"a limit cannot be per {quote(value)}.{hint}")


def _parse_limit_name(value: object) -> str:
    name = parse_short_name(value)
    if name.lower() in RESERVED_NAMES:
        raise ValueError(f"{name!r} is the name of a built-in limit. Choose another.")
    return name


def _limit(table: object, place: Place) -> Limit:
    if not isinstance(table, Mapping):
        raise place.mistake(f"give a table such as {_A_LIMIT}.")
    place.refuse_unknown_keys(table, _LIMIT_KEYS, _HINTS_IN_A_LIMIT)
    name = place.required(table, "name", _parse_limit_name)
    per = place.required(table, "per", _parse_per)
    window, seconds = place.required(table, "window", parse_window)
    highest = HIGHEST_LIMIT if seconds else HIGHEST_QUOTA
    limit = place.required(table, "limit", partial(parse_whole_number, highest=highest))
    if not seconds and table.get("burst") is not None:
        reason = 'a quota has none. To slow bursts, add a limit with a window such as "1s".'
        raise place.mistake(f"burst: {reason}", "burst")
    burst = place.optional(table, "burst", parse_whole_number) or 0
    category = place.optional(table, "category", parse_category)
    shadow = place.optional(table, "shadow", parse_flag) or False
    return plan_limit(name, per, limit, window, seconds * SECOND_US, burst, category, shadow)


def _limits(tables: object, plan_name: str, plan: Place) -> tuple[Limit, ...]:
    if not isinstance(tables, list | tuple):
        header = f"[[plans.{plan_name}.limits]], in double brackets"
        raise plan.mistake(f"limits: give a list, or begin each limit with {header}.", "limits")
    limits: dict[str, Limit] = {}
    for index, table in enumerate(tables):
        name = table.get("name") if isinstance(table, Mapping) else None
        label = quote(name) if isinstance(name, str) else index + 1
        place = plan.inside(f"limit {label}", "limits", index)
        limit = _limit(table, place)
        if limits.setdefault(fold(limit.name), limit) is not limit:
            reason = "the plan has another limit of this name. Each counts under a name of its own."
            raise place.mistake(f"name: {reason}", "name")
    return tuple(limits.values())


def _plan(key: object, table: object, place: Place) -> Plan:
    name = place.required({"name": key}, "name", parse_short_name)
    if not isinstance(table, Mapping):
        raise place.mistake("give a table. Begin each plan with [plans.NAME], in single brackets.")
    place.refuse_unknown_keys(table, _PLAN_KEYS, _HINTS_IN_A_PLAN)
    return Plan(
        name,
        _limits(table.get("limits", ()), name, place),
        place.optional(table, "key_rate_limit", parse_whole_number),
        place.optional(table, "user_rate_limit", parse_whole_number),
        place.optional(table, "max_keys", partial(parse_whole_number, lowest=0, highest=MOST_KEYS)),
    )


def parse_plans(document: Mapping[str, Any], top: Place) -> Plans:
    """Read a document's `plans` and `default_plan`. Raises SetupError for the first mistake."""
    tables = {} if document.get("plans") is None else document["plans"]
    if not isinstance(tables, Mapping):
        advice = "begin each with [plans.NAME], in single brackets."
        raise top.mistake(f"plans: {advice if top.text else 'give a dict by name.'}", "plans")
    top.inside("plans", "plans").refuse_top_keys(tables)
    plans: dict[str, Plan] = {}
    for key, table in tables.items():
        place = top.inside(f"plan {quote(key)}", "plans", key)
        plan = _plan(key, table, place)
        if (other := plans.setdefault(fold(plan.name), plan)) is not plan:
            raise place.mistake(f"its name is too like that of the plan {other.name!r}.")
    by_name = {plan.name: plan for plan in plans.values()}
    default = top.optional(document, "default_plan", parse_short_name)
    if default is not None and default not in by_name:
        hint = nearest(default, by_name) if by_name else f" Add [plans.{default}]."
        raise top.mistake(f"default_plan: no plan is named {default!r}.{hint}", "default_plan")
    return Plans(by_name, default)
