"""Route rules for a guarded API. The first match decides a request, and no match refuses it.

Servers differ in how they read a path: some decode twice, resolve dots, drop `;parameters` or
ignore case. A path that a server could read differently from these rules is refused.
"""

import re
from collections.abc import Sequence
from urllib.parse import parse_qsl, unquote_to_bytes

from msgspec import Struct

from nimbus.domain.access.route_patterns import (
    METHODS,
    STRUCTURAL,
    WORKSPACE,
    Rule,
    loosen,
    new_rule,
    parse_methods,
)
from nimbus.domain.access.rule_tree import RuleTree
from nimbus.domain.errors import Problem
from nimbus.domain.scopes import BUILT_IN_SCOPES
from nimbus.domain.text import fold

_LONGEST_SEGMENT = 1024
_UNENCODED = r"[\w/.~!$&'()*+,=:@\[\]|^{}\"-]"
_PATH = re.compile(rf"/(?:{_UNENCODED}|%[0-9A-Fa-f]{{2}})*", re.ASCII)
_SHORT_UNENCODED_PATH = re.compile(rf"/{_UNENCODED}{{0,{_LONGEST_SEGMENT}}}", re.ASCII)
_NEEDLESSLY_ENCODED = re.compile(r"%(?:3[0-9]|[46][1-9A-F]|[57][0-9A]|2[DE]|5F)", re.I)
_METHOD_OVERRIDE = re.compile(r" *[_. ]method(\[|$)", re.I)  # PHP reads "." and " " as "_"


def no_route(detail: str) -> Problem:
    return Problem(403, "no_route", detail)


def _ambiguous() -> Problem:
    return no_route(
        "This path could be read in more than one way. Remove dot segments, empty segments, "
        "semicolons, backslashes, and encoded slashes, percent signs and letters."
    )


class Match(Struct, frozen=True, gc=False):
    rule: Rule
    workspace_id: str | None


def _built_in_rules() -> RuleTree:
    methods = {"read": parse_methods("GET"), "write": parse_methods("POST PUT PATCH DELETE")}
    return RuleTree(
        new_rule(f"{prefix}/{subject}/**", methods[verb], f"{subject}:{verb}")
        for subject, verb in (scope.split(":") for scope in sorted(BUILT_IN_SCOPES))
        if verb in methods
        for prefix in ("/api/v1", f"/api/v1/workspaces/{WORKSPACE}")
    )


BUILT_IN_RULES = _built_in_rules()


def _overrides_method(query: str) -> bool:
    return any(_METHOD_OVERRIDE.match(name) for name, _ in parse_qsl(query.replace(";", "&")))


def read_path(target: str) -> list[str]:
    """Split a request's path into decoded segments. Raises 403 `no_route` if it is ambiguous."""
    path, _, query = target.partition("?")
    # Parsing is slow, and only a query with the word or with an encoded letter can name a method.
    if (
        "method" in query.lower() or ("%" in query and _NEEDLESSLY_ENCODED.search(query))
    ) and _overrides_method(query):
        raise no_route("A method override is refused. Use the method itself.")
    segments = path.removesuffix("/").split("/")
    del segments[0]
    if _SHORT_UNENCODED_PATH.fullmatch(path) and "//" not in path and "/." not in path:
        return segments  # Nothing below could refuse or change such a path.
    if not _PATH.fullmatch(path) or _NEEDLESSLY_ENCODED.search(path):
        raise _ambiguous()
    for place, segment in enumerate(segments):
        if len(segment) > _LONGEST_SEGMENT or not segment.strip("."):
            raise _ambiguous()
        if "%" in segment:
            try:
                decoded = segments[place] = unquote_to_bytes(segment).decode()
            except UnicodeError:
                raise _ambiguous() from None
            if not loosen(decoded) or STRUCTURAL.search(decoded + fold(decoded)):
                raise _ambiguous()
    return segments


def find_match(rules: RuleTree, method: str, segments: Sequence[str]) -> Match | None:
    """Return the first match for segments that `read_path` gave. Raises 403 `no_route`."""
    if method not in METHODS and not (method.isascii() and method.isalpha() and method.isupper()):
        raise no_route("Send the method in capital letters.")
    path = "/".join(segments)
    if path.isascii() and " " not in path and "./" not in path and path[-1:] != ".":
        # In such a path only the case can differ from the loose spelling.
        lower = path.lower()
        loose = segments if lower == path else lower.split("/")
    else:
        loose = [
            each.lower().rstrip(".") if each.isascii() and " " not in each else loosen(each)
            for each in segments
        ]
    for index in rules.indexes_for(loose):
        rule = rules.in_order[index]
        if rule.methods is None or method in rule.methods:
            # The tree has compared the loose spellings, which are usually the exact ones.
            if not (loose is segments and rule.is_loose) and not rule.matches_path(segments):
                raise no_route(
                    "This path differs from a rule's only in case or spelling. Check it."
                )
            place = rule.workspace_place
            return Match(rule, None if place is None else segments[place])
    return None


def require_match(match: Match | None) -> Match:
    if match is None:
        raise no_route("No route rule matches this method and path. Check both, or add a rule.")
    return match


def decide(rules: RuleTree, method: str, target: str) -> Match:
    """Return the match for a request, or raise 403 `no_route`."""
    return require_match(find_match(rules, method, read_path(target)))
