"""Walks over an encoded body's values without building them, so that it can be refused first.

A megabyte can hold a million lists, and no decoder can be told to stop at a count. These walks do
not validate. They end where a body is malformed, and the decoder then fails there at the latest.
"""

import re
from collections.abc import Iterator
from contextlib import suppress

import msgpack

_CHARACTERS_PER_STEP = 16_384
_JSON_MARK = re.compile(r'[\[\]{},"]')
_STRING_CONTENT = re.compile(r'(?:[^"\\]+|\\.)*', re.S)
_MAPS = frozenset((*range(0x80, 0x90), 0xDE, 0xDF))
_ARRAYS = frozenset((*range(0x90, 0xA0), 0xDC, 0xDD))
_CONTAINERS = bytes(_MAPS | _ARRAYS)


Progress = tuple[int, int, slice | None]
"""The marks so far, the depth, and where the name of the current top-level field is in the body.

A body has at most two marks for each value, and one for itself.
"""


def most_json_marks(text: str) -> int:
    return text.count(",") + text.count("[") + text.count("{")


def msgpack_weight(body: bytes) -> int:
    """Return no fewer objects than would take the memory of the decoded body, without a walk."""
    return len(body) - len(body.translate(None, _CONTAINERS)) + len(body) // 8


def walk_json(text: str) -> Iterator[Progress]:
    """A mark is a comma or an opening bracket, outside strings."""
    position = marks = depth = strings = 0
    field, is_object = None, False
    while position < len(text):
        found = _JSON_MARK.search(text, position, position + _CHARACTERS_PER_STEP)
        position = found.end() if found else position + _CHARACTERS_PER_STEP
        mark = found[0] if found else None
        if mark == '"':
            start, strings = position - 1, strings + 1
            while text[position : position + 1] != '"':
                content = _STRING_CONTENT.match(text, position, position + _CHARACTERS_PER_STEP)
                if content is None or content.end() == position:
                    return
                position = content.end()
                yield marks, depth, field
            position += 1
            if strings > 2:  # a name and a value are all that can stand between two marks
                return
            if is_object and depth == strings == 1:
                field = slice(start, position)
        elif mark in ("]", "}"):
            if (depth := depth - 1) <= 0:
                return
        elif mark is not None:
            is_object = is_object if marks else mark == "{"
            marks, strings, depth = marks + 1, 0, depth + (mark != ",")
        yield marks, depth, field


def walk_msgpack(body: bytes) -> Iterator[Progress]:
    """A mark is a value, or the name of a field."""
    reader = msgpack.Unpacker(max_buffer_size=len(body))
    reader.feed(body)
    marks, field = 0, None
    unread = [1]  # how many marks each open container still has
    with suppress(ValueError, IndexError, msgpack.UnpackException):
        while unread:
            start = reader.tell()
            is_name = len(unread) == 2 and body[0] in _MAPS and unread[1] % 2 == 0
            unread[-1] -= 1
            if body[start] in _MAPS:
                unread.append(2 * reader.read_map_header())
            elif body[start] in _ARRAYS:
                unread.append(reader.read_array_header())
            else:
                reader.skip()
            if is_name:
                field = slice(start, reader.tell())
            while unread and not unread[-1]:
                unread.pop()
            marks += 1
            yield marks, len(unread) - 1, field
