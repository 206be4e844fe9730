"""`nimbus routes check`: lists the route rules, or shows which one decides a request."""

from collections.abc import Iterator, Sequence

from nimbus.domain.access.route_patterns import Rule
from nimbus.domain.access.route_rules import decide
from nimbus.domain.access.rule_tree import RuleTree
from nimbus.domain.errors import Problem, SetupError
from nimbus.settings.definitions import Settings
from nimbus.settings.rules_file import load_rules


def _describe(number: int, rule: Rule) -> str:
    methods = ", ".join(rule.methods) if rule.methods else "any method"
    access = f"takes {rule.scope}" if rule.scope else "is public"
    return f"route {number}: {rule.path} ({methods}) {access}"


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
    return 0
