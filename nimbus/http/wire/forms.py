"""Parses HTML forms, both URL-encoded and multipart, a small piece at a time."""

from collections.abc import Iterator, Mapping
from urllib.parse import unquote_to_bytes

from werkzeug.datastructures import MultiDict
from werkzeug.exceptions import HTTPException
from werkzeug.formparser import MultiPartParser
from werkzeug.http import parse_options_header
from werkzeug.sansio.multipart import Data, Field, File, MultipartDecoder, NeedData, State

from nimbus.domain.errors import invalid
from nimbus.http.wire.pausing import Pausing, at_once

Form = MultiDict[str, str]
Files = dict[str, bytes]

_MOST_FIELDS = 500
_BYTES_PER_STEP = 2048
_LONGEST_PART_HEAD = 4096
_AFTER_A_BOUNDARY = len(b"--\r\n")


def _unquote(quoted: bytes) -> Pausing[str]:
    pieces, start = [], 0
    while start < len(quoted):
        end = start + _BYTES_PER_STEP
        if (cut_escape := quoted.find(b"%", end - 2, end)) >= 0:
            end = cut_escape
        pieces.append(unquote_to_bytes(quoted[start:end].replace(b"+", b" ")))
        start = end
        yield
    return b"".join(pieces).decode()


def _url_encoded(body: bytes) -> Pausing[tuple[Form, Files]]:
    body.decode()  # or an escape could complete half a character
    pairs = body.split(b"&", _MOST_FIELDS)
    if len(pairs) > _MOST_FIELDS:
        raise ValueError("too many fields")
    form: Form = MultiDict()
    for pair in filter(None, pairs):
        name, _, value = pair.partition(b"=")
        form.add((yield from _unquote(name)), (yield from _unquote(value)))
    return form, {}


def _pieces(body: bytes, delimiter: bytes) -> Iterator[bytes]:
    """No piece ends in a boundary's line, which the decoder could then take for data."""
    start, line = 0, len(delimiter) + _AFTER_A_BOUNDARY
    while start < len(body):
        end = start + _BYTES_PER_STEP
        if (near := body.find(delimiter, end - line, end + line)) >= 0:
            end = near + line
        yield body[start:end]
        start = end


def _multipart(body: bytes, boundary: bytes) -> Pausing[tuple[Form, Files]]:
    """Uploads stay in memory: they may hold secrets, and the body's size is limited."""
    if not boundary:
        raise ValueError("no boundary")
    decoder = MultipartDecoder(boundary, max_parts=_MOST_FIELDS)
    parts: list[tuple[Field | File, list[bytes]]] = []
    for piece in _pieces(body, b"--" + boundary):
        decoder.receive_data(piece)
        while not isinstance(event := decoder.next_event(), NeedData):
            if isinstance(event, Field | File):
                parts.append((event, []))
            elif isinstance(event, Data):
                parts[-1][1].append(event.data)
            yield
        if decoder.state is State.PART and len(decoder.buffer) > _LONGEST_PART_HEAD:
            raise invalid("body", "use at most 4 KiB for the headers of a part.")
        yield
    if decoder.state is not State.EPILOGUE:
        raise ValueError("no last boundary")
    form: Form = MultiDict()
    files: Files = {}
    for part, data in parts:
        if isinstance(part, File):
            files.setdefault(part.name, b"".join(data))
        else:
            charset = MultiPartParser().get_part_charset(part.headers)
            form.add(part.name, b"".join(data).decode(charset, "replace"))
        yield
    return form, files


def read_form(body: bytes, headers: Mapping[bytes, bytes]) -> tuple[Form, Files]:
    return at_once(parse_form(body, headers))


def parse_form(body: bytes, headers: Mapping[bytes, bytes]) -> Pausing[tuple[Form, Files]]:
    """Return the form's fields, and the content of each uploaded file."""
    content_type = headers.get(b"content-type", b"")[:1024].decode("latin-1")
    try:
        media_type, options = parse_options_header(content_type)
        if media_type.lower() == "multipart/form-data":
            form, files = yield from _multipart(body, options.get("boundary", "").encode("ascii"))
        else:
            form, files = yield from _url_encoded(body)
    except (ValueError, LookupError, HTTPException):
        raise invalid("body", "send a form, in UTF-8.") from None
    if any("\x00" in value for _, value in form.items(multi=True)):
        raise invalid("body", "remove the NUL character.")
    return form, files
