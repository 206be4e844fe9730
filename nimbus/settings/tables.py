"""Reads the values of one table of a rules file strictly, and names the place of each mistake."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from nimbus.domain.errors import SetupError, quote, suggest
from nimbus.settings.toml_lines import KeyPath, line_of

T = TypeVar("T")

# TOML gives a key to the last table above it, so these easily end up in the wrong one.
_TOP_KEYS = ("default_plan", "built_in")


@dataclass(frozen=True)
class Place:
    name: str  # such as "routes.toml, plan 'free'"
    text: str = ""  # the whole file, if there is one
    path: KeyPath = ()
    names_key_lines: bool = True  # if not, a mistake is given the line on which its table begins

    def inside(self, name: str, *path: str | int, names_key_lines: bool = True) -> "Place":
        return Place(f"{self.name}, {name}", self.text, self.path + path, names_key_lines)

    def mistake(self, message: str, key: str | None = None) -> SetupError:
        path = (*self.path, key) if key is not None and self.names_key_lines else self.path
        line = line_of(self.text, path)
        return SetupError(f"{self.name}{f' (line {line})' if line else ''}: {message}")

    def refuse_top_keys(self, table: Mapping[str, Any]) -> None:
        for key in _TOP_KEYS:
            if key in table and not isinstance(table[key], Mapping):
                advice = (
                    "the top of the file, above every [table]" if self.text else "the top level"
                )
                raise self.mistake(f"{key}: move it to {advice}.", key)

    def refuse_unknown_keys(
        self, table: Mapping[str, Any], known: Collection[str], hints: Mapping[str, str]
    ) -> None:
        self.refuse_top_keys(table)
        for key in table:
            if key not in known:
                hint = hints.get(key) or nearest(str(key), known)
                raise self.mistake(f"unknown key {quote(key)}.{hint}", key)

    def optional(self, table: Mapping[str, Any], key: str, parse: Callable[[Any], T]) -> T | None:
        try:
            return None if table.get(key) is None else parse(table[key])
        except ValueError as error:
            raise self.mistake(f"{key}: {error}", key) from None

    def required(self, table: Mapping[str, Any], key: str, parse: Callable[[Any], T]) -> T:
        """`parse` is given None for a missing value, so that its error says what to write."""
        try:
            return parse(table.get(key))
        except ValueError as error:
            missing = "" if key in table else " is missing"
            raise self.mistake(f"{key}{missing}: {error}", key) from None


def nearest(word: str, known: Collection[str]) -> str:
    """Suggest the nearest of the known words, or else list them."""
    return suggest(word.lower(), known) or f" Choose from {', '.join(known)}."


def parse_flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise ValueError("give true or false, without quotes.")
    return value
