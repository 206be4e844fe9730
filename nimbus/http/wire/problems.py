"""Renders errors as problem documents (RFC 9457), and builds the rate limit headers."""

from http import HTTPStatus
from typing import Any

import msgspec

from nimbus.domain.errors import Problem
from nimbus.http.wire.asgi import Headers

PHRASES = {status.value: status.phrase for status in HTTPStatus}


class ProblemDocument(msgspec.Struct, omit_defaults=True):
    type: str
    title: str
    status: int
    code: str
    detail: str
    field: str | None = None
    scope: str | None = None
    limit_name: str | None = None
    allow: str | None = None
    two_factor_token: str | None = None
    methods: list[str] | None = None
    webauthn_options: dict[str, Any] | None = None


def render_problem(problem: Problem) -> tuple[Headers, bytes]:
    status = problem.status
    body = msgspec.json.encode(
        ProblemDocument(
            "about:blank", PHRASES[status], status, problem.code, problem.detail, **problem.members
        )
    )
    headers = [
        (b"content-type", b"application/problem+json"),
        (b"content-length", b"%d" % len(body)),
    ]
    if problem.retry_after_seconds is not None:
        headers.append((b"retry-after", b"%d" % problem.retry_after_seconds))
    if status == 405:
        headers.append((b"allow", problem.members["allow"].encode()))
    # RFC 6750, 3.1
    if status == 401:
        error = b', error="invalid_token"' if problem.code.startswith("token_") else b""
        headers.append((b"www-authenticate", b'Bearer realm="nimbus"' + error))
    elif problem.code == "insufficient_scope":
        headers.append((b"www-authenticate", b'Bearer realm="nimbus", error="insufficient_scope"'))
    return headers, body


def closing_response(problem: Problem) -> bytes:
    """Return a whole HTTP/1.1 error response, for a port to send before it closes the socket."""
    headers, body = render_problem(problem)
    lines = [
        f"HTTP/1.1 {problem.status} {PHRASES[problem.status]}".encode(),
        *map(b": ".join, headers),
        b"connection: close",
    ]
    return b"\r\n".join([*lines, b"", body])


def limit_headers(limit: int, remaining: int, reset_at: int) -> tuple[tuple[bytes, bytes], ...]:
    return (
        (b"x-ratelimit-limit", b"%d" % limit),
        (b"x-ratelimit-remaining", b"%d" % remaining),
        (b"x-ratelimit-reset", b"%d" % reset_at),
    )
