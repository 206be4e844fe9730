"""Encodes and decodes JSON and MessagePack bodies."""

import itertools
import math
from collections.abc import Iterator
from datetime import datetime
from functools import lru_cache
from typing import Any

import msgspec
from werkzeug.datastructures import MIMEAccept
from werkzeug.http import parse_accept_header

from nimbus.domain.errors import invalid, quote
from nimbus.domain.text import decode_text

JSON = b"application/json"
MSGPACK = b"application/msgpack"
DEEPEST_NESTING = 32
MOST_VALUES = 5000

_MSGPACK_NAMES = ("application/msgpack", "application/x-msgpack", "application/vnd.msgpack")
_INTEGERS = range(-(2**63), 2**64)  # what MessagePack can send back
_TOO_DEEP = f"nest at most {DEEPEST_NESTING} levels deep."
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


def encode(value: object, accept: bytes | None) -> tuple[bytes, bytes]:
    """Return the content type and the body, in the format that the Accept header prefers."""
    if accept is not None and wants_msgpack(accept):
        return MSGPACK, _encode_msgpack(value)
    return JSON, _encode_json(value)


def _storable(value: Any, depth: int, seen: Iterator[int]) -> Any:
    """Return the value if both formats and both databases can hold it, or raise ValueError."""
    if next(seen) > MOST_VALUES:
        raise ValueError(f"a body may hold {MOST_VALUES} values at most.")
    if isinstance(value, str):
        if "\x00" in value:
            raise ValueError("remove the NUL character.")
    elif isinstance(value, dict | list):
        if depth > DEEPEST_NESTING:
            raise ValueError(_TOO_DEEP)
        if isinstance(value, list):
            return [_storable(item, depth + 1, seen) for item in value]
        if not all(isinstance(name, str) and "\x00" not in name for name in value):
            raise ValueError("use text for the names of fields.")
        return {name: _storable(item, depth + 1, seen) for name, item in value.items()}
    elif isinstance(value, datetime):
        return value.isoformat()
    elif isinstance(value, int | float):
        if not (value in _INTEGERS if isinstance(value, int) else math.isfinite(value)):
            raise ValueError("holds a number that is out of range.")
    elif value is not None:
        raise ValueError("use text, numbers, booleans, lists and objects only.")
    return value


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


def decode(body: bytes, content_type: bytes) -> dict[str, Any]:
    codec, encoded = codec_for(body, content_type)
    try:
        document = codec.decode(encoded)
    except RecursionError:
        raise invalid("body", _TOO_DEEP) from None
    except (ValueError, msgspec.DecodeError, TypeError, OverflowError) as error:
        reason = error if isinstance(error, msgspec.DecodeError) else "it is malformed"
        raise invalid("body", f"send a JSON or MessagePack object ({reason}).") from None
    if not isinstance(document, dict) or not all(isinstance(name, str) for name in document):
        raise invalid("body", "send an object with named fields.")
    seen = itertools.count(1)
    for name, value in document.items():
        try:
            document[name] = _storable(value, 2, seen)
        except ValueError as error:
            raise invalid(quote(name)[1:-1], str(error)) from None
    return document
