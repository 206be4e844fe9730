"""However the API behind reads an admitted path, it comes to the same rule and workspace."""

import posixpath
import re
import unicodedata
from collections.abc import Callable
from urllib.parse import parse_qs, unquote, urljoin, urlsplit

from nimbus.domain.access.route_patterns import new_rule
from nimbus.domain.access.route_rules import decide
from nimbus.domain.access.rule_tree import RuleTree
from nimbus.domain.errors import Problem

# Each rule again as a pattern, so that the check shares no matching with what it checks.
_PATTERNS = {
    "/admin/**": r"/admin(?:/.*)?",
    "/w/{workspace_id}/keys": r"/w/([^/]+)/keys/?",
    "/café/*": r"/café/[^/]+/?",
    "/**": r".*",
}
_RULES = RuleTree(new_rule(path, None, None) for path in _PATTERNS)


def _each_segment(change: Callable[[str], str], path: str) -> str:
    return "/".join(map(change, path.split("/")))


_READINGS: dict[str, Callable[[str], str]] = {
    "decoded": unquote,
    "decoded twice": lambda path: unquote(unquote(path)),
    "as a URL": lambda path: unquote(urlsplit(urljoin("http://a/", path)).path),
    "decoded, then as a URL": lambda path: urlsplit(urljoin("http://a/", unquote(path))).path,
    "with dots resolved": lambda path: posixpath.normpath(unquote(path)),
    "with backslashes": lambda path: posixpath.normpath(unquote(path).replace("\\", "/")),
    "without parameters": lambda path: re.sub(r";[^/]*", "", unquote(path)),
    "up to a NUL": lambda path: unquote(path).partition("\x00")[0],
    "in lower case": lambda path: unquote(path).lower(),
    "normalized": lambda path: posixpath.normpath(unicodedata.normalize("NFKC", unquote(path))),
    "trimmed": lambda path: posixpath.normpath(_each_segment(str.strip, unquote(path))),
    "as Windows does": lambda path: _each_segment(lambda each: each.rstrip(". "), unquote(path)),
}

SEEDS = [
    *(b"/", b"/admin/users?a=b", b"/w/ws_1/keys/", b"/caf%C3%A9/1", b"/open/a%20b", b"/ADMIN"),
    *(b"/open/../admin", b"/open/%2e%2e/admin", b"/admin;a", b"/open?_method=PUT", b"/admin%20"),
    *(b"/adm%C4%B1n", b"/ADM%C4%B0N", b"/w/ws_1/%E2%84%AAey%C5%BF"),
]
WORDS = [
    *(b"admin", b"keys", b"/w/", b"/..", b"%2F", b"%5C", b"%25", b"%20", b"%00", b"_method="),
    *(b"%EF%BC%8F", b"%EF%BC%8E", b"%E2%80%A5", b"%E2%84%AA", b"%C2%A0", b"%E2%80%8B", b"e%CC%81"),
]


def _rule_for(path: str, flags: int = 0) -> tuple[str, str | None]:
    matches = ((rule, re.fullmatch(each, path, re.S | flags)) for rule, each in _PATTERNS.items())
    return next((rule, match[1] if match.lastindex else None) for rule, match in matches if match)


def check(data: bytes) -> None:
    target = data.decode("latin-1")
    try:
        match = decide(_RULES, "GET", target)
    except Problem as refusal:
        if (refusal.status, refusal.code) != (403, "no_route"):
            raise
        return
    path, _, query = target.partition("?")
    assert "_method" not in parse_qs(query)
    assert _rule_for(unquote(path)) == (match.rule.path, match.workspace_id)
    assert _rule_for(unquote(path), re.I)[0] == match.rule.path, "in any case, another rule has it"
    for name, read in _READINGS.items():
        assert _rule_for(read(path))[0] == match.rule.path, f"{name}, it falls under another rule"
