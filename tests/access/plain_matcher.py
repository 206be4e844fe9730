"""The route rules applied in the plainest way: every check on every path, and one rule at a time.

The tree and the shortcuts of the package are held to this, so it shares no matching with them.
"""

import re
from urllib.parse import parse_qsl, unquote_to_bytes

from nimbus.domain.access.route_patterns import loosen
from nimbus.domain.text import fold

_PATH = re.compile(r"(/(?:[\w.~!$&'()*+,=:@\[\]|^{}\"-]|%[0-9A-Fa-f]{2})*)+", re.ASCII)
_UNRESERVED = re.compile(r"[\w.-]", re.ASCII)
_STRUCTURAL = re.compile(r"[/\\%;?#\x00-\x1f\x7f-\x9f]")
_AMBIGUOUS = "more than one way"


class Refused(Exception):
    """Its argument is a part of the detail that the refusal must have."""


def read_path(target):
    path, _, query = target.partition("?")
    for name, _ in parse_qsl(query.replace(";", "&")):
        if re.match(r" *[_. ]method(\[|$)", name, re.I):
            raise Refused("method override")
    if not _PATH.fullmatch(path):
        raise Refused(_AMBIGUOUS)
    if any(_UNRESERVED.match(chr(int(code, 16))) for code in re.findall("%(..)", path)):
        raise Refused(_AMBIGUOUS)
    segments = []
    for written in path.removesuffix("/").split("/")[1:]:
        try:
            segment = unquote_to_bytes(written).decode()
        except UnicodeError:
            raise Refused(_AMBIGUOUS) from None
        if len(written) > 1024 or not loosen(segment):
            raise Refused(_AMBIGUOUS)
        if _STRUCTURAL.search(segment + fold(segment)):
            raise Refused(_AMBIGUOUS)
        segments.append(segment)
    return segments


def _matches(methods, pattern, method, segments):
    if methods is not None and method not in methods:
        return False
    for place, wanted in enumerate(pattern):
        if wanted == "**":
            return True
        if place == len(segments) or wanted not in (segments[place], "*", "{workspace_id}"):
            return False
    return len(pattern) == len(segments)


def decide(rules, method, target):
    """Return the rule and the workspace id in the path."""
    segments = read_path(target)
    if not re.fullmatch("[A-Z]+", method):
        raise Refused("capital letters")
    loose = [loosen(each) for each in segments]
    for rule in rules:
        if _matches(rule.methods, [loosen(each) for each in rule.segments], method, loose):
            if not _matches(rule.methods, rule.segments, method, segments):
                raise Refused("only in case or spelling")
            return rule, dict(zip(rule.segments, segments, strict=False)).get("{workspace_id}")
    raise Refused("No route rule matches")


def shadows(earlier, later):
    pattern = list(later.segments)
    if pattern[-1:] == ["**"]:
        if earlier.segments[-1:] != ("**",):
            return False
        pattern.pop()
    return all(
        _matches(earlier.methods, earlier.segments, method, pattern)
        for method in later.methods or ("any",)
    )
