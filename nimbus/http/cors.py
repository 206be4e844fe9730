"""CORS. Credentials travel in a header and never in a cookie, so none are allowed implicitly."""

import re

from nimbus.domain.errors import Problem
from nimbus.http.asgi import Headers
from nimbus.http.exchange import Exchange

_EXPOSED = (
    b"X-RateLimit-Limit, X-RateLimit-Remaining, X-RateLimit-Reset, Retry-After, WWW-Authenticate, "
    b"X-Request-Id, X-Auth-Type, X-Auth-Subject, X-Auth-Workspace-Id, X-Auth-Scopes"
)
_USUAL_HEADERS = b"Authorization, Content-Type, X-Workspace-Id"
_HEADER_NAMES = re.compile(rb"[\w, -]{1,1024}")


async def _is_allowed(exchange: Exchange) -> bool:
    origin = exchange.headers[b"origin"].decode("latin-1")
    if origin in exchange.service.settings.frontend_origin:
        return True
    if exchange.cors_origins is not None:
        return origin in exchange.cors_origins
    return await exchange.service.origins.includes(origin)


async def cors_headers(exchange: Exchange) -> Headers:
    """For a request with an Origin header."""
    headers = [(b"vary", b"Origin")]
    if await _is_allowed(exchange):
        headers.append((b"access-control-allow-origin", exchange.headers[b"origin"]))
        headers.append((b"access-control-expose-headers", _EXPOSED))
    return headers


def is_preflight(exchange: Exchange) -> bool:
    return b"origin" in exchange.headers and b"access-control-request-method" in exchange.headers


async def preflight_headers(exchange: Exchange) -> Headers:
    if not await _is_allowed(exchange):
        detail = "This origin is not allowed. Add it to cors_origins or --frontend-origin."
        raise Problem(403, "origin_forbidden", detail)
    requested = exchange.headers.get(b"access-control-request-headers", b"")
    allowed = requested if _HEADER_NAMES.fullmatch(requested) else _USUAL_HEADERS
    return [
        (b"access-control-allow-methods", b"GET, HEAD, POST, PUT, PATCH, DELETE"),
        (b"access-control-allow-headers", allowed),
        (b"access-control-max-age", b"600"),
    ]
