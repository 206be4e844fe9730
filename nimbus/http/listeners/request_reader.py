"""Reads HTTP/1.1 requests from bytes, with no I/O.

llhttp validates every byte. The reader feeds it one piece at a time (a head, some body bytes, a
chunk line), so the next request is never parsed early. The reader splits a validated head into
lines itself, which costs half as much as llhttp's callbacks. A request is refused if llhttp and the
reader disagree on where it ends, or if h11, a stricter parser, would refuse it.
"""

import re
import sys

import httptools
from msgspec import Struct

from nimbus.domain.errors import Problem
from nimbus.http.wire.asgi import (
    LARGEST_HEAD,
    MOST_HEADERS,
    Headers,
    head_too_large,
    malformed,
    too_many_headers,
)

_TOKEN_BYTE = rb"[\w!#$%&'*+.^`|~-]"
_METHOD = re.compile(_TOKEN_BYTE + rb"{1,32}")
_REQUEST_LINE = re.compile(rb"(%b) ([!-~]+) HTTP/(1\.[01])" % _METHOD.pattern)
_HEADER_NAME = re.compile(_TOKEN_BYTE + rb"+")
_CHUNK_LINE = re.compile(rb"([0-9A-Fa-f]{1,16})(?:;[^\r\n]*)?\r\n")
# A head as people type it into `echo` or `nc`: every line ends in a bare LF, or only the last.
_TYPED_HEAD = re.compile(rb"(?:[^\r\n]+\n)+\r?\n|(?:[^\r\n]+\r\n)+\n")
_TYPED_SO_FAR = re.compile(rb"(?:[^\r\n]+\n)+(?:[^\r\n]*|\r)")
_LONGEST_TYPED_HEAD = 4096
_LONGEST_CHUNK_LINE = 1024
_LONGEST_LENGTH = 19
_MOST_CACHED_NAMES, _LONGEST_CACHED_NAME = 1000, 64
_CONNECTION = (b"connection", b"proxy-connection")  # llhttp reads the two alike
_NOT_PLAIN = frozenset(
    (b"content-length", b"transfer-encoding", b"expect", b"upgrade", *_CONNECTION)
)
_FRAMING = _NOT_PLAIN | {b"host"}


class Head(Struct, gc=False):
    method: bytes
    target: bytes
    version: bytes
    by_name: dict[bytes, bytes]  # the last value of each header
    with_repeats: Headers | None = None  # all the headers, only if a name is repeated
    keep_alive: bool = True
    expects_continue: bool = False
    content_length: int | None = 0  # None if chunked

    @property
    def headers(self) -> Headers:
        return self.with_repeats or list(self.by_name.items())


def _not_http() -> Problem:
    return malformed("the request line or a header line is not HTTP/1.1")


class _LowerNames(dict[bytes, bytes]):
    """Caches each valid header name in lower case. A folded line has no valid name."""

    def __missing__(self, name: bytes) -> bytes:
        if not _HEADER_NAME.fullmatch(name):
            raise _not_http()
        if len(self) >= _MOST_CACHED_NAMES:
            self.clear()
        if len(name) <= _LONGEST_CACHED_NAME:
            self[name] = name.lower()
        return name.lower()


_LOWER_NAMES = _LowerNames()


def _split_header(line: bytes) -> tuple[bytes, bytes]:
    name, _, value = line.partition(b":")
    return _LOWER_NAMES[name], value.strip()


def _has_token(value: bytes, token: bytes) -> bool:
    return token in (part.strip() for part in value.lower().split(b","))


class _ParserEvents:
    """Collects llhttp's callbacks. If the reader did, it would be in a reference cycle."""

    __slots__ = ("body", "complete", "on_body")

    def __init__(self) -> None:
        self.body: list[bytes] = []
        self.on_body = self.body.append
        self.complete = False

    def on_message_complete(self) -> None:
        self.complete = True


