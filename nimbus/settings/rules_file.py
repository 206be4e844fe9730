"""Loads route rules and plans from a TOML file, or from the same tables given in Python."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from nimbus.domain.access.route_patterns import METHODS, Rule, new_rule, parse_methods
from nimbus.domain.access.route_rules import BUILT_IN_RULES
from nimbus.domain.access.rule_tree import RuleTree
from nimbus.domain.errors import SetupError, quote, suggest
from nimbus.domain.limits.plans import Plans
from nimbus.domain.limits.terms import check_cost, parse_category, parse_cost, parse_whole_number
from nimbus.domain.scopes import parse_new_scope
from nimbus.settings.plans_file import parse_plans
from nimbus.settings.sources import read_toml_with_text
from nimbus.settings.tables import Place, parse_flag

Routes = Path | str | Sequence[Mapping[str, Any]] | None
PlanTables = Mapping[str, Mapping[str, Any]] | None

_KEYS = ("path", "methods", "scope", "public", "category", "cost", "rate_limit")
_HINTS = dict.fromkeys(("limit", "limits"), " Limits belong to a plan, or see rate_limit.")
_TOP_KEYS = ("plans", "default_plan", "built_in")


def _parse_methods(given: Any) -> tuple[str, ...]:
    listed = [given] if isinstance(given, str) else given
    if not (isinstance(listed, list | tuple) and all(isinstance(each, str) for each in listed)):
        raise ValueError('give a list, such as ["GET", "POST"].')
    return parse_methods(listed)


def _parse_scope(given: object) -> str:
    if not isinstance(given, str):
        raise ValueError("give one quoted scope.")
    return parse_new_scope(given)


def _with_limits(rule: Rule, table: Mapping[str, Any], place: Place, plans: Plans) -> Rule:
    if rule.scope is None:
        for key in ("category", "cost"):
            if table.get(key) is not None:
                advice = "Give it a scope, or limit it by address with rate_limit."
                raise place.mistake(f"{key}: no plan counts a public route. {advice}")
        return replace(rule, rate_limit=place.optional(table, "rate_limit", parse_whole_number))
    if table.get("rate_limit") is not None:
        advice = "Give this route a category, and give the plans a limit with that category."
        raise place.mistake(f"rate_limit: only a public route is limited by address. {advice}")
    category = place.optional(table, "category", parse_category)
    cost = place.optional(table, "cost", parse_cost)
    place.optional(table, "cost", partial(check_cost, plans, rule.methods or METHODS, category))
    return replace(rule, category=category, cost=1 if cost is None else cost)


def _rule(table: object, place: Place, plans: Plans) -> Rule:
    if not isinstance(table, Mapping):
        raise place.mistake("give a table with a path, and a scope or public = true.")
    place.refuse_unknown_keys(table, _KEYS, _HINTS)
    if not isinstance(table.get("path"), str):
        raise place.mistake('path: give a quoted path, such as "/invoices/**".')
    if bool(place.optional(table, "public", parse_flag)) == (table.get("scope") is not None):
        raise place.mistake("give either a scope or public = true.")
    methods = place.optional(table, "methods", _parse_methods)
    scope = place.optional(table, "scope", _parse_scope)
    rule = place.required(table, "path", lambda path: new_rule(path, methods, scope))
    return _with_limits(rule, table, place, plans)


def _rules(tables: Sequence[object], top: Place, plans: Plans) -> list[Rule]:
    return [
        _rule(table, top.inside(f"route {index + 1}", "route", index, names_key_lines=False), plans)
        for index, table in enumerate(tables)
    ]


def _load_file(path: Path, given: Plans) -> RuleTree:
    document, text = read_toml_with_text(path)
    top = Place(str(path), text)
    for key in document:
        if key != "route" and key not in _TOP_KEYS:
            hint = suggest(key.lower(), _TOP_KEYS) or " Begin each rule with [[route]]."
            raise SetupError(f"{path}: unknown key {quote(key)}.{hint}")
    if given.by_name and ("plans" in document or "default_plan" in document):
        raise SetupError(f"plans: {path} has plans too. Give them in one place.")
    plans = given if given.by_name else parse_plans(document, top)
    tables, built_in = document.get("route", []), top.optional(document, "built_in", parse_flag)
    if built_in is None:
        built_in = bool(plans.by_name) and not tables
    if not isinstance(tables, list) or not (tables or built_in):
        raise SetupError(f"{path}: no rules. Begin each with [[route]], in double brackets.")
    return RuleTree([*_rules(tables, top, plans), *(BUILT_IN_RULES if built_in else ())], plans)


def load_rules(
    routes: Routes, plans: PlanTables = None, default_plan: str | None = None
) -> RuleTree:
    """Return the rules from a file or a list of tables, or the built-in rules for None."""
    if default_plan is not None and not plans:
        raise SetupError("default_plan: give plans too, or set it in the file that has the plans.")
    given = parse_plans({"plans": plans, "default_plan": default_plan}, Place("plans"))
    if routes is None:
        return RuleTree(BUILT_IN_RULES, given) if given.by_name else BUILT_IN_RULES
    if isinstance(routes, Path | str):
        return _load_file(Path(routes), given)
    return RuleTree(_rules(routes, Place("routes"), given), given)
