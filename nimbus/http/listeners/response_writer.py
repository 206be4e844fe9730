"""Frames one HTTP/1.1 response as bytes, with no I/O."""

import time
from email.utils import formatdate

from nimbus.http.wire.asgi import Headers
from nimbus.http.wire.problems import PHRASES

LAST_HEAD_END = b"connection: close\r\n\r\n"
_join_header = b": ".join


_starts: dict[int, tuple[float, bytes]] = {}  # by status, with the second that each was made in


def status_and_date(status: int) -> bytes:
    second, start = time.time() // 1, _starts.get(status)
    if start is None or start[0] != second:
        phrase, date = PHRASES.get(status, ""), formatdate(second, usegmt=True)
        start = _starts[status] = second, f"HTTP/1.1 {status} {phrase}\r\ndate: {date}\r\n".encode()
    return start[1]


def header_lines(headers: Headers) -> bytes:
    lines = b"\r\n".join([*map(_join_header, headers), b""])
    if len(lines) - len(lines.translate(None, b"\r\n")) != 2 * len(headers):
        raise ValueError("a response header holds a line break")
    return lines


class ResponseWriter:
    __slots__ = ("_bytes_due", "_chunked", "_has_body", "_head", "complete", "keep_alive")

    def __init__(
        self, status: int, headers: Headers, method: bytes, version: bytes, keep_alive: bool
    ) -> None:
        """Header names must be in lower case, as ASGI requires."""
        head = status_and_date(status) + header_lines(headers)
        self._has_body = method != b"HEAD" and status != 204 and status != 304
        self._bytes_due: int | None = None
        self._chunked = False
        for name, value in headers:
            if name == b"content-length":
                self._bytes_due = int(value)
                break
        else:
            if self._has_body and version == b"1.1":
                self._chunked = True
                head += b"transfer-encoding: chunked\r\n"
        self._head = head + (b"\r\n" if keep_alive else LAST_HEAD_END)
        self.keep_alive = keep_alive
        self.complete = False

    def frame(self, body: bytes, more: bool) -> bytes:
        """Return the bytes to send for a piece of body. The head goes out with the first piece."""
        if not self._has_body:
            body = b""
        elif self._bytes_due is not None:
            self._bytes_due -= len(body)
            if self._bytes_due < 0 or (self._bytes_due and not more):
                raise ValueError("a response body does not match its Content-Length")
        elif self._chunked:
            body = b"%x\r\n%b\r\n" % (len(body), body) if body else b""
            if not more:
                body += b"0\r\n\r\n"
        head, self._head = self._head, b""
        self.complete = not more
        return head + body
