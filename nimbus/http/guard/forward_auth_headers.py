"""The forward-auth conventions by which a proxy describes the request that it asks about.

A client can add any header that its proxy does not overwrite. So each convention has a URL of its
own, and the operator chooses it. A header that the client added can get the request refused, but
can never make Nimbus judge a different request.
"""

import re
from collections.abc import Callable
from typing import NamedTuple
from urllib.parse import unquote

from msgspec import Struct

from nimbus.domain.access.route_rules import no_route
from nimbus.domain.errors import Problem, invalid
from nimbus.http.guard.request_head import RequestHead, normal_path

_FORWARDED = ("X-Forwarded-Method", "X-Forwarded-Uri")
_ORIGINAL = ("X-Original-Method", "X-Original-URL", "X-Original-URI")
_AS_RECEIVED = {name: name.lower().encode() for name in _FORWARDED + _ORIGINAL}
_NAMING_HEADERS = frozenset(_AS_RECEIVED.values())
_ORIGINAL_HEADERS = frozenset(_AS_RECEIVED[name] for name in _ORIGINAL)
_ENVOY_PREFIX = "/api/v1/auth/verify/envoy"
# The host is the client's Host header. With "?" or "#" in it, a URL parser would find another path.
_URL = re.compile(r"(?:https?://(?:[\w.-]*|\[[\da-f:.]+\])(?::\d*)?)?(/.*)", re.ASCII | re.I)
# Plain segments only: an API might stop reading a path at "#" or ";", and so find another route.
_MOUNT_PREFIX = re.compile(r"(?:/[\w~-][\w.~-]*)*", re.ASCII)


class ProxiedRequest(Struct, frozen=True, gc=False):
    method: str
    target: str
    """The raw path and query."""


class Convention(NamedTuple):
    headers: tuple[str, ...]
    is_from_proxy: Callable[[RequestHead], bool]
    read: Callable[[RequestHead], ProxiedRequest | None]
    """Returns the proxied request, or None to judge only the credential and `?scope=`."""


def _header(request: RequestHead, name: str) -> str | None:
    value = request.headers.get(_AS_RECEIVED[name])
    return None if value is None else value.decode("latin-1")


def _read_original_parts(request: RequestHead) -> tuple[str | None, str | None]:
    """Return the method and the target from the X-Original-* headers, each None if absent."""
    request.refuse_repeated_headers(_NAMING_HEADERS)
    targets = set()
    for name in _ORIGINAL[1:]:
        if (value := _header(request, name)) is not None:
            if (url := _URL.fullmatch(value)) is None:
                raise invalid(name, "send a path, or an http(s) URL with a plain host and a path.")
            targets.add(url[1])
    if len(targets) > 1:
        raise invalid("X-Original-URI", "names another request than X-Original-URL does.")
    return _header(request, "X-Original-Method"), next(iter(targets), None)


def _read_original(request: RequestHead) -> ProxiedRequest:
    method, target = _read_original_parts(request)
    if not method:
        raise invalid("X-Original-Method", "is required. Have the proxy set it.")
    if not target:
        raise invalid("X-Original-URL", "is required, or X-Original-URI. Have the proxy set one.")
    return ProxiedRequest(method, target)


def _is_own_url(request: RequestHead, value: str) -> bool:
    """Return whether `value` is this request's own URL, perhaps under a gateway's path prefix."""
    if (url := _URL.fullmatch(value)) is None:
        return False
    path, own_path = normal_path(url[1].partition("?")[0]), normal_path(request.scope["path"])
    return path.endswith(own_path) and bool(_MOUNT_PREFIX.fullmatch(path.removesuffix(own_path)))


def _names_another_request(request: RequestHead) -> bool:
    if b"x-forwarded-uri" in request.headers or b"x-forwarded-method" in request.headers:
        return True
    if _NAMING_HEADERS.isdisjoint(request.headers):
        return False
    if not _NAMING_HEADERS.isdisjoint(request.repeated):
        return True
    # Some gateways in front of Nimbus describe each request to it in X-Original-* headers.
    urls = [url for name in _ORIGINAL[1:] if (url := _header(request, name)) is not None]
    return not (
        urls
        and all(_is_own_url(request, url) for url in urls)
        and _header(request, "X-Original-Method") in (None, request.scope["method"])
    )


def _wrong_url(reason: str) -> Problem:
    advice = (
        "A proxy that sets X-Forwarded-Method and X-Forwarded-Uri should remove the X-Original-* "
        "headers. Only one that sets X-Original-* instead belongs at /api/v1/auth/verify/original/."
    )
    return invalid("X-Forwarded-Uri", f"{reason}. {advice}")


def _read_forwarded(request: RequestHead) -> ProxiedRequest | None:
    headers = request.headers
    method, target = headers.get(b"x-forwarded-method"), headers.get(b"x-forwarded-uri")
    if method is None and target is None:
        if request.scope["query_string"].strip(b"&"):
            return None  # with ?scope=, the operator has set the scopes that every request needs
        # Judging the credential alone would admit a read-only key's DELETE.
        raise _wrong_url("is missing, and this URL does not judge what X-Original-* headers name")
    if not method or not target:
        missing = "X-Forwarded-Uri" if method else "X-Forwarded-Method"
        raise invalid(missing, "send both X-Forwarded-Method and X-Forwarded-Uri, or neither.")
    forwarded = ProxiedRequest(method.decode("latin-1"), target.decode("latin-1"))
    if _ORIGINAL_HEADERS.isdisjoint(headers):
        return forwarded
    try:
        originals = _read_original_parts(request)
    except Problem:
        raise _wrong_url("comes with X-Original-* headers that name no single request") from None
    # Either set of headers could be the client's, so neither is preferred.
    for ours, original in zip((forwarded.method, forwarded.target), originals, strict=True):
        if original not in (None, ours):
            raise _wrong_url("with X-Forwarded-Method, names another request than X-Original-*")
    return forwarded


def _read_envoy(request: RequestHead) -> ProxiedRequest:
    scope = request.scope
    # The query is the client's. It is taken out, so that nothing reads it as our ?scope=.
    query, scope["query_string"] = scope["query_string"].decode("latin-1"), b""
    # A whole URL, or the root of an embedding application, may stand before the prefix.
    raw_path = (scope.get("raw_path") or b"").decode("latin-1").partition("?")[0]
    _, prefix, path = raw_path.partition(_ENVOY_PREFIX)
    is_as_routed = normal_path(unquote(prefix + path)) == normal_path(scope["path"])
    if not is_as_routed or path[:1] not in ("", "/") or path.startswith("//"):
        raise no_route(
            f"Send a path that begins with one slash. Envoy's path_prefix must be {_ENVOY_PREFIX}, "
            "with no last slash."
        )
    return ProxiedRequest(scope["method"], f"{path or '/'}?{query}")


FORWARDED = Convention(_FORWARDED, _names_another_request, _read_forwarded)
ORIGINAL = Convention(_ORIGINAL, lambda _: True, _read_original)
ENVOY = Convention((), lambda _: True, _read_envoy)
