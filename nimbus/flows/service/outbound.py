"""The HTTP client for URLs that tenants supply, with protection against SSRF.

A host name is resolved once, and the connection goes to an IP address from that answer, so DNS
cannot change between the check and the request. Redirects are returned, never followed.
"""

import socket
import ssl
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial
from ipaddress import ip_address
from itertools import chain, zip_longest
from typing import Any, NamedTuple

import httpx
import trio

from nimbus.domain.addresses import Address
from nimbus.domain.public_urls import PRIVATE_ADVICE, Url, is_public, parse_public_url, parse_url

Resolver = Callable[[str], Awaitable[Sequence[str]]]

_MOST_ADDRESSES = 4
_LARGEST_HEAD, _HEAD_BYTES_PER_TURN = 32 * 1024, 1024
_MOST_HEAD_LINES = 200  # they are parsed in one step, and 32 KiB can hold 10,000
# A DNS lookup cannot be interrupted, and keeps its thread after its request has timed out.
_LOOKUP_THREADS = 2048
_TRUSTS_NOBODY = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # httpx wants one for plain HTTP too


class OutboundError(Exception):
    """No usable answer came. The message is safe to show the tenant."""


class Reply(NamedTuple):
    status: int
    headers: Mapping[str, str]  # names in lower case
    body: bytes


def _default_tls() -> ssl.SSLContext:
    """Load the trusted certificates. This is slow, so call it in a thread."""
    context = httpx.create_ssl_context()
    context.load_default_certs()  # the system store, where a company's own CA is installed
    return context


def _explain(error: BaseException, host: str) -> str:
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, ssl.SSLCertVerificationError):
            return f"The TLS certificate of {host} was refused: {cause.verify_message.rstrip('.')}."
        if isinstance(cause, ssl.SSLError):
            return f"The TLS connection to {host} failed."
        cause = cause.__cause__ or cause.__context__
    if isinstance(error, httpx.ConnectError | httpx.ConnectTimeout):
        return f"Could not connect to {host}."
    return f"{host} closed the connection early, or did not answer in HTTP."


async def _read(response: httpx.Response, host: str, most_bytes: int, truncate: bool) -> Reply:
    encoding = response.headers.get("content-encoding", "").lower()
    if not truncate and encoding not in ("", "identity"):
        raise OutboundError(f"{host} compressed its answer, though it was asked not to.")
    body = bytearray()
    async for chunk in response.aiter_raw():
        body += chunk
        if len(body) > most_bytes:
            if not truncate:
                raise OutboundError(f"The answer of {host} is over {most_bytes:,} bytes.")
            break
        await trio.lowlevel.checkpoint()  # one read can hold ten thousand chunks
    headers = dict(response.headers.items())  # a look-up by name would search all of them
    return Reply(response.status_code, headers, bytes(body[:most_bytes]))


class _HeadLimit:
    """Caps the bytes and lines read before the response body, and reads them in small pieces.

    httpcore skips 1xx responses without limit, and parsing a stream of them stalls the event loop.
    httpx has no option for this, so we patch the stream from httpcore's unstable trace events.
    """

    def __init__(self, host: str) -> None:
        self._host = host
        self._bytes_left: int | None = _LARGEST_HEAD
        self._lines_left = _MOST_HEAD_LINES

    async def trace(self, event: str, details: Mapping[str, Any]) -> None:
        if event in ("connection.connect_tcp.complete", "connection.start_tls.complete"):
            stream = details["return_value"]
            stream.read = partial(self._read, stream.read)
        elif event == "http11.receive_response_headers.complete":
            self._bytes_left = None

    async def _read(
        self, read: Callable[..., Awaitable[bytes]], most: int, **options: Any
    ) -> bytes:
        if self._bytes_left is None:
            return await read(most, **options)
        if self._bytes_left <= 0 or self._lines_left <= 0:
            most_size = f"{_LARGEST_HEAD:,} bytes or {_MOST_HEAD_LINES} lines"
            raise OutboundError(f"The headers of {self._host} are over {most_size}.")
        piece = await read(min(most, _HEAD_BYTES_PER_TURN), **options)
        self._bytes_left -= len(piece)
        self._lines_left -= piece.count(b"\n")
        return piece


