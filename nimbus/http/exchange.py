"""One request: what the client sent, and what has been decided about it."""

from collections import Counter
from random import getrandbits

import trio

from nimbus.domain import errors
from nimbus.domain.addresses import Address, client_address, is_within, parse_address
from nimbus.domain.bucket import Quota
from nimbus.domain.callers import Author, Caller
from nimbus.flows.service import Service
from nimbus.http import asgi
from nimbus.http.asgi import Headers, Receive, Scope

# With two of these, Nimbus and a proxy or API behind it might each believe a different one.
_SINGLE_HEADERS = (b"authorization", b"x-workspace-id", b"origin")
_LARGEST_ANONYMOUS_BODY = 32 * 1024  # bounds what callers with no credential can make us hold
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"


def _merge_repeated(headers: Headers) -> dict[bytes, bytes]:
    values: dict[bytes, list[bytes]] = {}
    for name, value in headers:
        values.setdefault(name, []).append(value)
    return {name: b",".join(parts) for name, parts in values.items()}


class Exchange:
    __slots__ = (
        "address",
        "answer_begun",
        "body",
        "caller",
        "cors_origins",
        "headers",
        "over_limit",
        "problem",
        "quota",
        "request_id",
        "route_path",
        "scope",
        "service",
    )
    caller: Caller  # set once admitted; a public route has none

    def __init__(self, service: Service, scope: Scope) -> None:
        self.service = service
        self.scope = scope
        self.request_id = b"req_%016x" % getrandbits(64)
        self.headers: dict[bytes, bytes] = dict(scope["headers"])
        if len(self.headers) != len(scope["headers"]):
            self.headers = _merge_repeated(scope["headers"])
        peer = scope.get("client")
        self.address: Address | None = parse_address(peer[0]) if peer else None
        proxies = service.settings.trusted_proxy
        if proxies and b"x-forwarded-for" in self.headers and is_within(self.address, proxies):
            forwarded_for = self.headers[b"x-forwarded-for"].decode("latin-1")
            self.address = client_address(self.address, forwarded_for, proxies)
        self.route_path: str | None = None
        self.body = b""
        self.quota: Quota | None = None
        self.cors_origins: tuple[str, ...] | None = None
        self.over_limit: errors.Problem | None = None
        self.problem: errors.Problem | None = None
        self.answer_begun = False

    @property
    def author(self) -> Author:
        ip = None if self.address is None else str(self.address)
        return Author(getattr(self, "caller", None), ip, self.request_id.decode())

    def refuse_repeated_headers(self) -> None:
        if len(self.headers) != len(self.scope["headers"]):
            counts = Counter(name for name, _ in self.scope["headers"])
            for name in _SINGLE_HEADERS:
                if counts[name] > 1:
                    raise errors.invalid(name.decode().title(), "send this header once.")

    def credential(self) -> bytes:
        words = self.headers.get(b"authorization", b"").split(None, 1)
        if len(words) != 2 or words[0].lower() != b"bearer":
            raise errors.credentials_missing()
        # A token read from a file that Windows saved begins with a byte-order mark.
        return words[1].strip().removeprefix(_BYTE_ORDER_MARK)

    def header_workspace(self) -> str | None:
        """A blank header names no workspace that exists; it never falls back to the home."""
        named = self.headers.get(b"x-workspace-id")
        return None if named is None else named.decode("latin-1").strip().lower()

    async def read_body(self, receive: Receive) -> None:
        declared = self.headers.get(b"content-length", b"").lstrip(b"0")
        if declared.isdigit() and int(declared[:20]) > asgi.LARGEST_BODY:
            raise asgi.body_too_large()
        kept = asgi.LARGEST_BODY if hasattr(self, "caller") else _LARGEST_ANONYMOUS_BODY
        body, size, more = bytearray(), 0, True
        latest = trio.current_time() + asgi.ARRIVAL_SECONDS
        with trio.move_on_at(min(latest, self.scope.get(asgi.ARRIVAL_DEADLINE, latest))):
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
