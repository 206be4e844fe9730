"""ASGI's types, the size limits and timeouts of both ports, and the errors for exceeding them."""

from collections.abc import Awaitable, Callable, MutableMapping
from typing import Any

from nimbus.domain.errors import Problem

Scope = MutableMapping[str, Any]
Event = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Event]]
Send = Callable[[Event], Awaitable[None]]
Application = Callable[[Scope, Receive, Send], Awaitable[None]]
Headers = list[tuple[bytes, bytes]]

LARGEST_HEAD = 32 * 1024
MOST_HEADERS = 256  # 32 KiB can hold thousands, and each is handled several times
LARGEST_BODY = 1024 * 1024
SEND_BYTES = 64 * 1024
"""An answer is framed and encrypted in slices of this size, so that it is never held twice."""
ARRIVAL_SECONDS = 30
SEND_SECONDS = 30
IDLE_SECONDS = 75  # longer than nginx keeps an upstream connection, so the proxy closes first
LINGER_SECONDS = 2
PIPELINED = "nimbus.pipelined"
"""A scope key that is set if more requests already wait behind this one on its connection."""
DISCARD_BODY = "nimbus.discard_body"
"""A scope key for a function that has the port drop what it holds of the body, and the rest."""
CONNECTION_CLOSE = (b"connection", b"close")


def head_too_large() -> Problem:
    return Problem(431, "headers_too_large", "The URL and headers exceed 32 KiB. Send less.")


def too_many_headers() -> Problem:
    return Problem(431, "headers_too_large", f"There are over {MOST_HEADERS} headers. Send fewer.")


def body_too_large() -> Problem:
    return Problem(413, "body_too_large", "The body exceeds 1 MiB. Send less.")


def arrived_too_slowly() -> Problem:
    return Problem(408, "request_timeout", "The request took over 30 s to arrive. Send it again.")


def malformed(reason: str) -> Problem:
    return Problem(400, "invalid_request", f"Malformed HTTP request: {reason}.")


def internal_error() -> Problem:
    return Problem(500, "internal_error", "This is a bug. Report it with the X-Request-Id header.")
