"""Gathers settings: a flag beats a variable, which beats the file."""

import argparse
import dataclasses
import tomllib
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from nimbus.domain.errors import SetupError, quote, suggest
from nimbus.domain.text import decode_text, trim
from nimbus.settings import Settings

_PREFIX = "NIMBUS_"
_CONFIG_VARIABLE = "NIMBUS_CONFIG"
_FIELDS = {field.name: field for field in dataclasses.fields(Settings)}
_VARIABLES = {_PREFIX + name.upper(): name for name in _FIELDS}

Source = Iterator[tuple[str, Any]]


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _is_list(name: str) -> bool:
    return isinstance(_FIELDS[name].default, tuple)


def add_setting_flags(parser: argparse.ArgumentParser, only: Collection[str] = _FIELDS) -> None:
    parser.add_argument("--config", metavar="FILE", help="TOML file of settings")
    for name in only:
        field = _FIELDS[name]
        about, default = field.metadata["about"], field.default
        if field.metadata["secret"]:
            continue  # other users can read a command line
        if isinstance(default, bool):
            parser.add_argument(_flag(name), action="store_const", const="true", help=about)
        elif _is_list(name):
            parser.add_argument(_flag(name), action="append", help=f"{about}; repeatable")
        else:
            suffix = "" if default is None else f" (default: {default})"
            parser.add_argument(_flag(name), help=about + suffix)


def _parse(name: str, value: Any, place: str) -> Any:
    try:
        return _FIELDS[name].metadata["parse"](value)
    except ValueError as error:
        raise SetupError(f"{place}: {error}") from None


def read_toml(path: Path) -> dict[str, Any]:
    try:
        text = decode_text(path.read_bytes())
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except OSError as error:
        raise SetupError(f"Cannot read {path}: {error.strerror}.") from None
    except tomllib.TOMLDecodeError as error:
        pasted = set(text) & set("\u00a0\u2018\u2019\u201c\u201d")
        hint = " Replace its no-break spaces and curly quotes with plain ones." if pasted else ""
        raise SetupError(f"{path} is not valid TOML: {error}.{hint}") from None
    except ValueError as error:
        raise SetupError(f"{path}: {error}") from None


def _as_text(name: str, value: object, place: str) -> str | list[str]:
    if isinstance(value, list) and _is_list(name) and all(isinstance(v, str) for v in value):
        return value
    if isinstance(value, str):
        return value
    if isinstance(value, int) and isinstance(_FIELDS[name].default, int):
        return str(value).lower()
    if isinstance(_FIELDS[name].default, int):
        expected = "true or false" if isinstance(_FIELDS[name].default, bool) else "a whole number"
    else:
        expected = "a list of quoted strings" if _is_list(name) else "a quoted string"
    raise SetupError(f"{place}: give {expected}.")


def _from_file(path: Path) -> Source:
    seen = set()
    for key, given in read_toml(path).items():
        name = trim(key).lower().replace("-", "_")
        if name not in _FIELDS:
            hint = " Keys stand at the top, in no table." if isinstance(given, dict) else ""
            raise SetupError(f"{path}: unknown key {quote(key)}.{hint or suggest(name, _FIELDS)}")
        place = f"{key} in {path}"
        if name in seen:
            raise SetupError(f"{place}: is set twice.")
        seen.add(name)
        value = _parse(name, _as_text(name, given, place), place)
        yield name, path.parent / value if isinstance(value, Path) else value


def _from_environment(environment: Mapping[str, str]) -> Source:
    for variable, name in _VARIABLES.items():
        # Compose files and shells turn an unset variable into an empty one.
        if value := environment.get(variable):
            yield name, _parse(name, value, variable)


def _from_flags(flags: argparse.Namespace) -> Source:
    for name in _FIELDS:
        if (value := getattr(flags, name, None)) is not None:
            yield name, _parse(name, value, _flag(name))


def load_settings(flags: argparse.Namespace, environment: Mapping[str, str]) -> Settings:
    config = flags.config or environment.get(_CONFIG_VARIABLE)
    values = dict(_from_file(Path(config).expanduser())) if config else {}
    values.update(_from_environment(environment))
    values.update(_from_flags(flags))
    return Settings(**values)


def unknown_variables(environment: Mapping[str, str]) -> list[str]:
    """A warning for each."""
    known = {*_VARIABLES, _CONFIG_VARIABLE}
    return [
        f"{variable} is not a setting, and is ignored.{suggest(variable, known, 0.8)}"
        for variable in sorted(environment)
        if variable.startswith(_PREFIX) and variable not in known
    ]
