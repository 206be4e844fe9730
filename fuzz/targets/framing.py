"""Each port reads a stream as h11 does, or refuses it, however the stream is split."""

from collections.abc import Iterable

import h11

from nimbus.domain.errors import Problem
from nimbus.http.listeners.request_reader import RequestReader
from nimbus.http.wire.asgi import Headers

Request = tuple[bytes, bytes, bytes, Headers, bytes]  # method, target, version, headers, body

_GET = b"GET /a?b=c HTTP/1.1\r\nHost: a\r\n\r\n"
_POST = b"POST / HTTP/1.1\r\nHost: a\r\n"
_CHUNKED = b"Transfer-Encoding: chunked\r\n\r\n"
_UPGRADE = b"Connection: upgrade\r\nUpgrade: h2c\r\n"
SEEDS = [
    _GET + _GET,
    _POST + _CHUNKED + b"0\r\nProxy-Connection: close\r\n\r\n" + _GET,
    _GET.replace(b"GET", b"patch") + _GET,
    _POST + b"Proxy-Connection: close\r\n\r\n" + _GET,
    _GET.replace(b"\r", b"") + _GET,
    b"GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n" + _GET,
    _POST + b"Expect: 100-continue\r\nContent-Length: 3\r\n\r\nabc" + _GET,
    _POST + _CHUNKED + b'3;a="b"\r\nabc\r\n0\r\nX: y\r\n\r\n' + _GET,
    _POST + _UPGRADE + _CHUNKED + b"1\r\na\r\n0\r\n\r\n" + _GET,
    _POST + _UPGRADE + b"Content-Length: 1\r\n\r\na" + _GET,
    _POST + b"Content-Length: 3\r\n" + _CHUNKED + b"0\r\n\r\n" + _GET,
]
WORDS = [
    *(b"\r\n", b"\r\n\r\n", b"\t", b"\x0b", b"\x0c", b"0\r\n", b"HTTP/1.0", b"chunked", b"close"),
    *(b"Content-Length: 1\r\n", b"Host: b\r\n", b"Connection: ", b"Proxy-Connection: "),
    *(b"CONNECT", b"HEAD", b"PRI", b"OPTIONS *", b"http://a", _CHUNKED, _UPGRADE),
]


def read_with_ours(pieces: Iterable[bytes], is_public: bool) -> tuple[list[Request], bool]:
    """The whole requests that were read, and whether the stream was then refused."""
    reader, requests, head = RequestReader(is_lenient=is_public), [], None
    try:
        for piece in pieces:
            reader.buffer += piece
            while reader.buffer:
                if head is None:
                    head, body = reader.next_head(), b""
                    if head is None:
                        break
                body += reader.next_body()
                if reader.in_body:
                    break
                requests.append(
                    (head.method, head.target, head.version, _plain(head.headers), body)
                )
                if not head.keep_alive:
                    return requests, False
                head = None
    except Problem as problem:
        if requests and "connection: close" in problem.detail:
            _require_own_fault(reader.buffer, is_public)
        return requests, True
    return requests, False


def _require_own_fault(refused: bytes, is_public: bool) -> None:
    """Behind a proxy, the request before this one may be another user's."""
    assert read_with_ours([refused], is_public) == ([], True), "the request before broke this one"


def _plain(headers: Headers) -> Headers:
    # h11 lowers the case of this one value.
    return [(n, v.lower() if n == b"transfer-encoding" else v) for n, v in headers]


def read_with_h11(stream: bytes) -> list[Request]:
    server, requests = h11.Connection(h11.SERVER), []
    server.receive_data(stream)
    try:
        while (event := server.next_event()) is not h11.NEED_DATA:
            if isinstance(event, h11.Request):
                head, body = event, b""
            elif isinstance(event, h11.Data):
                body += event.data
            elif isinstance(event, h11.EndOfMessage):
                method = head.method.upper()
                requests.append((method, head.target, head.http_version, list(head.headers), body))
                server.send(h11.Response(status_code=400, headers=[("content-length", "0")]))
                server.send(h11.EndOfMessage())
                if server.our_state is not h11.DONE or server.their_state is not h11.DONE:
                    break
                server.start_next_cycle()
            else:
                break
    except h11.RemoteProtocolError:
        pass
    return requests


def check(data: bytes) -> None:
    for is_public in (False, True):
        whole, _ = read_with_ours([data], is_public)
        if whole:
            assert whole == read_with_h11(data)[: len(whole)], "h11 reads other requests"
        for size in (1, 2 + len(data) % 23):
            pieces = (data[start : start + size] for start in range(0, len(data), size))
            assert read_with_ours(pieces, is_public)[0] == whole, f"pieces of {size} differ"
