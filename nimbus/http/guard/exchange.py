"""One HTTP request: its headers and body, and the verdict on it. Every handler receives it."""

from random import getrandbits

import trio

from nimbus.domain import errors
from nimbus.domain.access.callers import Author, Caller
from nimbus.domain.limits.bucket import LimitStatus
from nimbus.flows.service.service import Service
from nimbus.http.guard.access import Access
from nimbus.http.guard.request_head import RequestHead
from nimbus.http.wire import asgi
from nimbus.http.wire.asgi import Receive, Scope


def new_request_id() -> bytes:
    return b"req_%016x" % getrandbits(64)


class Exchange(RequestHead):
    __slots__ = (
        "answer_begun",
        "body",
        "caller",
        "closes_connection",
        "cors_origins",
        "from_proxy",
        "limit_status",
        "on_page",
        "over_limit",
        "problem",
        "request_id",
        "route_path",
        "service",
        "url_workspace",
    )
    caller: Caller  # set once admitted; a public route has none
    url_workspace: str | None  # set for routes that go through Quart

    def __init__(self, service: Service, scope: Scope) -> None:
        self.service = service
        RequestHead.__init__(self, scope, service.settings.trusted_proxy)
        self.request_id = new_request_id()
        self.route_path: str | None = None
        self.body = b""
        self.limit_status: LimitStatus | None = None
        self.cors_origins: tuple[str, ...] | None = None
        self.over_limit: errors.Problem | None = None
        self.problem: errors.Problem | None = None
        self.answer_begun = self.on_page = self.from_proxy = self.closes_connection = False

    @property
    def author(self) -> Author:
        ip = None if self.address is None else str(self.address)
        return Author(getattr(self, "caller", None), ip, self.request_id.decode())

    async def read_body(self, receive: Receive, access: Access) -> None:
        # Only in HTTP/1 does the head tell that no body follows (RFC 9112, 6.3). Other methods are
        # read anyway, as an embedding application's test client may send a body with no length.
        is_get = self.scope["method"] in ("GET", "HEAD")
        if is_get and self.scope["http_version"] == "1.1" and not self.declares_body():
            return
        declared = self.headers.get(b"content-length", b"").lstrip(b"0")
        if declared.isdigit() and int(declared[:20]) > asgi.LARGEST_BODY:
            raise asgi.body_too_large()
        kept = access.anonymous_body_bytes if access.who == "anyone" else asgi.LARGEST_BODY
        body, size, more = bytearray(), 0, True
        with trio.move_on_after(asgi.ARRIVAL_SECONDS):
            while more:
                event = await receive()
                if event["type"] != "http.request":
                    raise asgi.malformed("the connection closed before the body ended")
                piece, more = event.get("body", b""), event.get("more_body", False)
                size += len(piece)
                if size > asgi.LARGEST_BODY:
                    raise asgi.body_too_large()
                if size <= kept:
                    body += piece
        if more:
            raise asgi.arrived_too_slowly()
        if size > kept:
            raise errors.invalid("body", "is longer than this route's fields can be.")
        self.body = bytes(body)