class Outbound:
    """A client with no connection pool, so it needs no closing. Callers limit concurrency."""

    def __init__(
        self,
        allow_private: bool,
        resolve: Resolver | None = None,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        self.allow_private = allow_private
        self._parse = parse_url if allow_private else parse_public_url
        self._resolve = resolve or self._look_up
        self._tls = tls
        self._loading_tls = trio.Lock()
        # Not Trio's default limiter, which SQLite needs.
        self._lookup_threads = trio.CapacityLimiter(_LOOKUP_THREADS)

    def check_url(self, url: str) -> str:
        """Return the normalized URL, or raise ValueError with a message for the user. No I/O."""
        return str(self._parse(url))

    async def _look_up(self, host: str) -> list[str]:
        found = await trio.to_thread.run_sync(
            lambda: socket.getaddrinfo(host, None, type=socket.SOCK_STREAM),
            abandon_on_cancel=True,
            limiter=self._lookup_threads,
        )
        return [str(entry[4][0]) for entry in found]

    async def _addresses(self, url: Url) -> list[Address]:
        try:
            spellings = [url.host] if url.address else await self._resolve(url.host)
        except (OSError, UnicodeError):
            spellings = []
        found = [ip_address(spelling) for spelling in dict.fromkeys(spellings)]
        if not found:
            raise OutboundError(f"The name {url.host} was not found in DNS.")
        if not self.allow_private and not all(map(is_public, found)):
            raise OutboundError(f"{url.host} leads to a private address. {PRIVATE_ADVICE}")
        # Alternate IPv4 and IPv6, in case this machine can reach only one of them.
        first = [address for address in found if address.version == found[0].version]
        other = [address for address in found if address.version != found[0].version]
        return list(filter(None, chain(*zip_longest(first, other))))[:_MOST_ADDRESSES]

    async def _send(
        self, method: str, url: Url, headers: Mapping[str, str], body: bytes, seconds: float
    ) -> httpx.Response:
        addresses = await self._addresses(url)
        if self._tls is None and url.scheme == "https":
            async with self._loading_tls:
                self._tls = self._tls or await trio.to_thread.run_sync(
                    _default_tls, limiter=self._lookup_threads
                )
        # A bare transport: it knows no proxies, cookies, .netrc or redirects.
        transport = httpx.AsyncHTTPTransport(
            verify=self._tls or _TRUSTS_NOBODY, limits=httpx.Limits(max_keepalive_connections=0)
        )
        all_headers = httpx.Headers({"User-Agent": "Nimbus"})
        all_headers.update(headers)
        all_headers.update(
            {"Host": url.authority, "Accept-Encoding": "identity", "Connection": "close"}
        )
        while True:
            timeouts = {"connect": seconds / _MOST_ADDRESSES if len(addresses) > 1 else None}
            request = httpx.Request(
                method,
                str(url._replace(host=str(addresses.pop(0)))),
                headers=all_headers,
                content=body,
                extensions={
                    "sni_hostname": url.host.rstrip("."),
                    "timeout": timeouts,
                    "trace": _HeadLimit(url.host).trace,
                },
            )
            try:
                return await transport.handle_async_request(request)
            except (httpx.ConnectError, httpx.ConnectTimeout):  # nothing was sent, so try the next
                if not addresses:
                    raise

    async def request(
        self,
        method: str,
        url: str,
        *,
        headers: Mapping[str, str] | None = None,
        body: bytes = b"",
        seconds: float,
        most_bytes: int,
        truncate: bool = False,
    ) -> Reply:
        """Return the reply, whatever its status. `seconds` covers DNS through to the last byte.

        A body over `most_bytes` is an error, or is cut if `truncate`. No body is decompressed.
        """
        try:
            parsed = self._parse(url)
        except ValueError as error:
            raise OutboundError(f"The URL was refused: {error}") from None
        with trio.move_on_after(seconds):
            try:
                response = await self._send(method, parsed, headers or {}, body, seconds)
                try:
                    return await _read(response, parsed.host, most_bytes, truncate)
                finally:
                    await response.aclose()
            except (httpx.TransportError, httpx.InvalidURL, OSError) as error:
                raise OutboundError(_explain(error, parsed.host)) from None
        raise OutboundError(f"{parsed.host} did not answer within {seconds:g} s.")