class RequestReader:
    """Raises a Problem for a request that must be refused. Nothing can be read after that."""

    def __init__(self, *, is_lenient: bool = False) -> None:
        """A lenient reader also takes a typed head, and any method in any case."""
        self._is_lenient = is_lenient
        self.buffer = b""
        self.in_body = self.has_unparsed_body = False
        self._events = _ParserEvents()
        self._parser = httptools.HttpRequestParser(self._events)
        self._head_bytes_fed = 0
        self._request_line: bytes | None = None
        self._method = self._target = self._version = b""
        self._may_keep_alive = False
        self._upgraded = False
        self._chunked = False
        self._bytes_due = 0
        self._trailer_bytes: int | None = None

    @property
    def is_in_head(self) -> bool:
        """Whether `next_head` has seen the start of a head, and waits for the rest."""
        return self._head_bytes_fed > 0

    @property
    def has_pipelined_request(self) -> bool:
        return not self.in_body and b"\r\n\r\n" in self.buffer

    def _feed(self, data: bytes) -> None:
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserUpgrade:
            self._upgraded = True
        except httptools.HttpParserError as error:
            raise malformed(str(error).lower()) from None

    def next_head(self) -> Head | None:
        """Return the next request's head, or None until more bytes are in the buffer."""
        buffer = self.buffer
        text, end, rest = buffer.partition(b"\r\n\r\n")
        size = len(buffer) - len(rest)
        if size > LARGEST_HEAD:
            raise head_too_large()
        try:
            self._feed(buffer[self._head_bytes_fed : size])
        except Problem:
            if not self._is_lenient:
                raise
            if typed := _TYPED_HEAD.match(buffer, 0, _LONGEST_TYPED_HEAD):
                return self._read_typed_head(typed[0])
            if size >= _LONGEST_TYPED_HEAD or not _TYPED_SO_FAR.fullmatch(buffer):
                self._feed_with_known_method(buffer[:size])
        if not end:
            self._head_bytes_fed = size
            return None
        lines = text.split(b"\r\n")
        first = lines.pop(0)
        if first != self._request_line:
            self._read_request_line(first)
        if (count := len(lines)) > MOST_HEADERS:
            raise too_many_headers()
        if text.count(b"\n") != count:  # which rules out a bare line feed
            raise _not_http()
        by_name = {}
        for each in lines:  # `_split_header`, without the cost of a call
            name, _, value = each.partition(b":")
            by_name[_LOWER_NAMES[name]] = value.strip()
        self.buffer, self._head_bytes_fed = rest, 0
        head = Head(self._method, self._target, self._version, by_name)
        if len(by_name) != count:
            head.with_repeats = list(map(_split_header, lines))
        elif self._may_keep_alive and b"host" in by_name and _NOT_PLAIN.isdisjoint(by_name):
            self._end_message()
            return head
        self._read_framing(head)
        self._begin_body(head.content_length)
        return head

    def _read_request_line(self, line: bytes) -> None:
        """The parts are kept, because a proxy asks with the same request line every time."""
        if (parts := _REQUEST_LINE.fullmatch(line)) is None:
            raise _not_http()
        if (method := parts[1].upper()) == b"CONNECT" and not self._is_lenient:
            raise malformed("this server is not a proxy")
        if method == b"HEAD" != parts[1]:  # a proxy would wait for the body that we leave out
            raise malformed("send the method HEAD in capital letters")
        self._request_line, self._method = line, method
        self._target, self._version = parts[2], parts[3]
        self._may_keep_alive = self._version == b"1.1" and method != b"CONNECT"

    def _feed_with_known_method(self, head: bytes) -> None:
        """llhttp knows only some methods, in capitals, but `fetch` can send "patch"."""
        if (method := _METHOD.match(head)) is None:
            raise _not_http()
        if rest := head[method.end() :]:  # or llhttp fails again at the next bytes, and we retry
            self._restart_parser()
            self._feed(b"POST" + rest)

    def _read_typed_head(self, typed: bytes) -> Head | None:
        """A proxy might see other requests in these bytes, so none is read after this one."""
        self._head_bytes_fed = 0
        self._restart_parser()
        self.buffer = b"\r\n".join([*typed.splitlines(), self.buffer[len(typed) :]])
        head = self.next_head()
        assert head is not None
        head.keep_alive = False
        return head

    def _restart_parser(self) -> None:
        self._upgraded = self._events.complete = False
        self._parser = httptools.HttpRequestParser(self._events)

    def _read_framing(self, head: Head) -> None:
        modern = head.version == b"1.1"
        head.keep_alive = self._may_keep_alive
        hosts = framings = 0
        for name, value in head.headers:
            if name == b"host":
                hosts += 1
            elif name in _CONNECTION:
                # After either, llhttp would refuse the next request, which may be another user's.
                head.keep_alive = head.keep_alive and value.lower().find(b"close") < 0
            elif name == b"expect":
                head.expects_continue = modern and _has_token(value, b"100-continue")
            elif name in (b"content-length", b"transfer-encoding"):
                framings += 1
                if name == b"content-length" and value.isdigit() and len(value) <= _LONGEST_LENGTH:
                    head.content_length = int(value)
                elif name == b"transfer-encoding" and modern and value.lower() == b"chunked":
                    head.content_length = None
                else:
                    raise malformed("give a plain Content-Length, or Transfer-Encoding: chunked")
        if framings > 1:
            raise malformed("the length of the body is given twice")
        if hosts > 1 or (modern and not hosts):
            raise malformed("send exactly one Host header")

    def _begin_body(self, length: int | None) -> None:
        if self._upgraded:
            # We may ignore Upgrade (RFC 9110, 7.8), but llhttp skips the body of such a request. So
            # a new parser is given a made-up head with the same length, and reads the body.
            self._restart_parser()
            framing = (
                b"transfer-encoding: chunked" if length is None else b"content-length: %d" % length
            )
            self._feed(b"POST / HTTP/1.1\r\n%b\r\n\r\n" % framing)
        if length == 0:
            self._end_message()
        else:
            self.in_body, self._chunked, self._bytes_due = True, length is None, length or 0

    def _end_message(self) -> None:
        if not self._events.complete:
            raise malformed("the end of the body is ambiguous")
        self._events.complete = self.in_body = False
        self._trailer_bytes = None

    def next_body(self, most_pieces: int = sys.maxsize) -> bytes:
        """Return the body bytes that are in the buffer. `in_body` tells whether more are due.

        Tiny chunks are costly. If it stops at `most_pieces`, it sets `has_unparsed_body`.
        """
        buffer, start = self.buffer, 0
        self.has_unparsed_body = False
        while self.in_body and start < len(buffer):
            if (most_pieces := most_pieces - 1) < 0:
                self.has_unparsed_body = True
                break
            if self._events.complete:
                raise malformed("the end of the body is ambiguous")
            if self._bytes_due:
                piece = buffer[start : start + self._bytes_due]
                self._bytes_due -= len(piece)
                self._feed(piece)
                if not self._bytes_due and not self._chunked:
                    self._end_message()
            else:
                piece = buffer[start : buffer.find(b"\n", start, start + _LONGEST_CHUNK_LINE) + 1]
                if not piece:
                    if len(buffer) - start >= _LONGEST_CHUNK_LINE:
                        raise malformed("a chunk line is too long")
                    break
                self._read_chunk_line(piece)
            start += len(piece)
        self.buffer = buffer[start:]
        body = b"".join(self._events.body)
        self._events.body.clear()
        return body

    def _read_chunk_line(self, line: bytes) -> None:
        self._feed(line)
        if self._trailer_bytes is not None:
            self._trailer_bytes += len(line)
            if self._trailer_bytes > LARGEST_HEAD:
                raise head_too_large()
            if line == b"\r\n":
                self._end_message()
            elif line[0] in b" \t" or not line.endswith(b"\r\n"):
                raise malformed("a trailer line is not HTTP/1.1")
            elif _split_header(line)[0] in _FRAMING:  # other trailers are dropped
                raise malformed("the end of the body is ambiguous")
        elif (chunk := _CHUNK_LINE.fullmatch(line)) is None:
            raise malformed("a chunk's size is unreadable")
        elif size := int(chunk[1], 16):
            self._bytes_due = size + len(b"\r\n")
        else:
            self._trailer_bytes = 0
