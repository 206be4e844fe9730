"""Checks the plan, overrides and rate limits that someone wants to store on a workspace."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from msgspec.structs import replace

from nimbus.domain.access.route_patterns import METHODS, Rule
from nimbus.domain.access.rule_tree import RuleTree
from nimbus.domain.errors import invalid, plan_limit, quote, suggest
from nimbus.domain.limits.bucket import HIGHEST_LIMIT
from nimbus.domain.limits.plans import (
    PLAN_SETTINGS,
    Plan,
    Plans,
    first_too_small,
    limits_on,
)
from nimbus.domain.limits.quota import HIGHEST_QUOTA
from nimbus.domain.limits.terms import fold_name
from nimbus.domain.limits.workspace_limits import MOST_KEYS, WorkspaceLimits, with_overrides
from nimbus.domain.records import Workspace

GIVE_THE_FILE = "While the server is stopped, a command needs its rules file: give --routes."


def _known_name(given: str, known: Collection[str], field: str, what: str) -> str:
    """Return the name as the rules file spells it, whatever its case and stray spaces here."""
    if given in known:
        return given
    if len(alike := [name for name in known if fold_name(name) == fold_name(given)]) == 1:
        return alike[0]
    hint = suggest(fold_name(given), known) or f" Known here: {', '.join(known)}."
    raise invalid(field, f"unknown {what} {quote(given)}.{hint}")


def _plan_name(given: str, plans: Plans) -> str:
    if not plans.by_name:
        reason = f"unknown plan {quote(given)}, since no plans are loaded from a rules file."
        raise invalid("plan", f"{reason} {GIVE_THE_FILE}")
    return _known_name(given, plans.by_name, "plan", "plan")


def override_ranges(plan: Plan) -> dict[str, range]:
    """Return the values that an override may have, by each name that it may have."""
    rate, quota = range(1, HIGHEST_LIMIT + 1), range(1, HIGHEST_QUOTA + 1)
    ranges = {each.name: quota if each.is_quota else rate for each in plan.limits}
    return ranges | dict.fromkeys(PLAN_SETTINGS, rate) | {"max_keys": range(MOST_KEYS + 1)}


def check_overrides(plan: Plan, overrides: Mapping[str, int], rules: Iterable[Rule]) -> None:
    """Raise 400 for an override that is out of range, or would shut a route for good."""
    for name, allowed in override_ranges(plan).items():
        if name in overrides and overrides[name] not in allowed:
            reason = f"{name} must be from {allowed[0]:,} to {allowed[-1]:,}."
            raise invalid("limit_overrides", reason)
    changed = [each for each in with_overrides(plan, overrides).limits if each.name in overrides]
    for rule in rules if changed else ():
        if rule.scope is None or rule.cost <= 1:
            continue
        charged = limits_on(changed, rule.methods or METHODS, rule.category)
        if small := first_too_small(charged, rule.cost):
            reason = f"{small.name} must be at least {rule.cost}, the cost of {rule.name}."
            raise invalid("limit_overrides", reason)


def _named_overrides(
    given: Mapping[str, int], stored: Mapping[str, int], name: str | None, plans: Plans
) -> dict[str, int]:
    """Resolve the names. A stored override may be sent back even if the plan lacks its limit."""
    overrides: dict[str, int] = {}
    for limit_name, value in given.items():
        if stored.get(limit_name) != value:
            if name is None or name not in plans.by_name:
                cause = f"no rules file has the plan {name!r}" if name else "there is no plan"
                advice = "Set a plan first." if plans.by_name else GIVE_THE_FILE
                raise invalid("limit_overrides", f"{cause} to override. {advice}")
            known = override_ranges(plans.by_name[name])
            limit_name = _known_name(limit_name, known, "limit_overrides", "limit")
        if overrides.setdefault(limit_name, value) != value:
            raise invalid("limit_overrides", f"give {limit_name} once.")
    return overrides


def _within_plan(
    workspace: Workspace, stored: Workspace, given: Collection[str], plans: Plans
) -> Workspace:
    unset = replace(workspace, user_rate_limit=None, key_rate_limit=None)
    limits = WorkspaceLimits.of(unset, plans)
    ceilings = {"user_rate_limit": limits.user_ceiling, "key_rate_limit": limits.key_ceiling}
    for name, ceiling in ceilings.items():
        if name not in given or limits.plan is None:
            continue
        value = getattr(workspace, name)
        if value and ceiling and value > ceiling:
            reason = (
                f"the plan {limits.plan!r} allows {ceiling} at most. The operator can raise it."
            )
            raise plan_limit(name, reason)
        # A form sends back the plan's own figure. If stored, it would hold back a larger plan, or
        # replace a limit that the admin chose for one.
        if value == getattr(limits, name):
            earlier = getattr(stored, name) or 0
            is_capped = ceiling is not None and earlier >= ceiling
            workspace = replace(workspace, **{name: earlier if is_capped else None})
    return workspace


def with_settings(stored: Workspace, values: Mapping[str, Any], rules: RuleTree) -> Workspace:
    """Return the workspace with these fields changed, or raise the refusal.

    Only what is given is checked, so a workspace whose plan is unknown can still be changed.
    """
    plans, workspace = rules.plans, replace(stored, **values)
    if values.get("plan") is not None:
        workspace = replace(workspace, plan=_plan_name(values["plan"], plans))
    if values.keys() & {"plan", "limit_overrides"}:
        name, given = workspace.plan or plans.default, workspace.limit_overrides or {}
        overrides = _named_overrides(given, stored.limit_overrides, name, plans)
        if name is not None and name in plans.by_name:
            check_overrides(plans.by_name[name], overrides, rules)
        workspace = replace(workspace, limit_overrides=overrides)
    return _within_plan(workspace, stored, values, plans)
