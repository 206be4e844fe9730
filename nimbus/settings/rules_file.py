"""Loads route rules from a TOML file, or from the same tables given in Python."""

import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from msgspec.structs import replace

from nimbus.domain.access.route_patterns import Rule, new_rule, parse_methods
from nimbus.domain.access.route_rules import BUILT_IN_RULES
from nimbus.domain.access.rule_tree import RuleTree
from nimbus.domain.errors import SetupError, quote, suggest
from nimbus.domain.scopes import parse_new_scope
from nimbus.domain.text import decode_text
from nimbus.settings.plans_file import parse_plans
from nimbus.settings.sources import read_toml

T = TypeVar("T")
Routes = Path | str | Sequence[Mapping[str, Any]] | None

_KEYS = ("path", "methods", "scope", "public", "category", "cost", "rate_limit")
_TABLE_HEADER = re.compile(r"\s*\[\[\s*route\s*\]\]")


def _field(name: str, parse: Callable[[], T]) -> T:
    try:
        return parse()
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _rule(table: object) -> Rule:
    if not isinstance(table, Mapping):
        raise ValueError("give a table with a path, and a scope or public = true.")
    for key in table:
        if key not in _KEYS:
            raise ValueError(f"unknown key {quote(key)}.{suggest(str(key).lower(), _KEYS)}")
    path, methods, scope = table.get("path"), table.get("methods"), table.get("scope")
    public = table.get("public", False)
    if not isinstance(path, str):
        raise ValueError('path: give a quoted path, such as "/invoices/**".')
    if not isinstance(public, bool):
        raise ValueError("public: give true or false, without quotes.")
    if public == (scope is not None):
        raise ValueError("give either a scope or public = true.")
    if scope is not None and not isinstance(scope, str):
        raise ValueError("scope: give one quoted scope.")
    listed = [methods] if isinstance(methods, str) else methods
    if listed is not None and not (
        isinstance(listed, list | tuple) and all(isinstance(each, str) for each in listed)
    ):
        raise ValueError('methods: give a list, such as ["GET", "POST"].')
    allowed = None if listed is None else _field("methods", lambda: parse_methods(listed))
    needed = None if scope is None else _field("scope", lambda: parse_new_scope(scope))
    rule = _field("path", lambda: new_rule(path, allowed, needed))
    return replace(rule, **{key: table[key] for key in _KEYS[4:] if key in table})


def parse_rules(tables: Sequence[object], source: str, lines: Sequence[int] = ()) -> list[Rule]:
    rules = []
    for number, table in enumerate(tables, 1):
        try:
            rules.append(_rule(table))
        except ValueError as error:
            line = f" (line {lines[number - 1]})" if len(lines) == len(tables) else ""
            raise SetupError(f"{source}, route {number}{line}: {error}") from None
    return rules


def load_rules(routes: Routes) -> RuleTree:
    """Return the rules from a file or a list of tables, or the built-in rules for None."""
    if routes is None:
        return BUILT_IN_RULES
    if not isinstance(routes, Path | str):
        return RuleTree(parse_rules(routes, "routes"))
    path = Path(routes)
    document = read_toml(path)
    tables, built_in = document.pop("route", []), document.pop("built_in", False)
    plans = parse_plans(document.pop("plans", {}), document.pop("default_plan", None))
    for key in document:
        raise SetupError(f"{path}: unknown key {quote(key)}. Begin each rule with [[route]].")
    if not isinstance(built_in, bool):
        raise SetupError(f"{path}: built_in: give true or false, without quotes.")
    if not isinstance(tables, list) or not (tables or built_in):
        raise SetupError(f"{path}: no rules. Begin each with [[route]], in double brackets.")
    text = decode_text(path.read_bytes())
    lines = [
        number for number, line in enumerate(text.splitlines(), 1) if _TABLE_HEADER.match(line)
    ]
    return RuleTree(
        [*parse_rules(tables, str(path), lines), *(BUILT_IN_RULES if built_in else ())], plans
    )
