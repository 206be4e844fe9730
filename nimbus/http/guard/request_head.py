"""Reads a request's credential, workspace and IP address, for the server and embedding alike."""

from collections.abc import Collection, Iterable, Sequence

from nimbus.domain import errors
from nimbus.domain.access.route_rules import no_route
from nimbus.domain.addresses import Address, Network, client_address, parse_address
from nimbus.http.wire.asgi import Headers, Scope

# With two of these, Nimbus and a proxy or API behind it might each believe a different one.
_SINGLE_HEADERS = (
    b"authorization",
    b"x-workspace-id",
    b"origin",
    b"x-forwarded-method",
    b"x-forwarded-uri",
)
_METHOD_OVERRIDES = frozenset((b"x-http-method-override", b"x-http-method", b"x-method-override"))
_PUNCTUATION_TO_DASHES = bytes.maketrans(b"_.!#$%&'*+^`|~", b"-" * 14)
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_MOST_HARMLESS_NAMES, _LONGEST_CACHED_NAMES = 1000, 1024
_MOST_CLIENTS, _LONGEST_CACHED_CHAIN = 8192, 128

_harmless_names: set[bytes] = set()  # header names that were found to be no method override


def normal_path(path: str) -> str:
    if not path.startswith("/"):  # RFC 9112, 3.2.2: the target may be a whole URL
        path = "/" + path.partition("://")[2].partition("/")[2]
    return path if path.endswith("/") else path + "/"


def with_dashes(name: bytes) -> bytes:
    """Turn a header name's punctuation into "-", as CGI does with "_" and some servers with all."""
    return name.translate(_PUNCTUATION_TO_DASHES)


def _merge_repeated(headers: Headers) -> tuple[dict[bytes, bytes], set[bytes]]:
    """Return each header's values, joined by commas, and the names that have several."""
    values: dict[bytes, list[bytes]] = {}
    for name, value in headers:
        values.setdefault(name, []).append(value)
    repeated = {name for name, parts in values.items() if len(parts) > 1}
    return {name: b",".join(parts) for name, parts in values.items()}, repeated


class RequestHead:
    __slots__ = ("address", "headers", "repeated", "scope")

    def __init__(self, scope: Scope, proxies: Sequence[Network]) -> None:
        self.scope = scope
        self.headers: dict[bytes, bytes] = dict(scope["headers"])
        self.repeated: Collection[bytes] = ()
        if len(self.headers) != len(scope["headers"]):
            self.headers, self.repeated = _merge_repeated(scope["headers"])
        peer = scope.get("client")
        self.address: Address | None = parse_address(peer[0]) if peer else None
        if proxies and (forwarded_for := self.headers.get(b"x-forwarded-for")):
            self.address = client_address(self.address, forwarded_for.decode("latin-1"), proxies)

    def refuse_repeated_headers(self, names: Iterable[bytes] = _SINGLE_HEADERS) -> None:
        if self.repeated:
            for name in names:
                if name in self.repeated:
                    raise errors.invalid(name.decode().title(), "send this header once.")

    def refuse_method_override(self) -> None:
        """Refuse override headers, or the API might act on a method that the rules never saw."""
        if _harmless_names.issuperset(self.headers):
            return
        names = b" ".join(self.headers)
        if not _METHOD_OVERRIDES.isdisjoint(with_dashes(names).split()):
            raise no_route("A method override is refused. Use the method itself.")
        if len(names) <= _LONGEST_CACHED_NAMES:
            if len(_harmless_names) >= _MOST_HARMLESS_NAMES:
                _harmless_names.clear()
            _harmless_names.update(self.headers)

    def refuse_tunnel(self) -> None:
        """Refuse upgrades but WebSocket. After one to h2c, a proxy relays requests unchecked."""
        if (upgrade := self.headers.get(b"upgrade", b"").lower()) in (b"", b"websocket"):
            return
        # A proxy that relays an upgrade writes a Connection header without HTTP2-Settings. With it,
        # the sender offers h2c to Nimbus itself, as Java's HttpClient does (RFC 7540, 3.2.1).
        options = self.headers.get(b"connection", b"").lower().replace(b",", b" ").split()
        if upgrade != b"h2c" or b"http2-settings" not in options:
            raise no_route(
                "Only an upgrade to WebSocket is admitted. Send no other Upgrade header, or have "
                "the proxy remove it."
            )

    def declares_body(self) -> bool:
        headers = self.headers
        return headers.get(b"content-length", b"0") != b"0" or b"transfer-encoding" in headers

    def credential(self) -> bytes:
        """Return the bearer token, or empty bytes if there is none."""
        words = self.headers.get(b"authorization", b"").split(None, 1)
        if len(words) != 2 or words[0].lower() != b"bearer":
            return b""
        # A token read from a file that Windows saved begins with a byte-order mark.
        return words[1].strip().removeprefix(_BYTE_ORDER_MARK)

    def header_workspace(self) -> str | None:
        """Return X-Workspace-Id. If blank, it matches no workspace and does not mean the home."""
        named = self.headers.get(b"x-workspace-id")
        return None if named is None else named.decode("latin-1").strip().lower()


class ParsedHead(RequestHead):
    """For a port that has the headers by name already, with none repeated, and no whole scope."""

    __slots__ = ()

    def __init__(self, scope: Scope, headers: dict[bytes, bytes], client: Address | None) -> None:
        self.scope, self.headers, self.address = scope, headers, client
        self.repeated = ()


class ClientAddresses(dict[tuple[str, bytes], Address | None]):
    """Caches the client's address by the peer's and X-Forwarded-For, which alone decide it."""

    def __init__(self, proxies: Sequence[Network]) -> None:
        self._proxies = tuple(proxies)

    def __missing__(self, key: tuple[str, bytes]) -> Address | None:
        peer, forwarded_for = key
        client = client_address(parse_address(peer), forwarded_for.decode("latin-1"), self._proxies)
        if len(forwarded_for) <= _LONGEST_CACHED_CHAIN:
            if len(self) >= _MOST_CLIENTS:
                self.clear()
            self[key] = client
        return client
