"""One HTTP request: its headers and body, and the verdict on it. Every handler receives it."""

from random import getrandbits

import trio

from nimbus.domain import errors
from nimbus.domain.access.callers import Author, Caller
from nimbus.domain.limits.bucket import LimitStatus
from nimbus.flows.service.service import Service
from nimbus.http.guard.access import Access
from nimbus.http.guard.byte_budgets import KIB, REQUEST_BYTES, Claim
from nimbus.http.guard.request_head import RequestHead
from nimbus.http.wire import asgi
from nimbus.http.wire.asgi import Receive, Scope

_SMALL_BODY = 4 * KIB
_LONE_BODY = 64 * KIB  # enough for a SAML response
_PIPELINED_BYTES = 16 * KIB


def new_request_id() -> bytes:
    return b"req_%016x" % getrandbits(64)


class Exchange(RequestHead):
    __slots__ = (
        "answer_begun",
        "body",
        "caller",
        "claim",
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
        self.claim: Claim | None = None
        self.limit_status: LimitStatus | None = None
        self.cors_origins: tuple[str, ...] | None = None
        self.over_limit: errors.Problem | None = None
        self.problem: errors.Problem | None = None
        self.answer_begun = self.on_page = self.from_proxy = self.closes_connection = False

    @property
    def author(self) -> Author:
        ip = None if self.address is None else str(self.address)
        return Author(getattr(self, "caller", None), ip, self.request_id.decode())

    @property
    def head_bytes(self) -> int:
        """The memory that the request takes without its body and its answer."""
        scope, headers = self.scope, self.headers
        text = len(b"".join((*headers, *headers.values(), scope["query_string"])))
        size = REQUEST_BYTES + 2 * (text + len(scope["path"])) + 160 * len(scope["headers"])
        return size + _PIPELINED_BYTES if asgi.PIPELINED in scope else size

    def _claim_body(self, claim: Claim, access: Access, size: int) -> None:
        """Revocations, logins and batches of an ordinary size get through a full budget."""
        if access.who == "anyone":
            may_overdraw = size <= _SMALL_BODY or (size <= _LONE_BODY and claim.is_alone)
        elif access.who == "gateway":
            may_overdraw = size <= _LONE_BODY
        else:
            may_overdraw = access.urgent and size <= _SMALL_BODY
        # Twice, because what is decoded from the body is held beside it.
        claim.resize(self.head_bytes + 2 * size, may_overdraw=may_overdraw)

    def claim_more(self, size: int) -> None:
        """Claim room for something that the request holds until it is answered, or raise a 503."""
        if self.claim is not None:
            self.claim.grow(size, may_lead=hasattr(self, "caller"))

    async def read_body(self, receive: Receive, access: Access, claim: Claim) -> None:
        """Claim room for the request and read its body. With no room, none of it is read."""
        # Only in HTTP/1 does the head tell that no body follows (RFC 9112, 6.3). Other methods are
        # read anyway, as an embedding application's test client may send a body with no length.
        is_get = self.scope["method"] in ("GET", "HEAD")
        if is_get and self.scope["http_version"] == "1.1" and not self.declares_body():
            self._claim_body(claim, access, 0)
            return
        declared = self.headers.get(b"content-length", b"").lstrip(b"0")
        claimed = int(declared[:20]) if declared.isdigit() else 0
        if claimed > asgi.LARGEST_BODY:
            raise asgi.body_too_large()
        kept = access.anonymous_body_bytes if access.who == "anyone" else asgi.LARGEST_BODY
        if claimed > kept:
            raise _longer_than_its_fields()
        self._claim_body(claim, access, claimed)
        body, size, more = bytearray(claimed), 0, True  # growing it would fragment the heap
        with trio.move_on_after(asgi.ARRIVAL_SECONDS):
            while more:
                event = await claim.receive(receive)
                if event["type"] != "http.request":
                    raise asgi.malformed("the connection closed before the body ended")
                more = event.get("more_body", False)
                start, size = size, size + len(event.get("body", b""))
                if size > asgi.LARGEST_BODY:
                    raise asgi.body_too_large()
                if size <= kept:
                    if size > claimed:
                        self._claim_body(claim, access, size)
                    body[start:size] = event.get("body", b"")
                del event  # or each stalled upload would hold its last piece twice
        if more:
            raise asgi.arrived_too_slowly()
        if size > kept:
            raise _longer_than_its_fields()
        self.body = bytes(memoryview(body)[:size])


def _longer_than_its_fields() -> errors.Problem:
    return errors.invalid("body", "is longer than this route's fields can be.")
