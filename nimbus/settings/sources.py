"""Reads the settings. A flag overrides an environment variable, which overrides the config file."""

import dataclasses
import os
import tomllib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from nimbus.domain.errors import SetupError, quote, suggest
from nimbus.domain.text import decode_text, trim
from nimbus.settings.definitions import Settings

_PREFIX = "NIMBUS_"
_CONFIG_VARIABLE = "NIMBUS_CONFIG"
FIELDS = {field.name: field for field in dataclasses.fields(Settings)}
_VARIABLES = {_PREFIX + name.upper(): name for name in FIELDS}

Source = Iterator[tuple[str, Any]]


def is_list(name: str) -> bool:
    return isinstance(FIELDS[name].default, tuple)


def _parse(name: str, value: Any, place: str) -> Any:
    try:
        return FIELDS[name].metadata["parse"](value)
    except ValueError as error:
        raise SetupError(f"{place}: {error}") from None


def read_toml(path: Path) -> dict[str, Any]:
    return read_toml_with_text(path)[0]


def read_toml_with_text(path: Path) -> tuple[dict[str, Any], str]:
    try:
        text = decode_text(path.read_bytes()).replace("\r\n", "\n").replace("\r", "\n")
        return tomllib.loads(text), text
    except OSError as error:
        raise SetupError(f"Cannot read {path}: {error.strerror}.") from None
    except tomllib.TOMLDecodeError as error:
        pasted = set(text) & set("\u00a0\u2018\u2019\u201c\u201d")
        hint = " Replace its no-break spaces and curly quotes with plain ones." if pasted else ""
        raise SetupError(f"{path} is not valid TOML: {error}.{hint}") from None
    except ValueError as error:
        raise SetupError(f"{path}: {error}") from None


def _as_text(name: str, value: object, place: str) -> str | list[str]:
    if isinstance(value, list) and is_list(name) and all(isinstance(v, str) for v in value):
        return value
    if isinstance(value, str):
        return value
    if isinstance(value, int) and isinstance(FIELDS[name].default, int):
        return str(value).lower()
    if isinstance(FIELDS[name].default, int):
        expected = "true or false" if isinstance(FIELDS[name].default, bool) else "a whole number"
    else:
        expected = "a list of quoted strings" if is_list(name) else "a quoted string"
    raise SetupError(f"{place}: give {expected}.")


def setting_name(key: str) -> str:
    return trim(key).lower().replace("-", "_")


def config_file(
    given: str | os.PathLike[str] | None, environment: Mapping[str, str]
) -> Path | None:
    named = given or environment.get(_CONFIG_VARIABLE)
    return Path(named).expanduser() if named else None


def _from_file(path: Path) -> Source:
    seen = set()
    for key, given in read_toml(path).items():
        name = setting_name(key)
        if name not in FIELDS:
            hint = " Keys stand at the top, in no table." if isinstance(given, dict) else ""
            raise SetupError(f"{path}: unknown key {quote(key)}.{hint or suggest(name, FIELDS)}")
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


def _from_caller(given: Mapping[str, Any], display_name: Callable[[str], str]) -> Source:
    for name, value in given.items():
        if name not in FIELDS:
            raise SetupError(f"Unknown setting {quote(name)}.{suggest(name, FIELDS)}")
        if value is not None:
            plain = os.fspath(value) if isinstance(value, os.PathLike) else value
            plain = list(plain) if isinstance(plain, tuple) else plain
            yield name, _parse(name, _as_text(name, plain, display_name(name)), display_name(name))


def gather_settings(
    given: Mapping[str, Any],
    environment: Mapping[str, str],
    config: str | os.PathLike[str] | None,
    display_name: Callable[[str], str] = str,
) -> Settings:
    """Merge the sources. `given` has flags or keywords, and `display_name` names one in errors."""
    file = config_file(config, environment)
    values = dict(_from_file(file)) if file else {}
    values.update(_from_environment(environment))
    values.update(_from_caller(given, display_name))
    return Settings(**values)


def unknown_variables(environment: Mapping[str, str]) -> list[str]:
    """Return a warning for each NIMBUS_ environment variable that is not a setting."""
    known = {*_VARIABLES, _CONFIG_VARIABLE}
    return [
        f"{variable} is not a setting, and is ignored.{suggest(variable, known, 0.8)}"
        for variable in sorted(environment)
        if variable.startswith(_PREFIX) and variable not in known
    ]
