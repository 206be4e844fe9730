"""One route rule: how its path and methods are written, and which paths it matches."""

import re
from collections.abc import Iterable, Sequence

from msgspec import Struct

from nimbus.domain.errors import quote, suggest
from nimbus.domain.text import fold, split_list, trim

METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")
WORKSPACE, ONE, REST = _WILDCARDS = ("{workspace_id}", "*", "**")
STRUCTURAL = re.compile(r"[/\\%;?#\x00-\x1f\x7f-\x9f]")
_PLACEHOLDER = re.compile(r"\{(\w+)\}")


class Rule(Struct, frozen=True):
    path: str
    segments: tuple[str, ...]
    methods: tuple[str, ...] | None  # None means any
    scope: str | None  # None means public
    literals: tuple[tuple[int, str], ...]  # the segments that are no wildcards, with their places
    fixed_length: int  # the number of segments, without a last **
    workspace_place: int | None
    is_loose: bool  # whether each segment is its own loose spelling
    category: str | None = None
    cost: int = 1
    rate_limit: int | None = None  # of a public route: a minute, for each client address

    @property
    def name(self) -> str:
        return f"{','.join(self.methods or '*')} {self.path}"

    def matches_path(self, segments: Sequence[str]) -> bool:
        """Whether the path matches in exactly this case and spelling."""
        extra = len(segments) - self.fixed_length
        if extra and (extra < 0 or self.fixed_length == len(self.segments)):
            return False
        for place, text in self.literals:  # noqa: SIM110 - all() takes three times as long
            if segments[place] != text:
                return False
        return True

    def shadows(self, later: "Rule") -> bool:
        """Whether this rule matches every request that the later one does."""
        if REST in later.segments and REST not in self.segments:
            return False
        if self.methods and not (later.methods and set(later.methods) <= set(self.methods)):
            return False
        return self.matches_path(later.segments[: later.fixed_length])


def loosen(segment: str) -> str:
    """Normalize a segment as a lenient server might: fold case, drop trailing dots and spaces."""
    # Case folding keeps Turkish dotless and dotted i distinct, but case-insensitive regexes do not.
    return fold(segment).replace("\u0131", "i").replace("i\u0307", "i").rstrip(". ")


def _pattern_segment(text: str) -> str:
    if text in _WILDCARDS:
        return text
    if placeholder := _PLACEHOLDER.fullmatch(text):
        # A misspelt {workspace_id} would leave the workspace in the URL unchecked.
        if "workspace" in placeholder[1].lower() or suggest(text, [WORKSPACE], 0.8):
            raise ValueError(f"write the workspace as {WORKSPACE}, not {quote(text)}.")
        return ONE
    if not loosen(text) or STRUCTURAL.search(text) or re.search(r"[*{}<>]|^:", text):
        raise ValueError(
            f"the segment {quote(text)} is neither plain text, *, ** nor a {{placeholder}}."
        )
    return text


def parse_methods(given: str | Iterable[str]) -> tuple[str, ...]:
    methods = [method.upper() for method in split_list(given)]
    for method in methods or [""]:
        if method not in METHODS:
            hint = suggest(method, METHODS) or " Leave methods out to match any."
            raise ValueError(f"unknown method {quote(method)}.{hint}")
    # Frameworks answer HEAD with the GET handler, so it must fall under the same rule.
    return tuple(
        each for each in METHODS if each in methods or (each == "HEAD" and "GET" in methods)
    )


def new_rule(path: str, methods: tuple[str, ...] | None, scope: str | None) -> Rule:
    """Build a rule. Raises ValueError if the path is not a valid pattern."""
    path = trim(path)
    if not path.startswith("/"):
        raise ValueError("must begin with /.")
    segments = tuple(map(_pattern_segment, path.removesuffix("/").split("/")[1:]))
    if REST in segments[:-1]:
        raise ValueError("** can only be the last segment.")
    if segments.count(WORKSPACE) > 1:
        raise ValueError(f"{WORKSPACE} can only stand once.")
    return Rule(
        path,
        segments,
        methods,
        scope,
        literals=tuple(each for each in enumerate(segments) if each[1] not in _WILDCARDS),
        fixed_length=len(segments) - (REST in segments),
        workspace_place=segments.index(WORKSPACE) if WORKSPACE in segments else None,
        is_loose=segments == tuple(map(loosen, segments)),
    )
