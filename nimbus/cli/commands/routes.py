"""`nimbus routes check`: lists the rules and plans, or explains what one request needs and pays."""

from collections.abc import Iterator, Sequence

from nimbus.domain.access.route_patterns import Rule
from nimbus.domain.access.route_rules import decide
from nimbus.domain.access.rule_tree import RuleTree
from nimbus.domain.errors import Problem, SetupError, suggest
from nimbus.domain.limits.plans import (
    PLAN_SETTINGS,
    Demand,
    Limit,
    Plan,
    Plans,
    kind_of_method,
    limits_on,
)
from nimbus.settings.definitions import Settings
from nimbus.settings.rules_file import load_rules


def _describe(number: int, rule: Rule) -> str:
    methods = ", ".join(rule.methods) if rule.methods else "any method"
    access = f"takes {rule.scope}" if rule.scope else "is public"
    if rule.category is not None:
        access += f", category {rule.category}"
    if rule.cost != 1:
        access += f", cost {rule.cost:,}"
    if rule.rate_limit is not None:
        access += f", limited to {rule.rate_limit:,} a minute for each client address"
    return f"route {number}: {rule.path} ({methods}) {access}"


def _describe_limit(limit: Limit) -> str:
    window = f"a {limit.window}" if limit.is_quota else f"in {limit.window}"
    parts = [f"{limit.name}: {limit.limit:,} {window} for each {limit.per}"]
    if limit.burst:
        parts.append(f"burst {limit.burst:,}")
    if limit.category is not None:
        parts.append(f"category {limit.category}")
    if limit.shadow:
        parts.append("shadow (refuses nothing)")
    return ", ".join(parts)


def _heading(plan: Plan, plans: Plans) -> str:
    return f"plan {plan.name}{' (default)' if plan.name == plans.default else ''}:"


def warnings_about(rules: RuleTree, number: int) -> Iterator[str]:
    """Yield what looks mistaken in the rule with this number, counted from 1."""
    rule = rules.in_order[number - 1]
    if (earlier := rules.first_to_shadow(number - 1)) is not None:
        yield f"never used, because route {earlier + 1} matches first"
    if rule.scope and "workspaces" in rule.segments[:-1] and "{workspace_id}" not in rule.segments:
        yield "with no {workspace_id}, the workspace in the URL is not checked"


def _list(rules: RuleTree) -> None:
    for number, rule in enumerate(rules, 1):
        print(_describe(number, rule))
        for warning in warnings_about(rules, number):
            print(f"  warning: {warning}")
    categories = {"read", "write", *(rule.category for rule in rules if rule.category)}
    for plan in rules.plans.by_name.values():
        print(_heading(plan, rules.plans))
        for setting in PLAN_SETTINGS:
            if (value := getattr(plan, setting)) is not None:
                print(f"  {setting}: {value:,}")
        for limit in plan.limits:
            print(f"  {_describe_limit(limit)}")
            if limit.category is not None and limit.category not in categories:
                print(
                    f"    warning: no rule has the category {limit.category!r}, so only a batch or "
                    f"a decorator can name it.{suggest(limit.category, categories)}"
                )
    if rules.plans.by_name and rules.plans.default is None:
        print("With no default_plan, a workspace that names no plan has none of these limits.")


def _explain_charge(plans: Plans, rule: Rule, method: str) -> None:
    categories = Demand(kind_of_method(method), rule.category).categories(())
    print(f"categories: {', '.join(dict.fromkeys(filter(None, categories)))}")
    print(f"cost: {rule.cost:,}")
    for plan in plans.by_name.values():
        print(_heading(plan, plans))
        key, user = (
            f"{most:,} a minute" if most else "by tier"
            for most in (plan.key_rate_limit, plan.user_rate_limit)
        )
        print(f"  pays 1 to key_rate_limit ({key}) or user_rate_limit ({user})")
        for limit in limits_on(plan.limits, [method], rule.category):
            print(f"  pays {rule.cost:,} to {_describe_limit(limit)}")


def check_routes(settings: Settings, words: Sequence[str]) -> int:
    """Run with `[FILE] [METHOD PATH]`. Returns the exit status: 1 if the request is refused."""
    if len(words) > 3:
        raise SetupError("Give a file, or a method and a path, or all three.")
    rules = load_rules(words[0] if len(words) % 2 else settings.routes)
    if len(words) < 2:
        _list(rules)
        return 0
    method, target = words[-2].upper(), words[-1]
    if "://" in target.partition("?")[0]:
        target = "/" + target.partition("://")[2].partition("/")[2]
    try:
        match = decide(rules, method, target)
    except Problem as problem:
        print(f"refused with {problem.status} {problem.code}: {problem.detail}")
        return 1
    print(_describe(rules.in_order.index(match.rule) + 1, match.rule))
    if match.rule.scope:
        workspace = match.workspace_id or "the one in X-Workspace-Id, else the credential's own"
        print(f"workspace: {workspace}")
        if rules.plans.by_name:
            _explain_charge(rules.plans, match.rule, method)
    return 0
