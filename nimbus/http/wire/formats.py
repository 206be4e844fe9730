"""Encodes and decodes JSON and MessagePack bodies."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import datetime
from functools import lru_cache
from typing import Any

import msgspec
from werkzeug.datastructures import MIMEAccept
from werkzeug.http import parse_accept_header

from nimbus.domain.errors import invalid, quote
from nimbus.domain.text import decode_text
from nimbus.http.wire.counting import most_json_marks, msgpack_weight, walk_json, walk_msgpack
from nimbus.http.wire.pausing import Pausing, at_once

JSON = b"application/json"
MSGPACK = b"application/msgpack"
DEEPEST_NESTING = 32
MOST_VALUES = 5000

_MSGPACK_NAMES = ("application/msgpack", "application/x-msgpack", "application/vnd.msgpack")
_INTEGERS = range(-(2**63), 2**64)  # what MessagePack can send back
_TOO_DEEP = f"nest at most {DEEPEST_NESTING} levels deep."
_TOO_MANY = f"a body may hold {MOST_VALUES} values at most."
_MOST_MARKS = 2 * MOST_VALUES + 1  # a body with more surely has too many values
_VALUES_PER_STEP = 64
_BYTES_PER_VALUE = 240  # decoded, an object with one field takes this, and two bytes encode it
_FEW_VALUES = 64  # which the claim that every request makes has room for
_encode_json = msgspec.json.Encoder().encode
_encode_msgpack = msgspec.msgpack.Encoder().encode


@lru_cache(maxsize=64)
def _prefers_msgpack(accept: bytes) -> bool:
    offered = parse_accept_header(accept.decode("latin-1"), MIMEAccept)
    named = {name.partition(";")[0].strip().lower(): quality for name, quality in offered}
    quality = max(named.get(name, 0) for name in _MSGPACK_NAMES)
    return quality > 0 and quality >= named.get("application/json", 0)


def wants_msgpack(accept: bytes) -> bool:
    return accept.lower().find(b"msgpack") >= 0 and _prefers_msgpack(accept[:1024])


def encoder_for(accept: bytes | None) -> Callable[[object], bytes]:
    return _encode_msgpack if accept is not None and wants_msgpack(accept) else _encode_json


def encode(value: object, accept: bytes | None) -> tuple[bytes, bytes]:
    """Return the content type and the body, in the format that the Accept header prefers."""
    if accept is not None and wants_msgpack(accept):
        return MSGPACK, _encode_msgpack(value)
    return JSON, _encode_json(value)


def _check_storable(value: Any, depth: int) -> None:
    """Raise ValueError unless both formats and both databases can hold the value, items aside."""
    if isinstance(value, str):
        if "\x00" in value:
            raise ValueError("remove the NUL character.")
    elif isinstance(value, dict | list):
        if depth > DEEPEST_NESTING:
            raise ValueError(_TOO_DEEP)
    elif isinstance(value, int | float):
        if not (value in _INTEGERS if isinstance(value, int) else math.isfinite(value)):
            raise ValueError("holds a number that is out of range.")
    elif value is not None:
        raise ValueError("use text, numbers, booleans, lists and objects only.")


def _make_storable(document: dict[str, Any]) -> Pausing[None]:
    """Check every value, depth first, and turn MessagePack's times into text."""
    path: list[tuple[Any, Iterator[tuple[Any, Any]]]] = [(document, iter(document.items()))]
    field, count = "", 0
    try:
        while path:
            container, items = path[-1]
            for key, value in items:
                if container is document:
                    field = key
                elif type(container) is dict and (type(key) is not str or "\x00" in key):
                    raise ValueError("use text for the names of fields.")
                if (count := count + 1) > MOST_VALUES:
                    raise ValueError(_TOO_MANY)
                if count % _VALUES_PER_STEP == 0:
                    yield
                if type(value) is datetime:
                    container[key] = value.isoformat()
                    continue
                _check_storable(value, len(path) + 1)
                if type(value) is dict:
                    path.append((value, iter(value.items())))
                    break
                if type(value) is list:
                    path.append((value, enumerate(value)))
                    break
            else:
                path.pop()
    except ValueError as error:
        raise invalid(quote(field)[1:-1], str(error)) from None


def codec_for(body: bytes, content_type: bytes) -> tuple[Any, bytes | str]:
    """Return the msgspec module that decodes this body, and the input to pass to it.

    Anything not marked as MessagePack is JSON, as `curl -d` sends it. An empty body has no fields.
    """
    if content_type.partition(b";")[0].strip().lower().decode("latin-1") in _MSGPACK_NAMES:
        return msgspec.msgpack, body or _encode_msgpack({})
    try:
        return msgspec.json, decode_text(body).strip() or "{}"
    except ValueError as error:
        raise invalid("body", str(error)) from None


def _count_values(codec: Any, encoded: bytes | str) -> Pausing[int]:
    """Return no fewer than the body's values, or refuse it if it surely has too many."""
    marks = 0
    if isinstance(encoded, bytes):
        walk = walk_msgpack(encoded)
    elif (marks := most_json_marks(encoded)) > _MOST_MARKS:
        walk = walk_json(encoded)
    else:
        return marks
    for marks, depth, field in walk:
        if marks > _MOST_MARKS or depth > DEEPEST_NESTING:
            reason = _TOO_MANY if marks > _MOST_MARKS else _TOO_DEEP
            with suppress(ValueError, msgspec.DecodeError):
                if field is not None:
                    raise invalid(quote(codec.decode(encoded[field], type=str))[1:-1], reason)
            raise invalid("body", reason)
        yield
    return marks


def decode(body: bytes, content_type: bytes) -> dict[str, Any]:
    return at_once(decoding(body, content_type))


def decoding(
    body: bytes, content_type: bytes, make_room: Callable[[int], None] | None = None
) -> Pausing[dict[str, Any]]:
    """`make_room` is told the bytes that many values will take, and may raise to refuse them."""
    codec, encoded = codec_for(body, content_type)
    if len(encoded) > _MOST_MARKS:
        yield
        values = yield from _count_values(codec, encoded)
        yield
    else:
        values = msgpack_weight(encoded) if isinstance(encoded, bytes) else most_json_marks(encoded)
        if values > _FEW_VALUES and isinstance(encoded, bytes):  # text can look like containers
            values = min(values, (yield from _count_values(codec, encoded)))
    if make_room is not None and values > _FEW_VALUES:
        make_room(values * _BYTES_PER_VALUE)
    try:
        document = codec.decode(encoded)
    except RecursionError:
        raise invalid("body", _TOO_DEEP) from None
    except (ValueError, msgspec.DecodeError, TypeError, OverflowError) as error:
        # Not the error itself, which would form a cycle with this frame, and keep the body alive.
        reason = str(error) if isinstance(error, msgspec.DecodeError) else "it is malformed"
        raise invalid("body", f"send a JSON or MessagePack object ({reason}).") from None
    yield
    if not isinstance(document, dict) or not set(map(type, document)) <= {str}:
        raise invalid("body", "send an object with named fields.")
    yield from _make_storable(document)
    return document
