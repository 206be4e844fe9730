"""Validates a body or a query string into a typed Struct, or raises an error that names the field.

A field's type may be `Annotated` with a parser, which cleans the value or raises ValueError.
A parser that can take long is a generator, which pauses between its steps.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache
from types import GeneratorType
from typing import Annotated, Any, Literal, NamedTuple, TypeVar, get_args, get_origin
from urllib.parse import parse_qsl

import msgspec
from msgspec import UNSET, Meta, Struct

from nimbus.domain.errors import invalid, quote, suggest
from nimbus.domain.ids import is_id
from nimbus.domain.limits.bucket import HIGHEST_LIMIT
from nimbus.domain.scopes import parse_scopes
from nimbus.domain.text import fold, parse_email, parse_name, parse_new_password, trim
from nimbus.http.wire.pausing import Pausing, at_once

S = TypeVar("S", bound=Struct)
T = TypeVar("T")

_MOST_PARAMETERS = 50
_LONGEST_CHOICE = 200
_LARGEST_METADATA = 4096
# A guarded application builds each one for every request, on the loop that all tenants share.
_MOST_CONTAINERS, _DEEPEST_METADATA = 200, 16


def parse_id(text: str) -> str:
    if not is_id(identifier := trim(text).lower()):
        raise ValueError(f"{quote(text)} is not an id.")
    return identifier


def entry_by_entry(
    parse: Callable[[list[str]], tuple[T, ...]], entries: list[str], most: int
) -> Pausing[tuple[T, ...]]:
    """Run a list's parser on one entry at a time. It must refuse more than `most` at once."""
    if len(entries) > most:
        return parse(entries)
    parsed: list[T] = []
    for entry in entries:
        yield
        parsed += parse([entry])
    return tuple(dict.fromkeys(parsed))


def _parse_metadata(given: dict[str, Any]) -> dict[str, Any] | None:
    """An empty object is stored as None, so that a verdict leaves it out."""
    if len(msgspec.json.encode(given)) > _LARGEST_METADATA:
        raise ValueError("use at most 4 KiB.")
    level: list[Any] = [given]
    count = depth = 0
    while level := [each for each in level if isinstance(each, dict | list)]:
        count, depth = count + len(level), depth + 1
        if count > _MOST_CONTAINERS or depth > _DEEPEST_METADATA:
            raise ValueError(
                f"use at most {_MOST_CONTAINERS} objects and lists, {_DEEPEST_METADATA} deep."
            )
        level = [item for each in level for item in (each.values() if type(each) is dict else each)]
    return given or None


Name = Annotated[str, parse_name]
Email = Annotated[str, parse_email]
NewPassword = Annotated[str, parse_new_password]
Password = Annotated[str, Meta(max_length=4096)]  # 1,024 characters, even if decomposed
ScopeList = Annotated[list[str] | str, parse_scopes]
RateLimit = Annotated[int, Meta(ge=1, le=HIGHEST_LIMIT)]
Metadata = Annotated[dict[str, Any], _parse_metadata]


class NoFields(Struct):
    pass


class _Field(NamedTuple):
    holder: Any
    """A Struct with one field of this type. msgspec analyses any other type anew on each call."""
    required: bool
    parse: Callable[[Any], Any] | None
    choices: tuple[str, ...]
    is_list: bool


def _parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    if get_origin(annotation) is not Literal:
        for argument in get_args(annotation):
            yield from _parts(argument)


@cache
def _fields(shape: type[Struct]) -> dict[str, _Field]:
    described = {}
    for field in msgspec.structs.fields(shape):
        parts = list(_parts(field.type))
        annotated = (part.__metadata__ for part in parts if get_origin(part) is Annotated)
        described[field.name] = _Field(
            msgspec.defstruct("Holder", [("value", field.type)]),
            field.required,
            next((item for metadata in annotated for item in metadata if callable(item)), None),
            next((get_args(part) for part in parts if get_origin(part) is Literal), ()),
            any(get_origin(part) is list for part in parts),
        )
    return described


def takes_list(shape: type[Struct], name: str) -> bool:
    return _fields(shape)[name].is_list


def _read_field(name: str, field: _Field, value: Any, *, strict: bool) -> Pausing[Any]:
    try:
        if field.choices:
            is_short = isinstance(value, str) and len(trim(value)) <= _LONGEST_CHOICE
            if not is_short or (choice := fold(value)) not in field.choices:
                raise ValueError(f"give one of {', '.join(field.choices)}.")
            return choice
        if isinstance(value, float) and value.is_integer():  # some clients have no integers
            value = int(value)
        value = msgspec.convert({"value": value}, field.holder, strict=strict).value
        if field.parse and value is not None:
            value = field.parse(value)
        return (yield from value) if type(value) is GeneratorType else value
    except msgspec.ValidationError as error:
        reason = str(error).removesuffix(" - at `$.value`").replace("`$.value", "`$")
        reason = re.sub(r" - at `\$\[(\d+)\]`", r" at index \1", reason).replace("`", "")
        raise invalid(name, f"{reason[0].lower()}{reason[1:]}.") from None
    except ValueError as error:
        raise invalid(name, str(error)) from None


def read_fields(shape: type[S], given: Mapping[str, Any], *, strict: bool = True) -> S:
    return at_once(parse_fields(shape, given, strict=strict))


def parse_fields(shape: type[S], given: Mapping[str, Any], *, strict: bool = True) -> Pausing[S]:
    fields = _fields(shape)
    for name in given:
        if name not in fields:
            hint = suggest(name, fields) or f" Known here: {', '.join(fields) or 'none'}."
            raise invalid(quote(name)[1:-1], f"unknown field.{hint}")
    values = {}
    for name, field in fields.items():
        if name in given:
            values[name] = yield from _read_field(name, field, given[name], strict=strict)
            yield
        elif field.required:
            raise invalid(name, "is required.")
    return shape(**values)


def query_pairs(query_string: bytes) -> Iterable[tuple[str, str]]:
    try:
        text = query_string.decode()
        return parse_qsl(text, True, errors="strict", max_num_fields=_MOST_PARAMETERS)
    except ValueError:
        raise invalid("query", f"use UTF-8 and at most {_MOST_PARAMETERS} parameters.") from None


def read_query(shape: type[S], query_string: bytes) -> S:
    return at_once(parse_query(shape, query_string))


def parse_query(shape: type[S], query_string: bytes) -> Pausing[S]:
    fields = _fields(shape)
    given: dict[str, Any] = {}
    for name, value in query_pairs(query_string) if query_string else ():
        if name in fields and fields[name].is_list:
            given.setdefault(name, []).append(value)
        elif given.setdefault(name, trim(value)) != trim(value) and name in fields:
            raise invalid(name, "give it once.")
    return (yield from parse_fields(shape, given, strict=False))


def given_fields(body: Struct) -> dict[str, Any]:
    """Return the Struct's fields as a dict, without those that are UNSET."""
    values = msgspec.structs.asdict(body)
    return {name: value for name, value in values.items() if value is not UNSET}
