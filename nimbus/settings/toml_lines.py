"""Finds the line of each key and list item in a valid TOML text, which `tomllib` does not tell."""

import re
import tomllib
from collections import Counter, deque

KeyPath = tuple[str | int, ...]

_TOKEN = re.compile(
    r'''"""(?:\\.|[^\\])*?"{3,5}|"(?:\\.|[^\\"])*"'''
    r"""|'''.*?'{3,5}|'[^']*'|#[^\n]*|[\n\[\]{}=,.]|[^\s\[\]{}=,.#]+""",
    re.DOTALL,
)


class _Scanner:
    def __init__(self, text: str) -> None:
        self.lines: dict[KeyPath, int] = {}
        self._tokens: deque[tuple[str, int]] = deque()
        line = 1
        for token in _TOKEN.findall(text + "\n"):
            if not token.startswith("#"):
                self._tokens.append((token, line))
            line += token.count("\n")

    def _skip(self, *tokens: str) -> bool:
        """Drop the next token if it is one of these."""
        return self._tokens[0][0] in tokens and bool(self._tokens.popleft())

    def _key(self, path: KeyPath) -> KeyPath:
        word, line = self._tokens.popleft()
        path = (*path, *tomllib.loads(f"{word} = 0"))
        self.lines.setdefault(path, line)
        return path

    def _pair(self, path: KeyPath) -> None:
        path = self._key(path)
        while self._skip("."):
            path = self._key(path)
        self._skip("=")
        self._value(path)

    def _value(self, path: KeyPath) -> None:
        self.lines.setdefault(path, self._tokens[0][1])
        if self._skip("{"):
            while not self._skip("}"):
                if not self._skip(",", "\n"):
                    self._pair(path)
        elif self._skip("["):
            index = 0
            while not self._skip("]"):
                if not self._skip(",", "\n"):
                    self._value((*path, index))
                    index += 1
        else:
            while self._tokens[0][0] not in (",", "]", "}", "\n"):
                self._tokens.popleft()

    def _header(self, lengths: Counter[KeyPath]) -> KeyPath:
        """`lengths` counts the tables that each [[header]] has had so far."""
        line, is_item = self._tokens[0][1], self._skip("[")
        path = self._key(())
        while self._skip("."):
            path = self._key((*path, lengths[path] - 1) if path in lengths else path)
        while self._skip("]"):
            pass
        if is_item:
            lengths[path] += 1
            path = (*path, lengths[path] - 1)
        self.lines[path] = line
        return path

    def scan(self) -> None:
        table: KeyPath = ()
        lengths = Counter[KeyPath]()
        while self._tokens:
            if self._skip("["):
                table = self._header(lengths)
            elif not self._skip("\n"):
                self._pair(table)


def line_of(text: str, path: KeyPath) -> int | None:
    """Return the line of a key or an item, or of the nearest table around one that is missing."""
    scanner = _Scanner(text)
    scanner.scan()
    while path and path not in scanner.lines:
        path = path[:-1]
    return scanner.lines.get(path)
