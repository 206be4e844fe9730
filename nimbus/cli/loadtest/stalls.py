"""Clients that send a request, or most of one, and then neither send nor read any more."""

import re
import ssl
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from urllib.parse import urlsplit

import trio
from h2.connection import H2Connection
from h2.events import ResponseReceived

from nimbus.cli.loadtest.traffic import NO_ANSWER, Sample
from nimbus.domain.errors import SetupError

_CLOSED = (trio.BrokenResourceError, trio.ClosedResourceError)
_STATUS_SECONDS = 0.5  # to read an answer that has arrived already
_PROBE_SECONDS = 10
_SETTINGS_FRAME = b"\x04"


@asynccontextmanager
async def _connect(url: str, protocol: str) -> AsyncIterator[trio.abc.Stream]:
    parts = urlsplit(url)
    host, secure = str(parts.hostname), parts.scheme == "https"
    try:
        tcp = await trio.open_tcp_stream(host, parts.port or (443 if secure else 80))
    except OSError as error:
        raise SetupError(f"Cannot connect to {url}: {error}") from None
    async with tcp:
        if secure:
            context = await trio.to_thread.run_sync(ssl.create_default_context)
            context.set_alpn_protocols([protocol])
            yield trio.SSLStream(tcp, context, server_hostname=host, https_compatible=True)
        else:
            yield tcp


async def stall(
    urls: Sequence[str], request: bytes, connections: int, until: float
) -> list[Sample]:
    """Send the bytes on each connection, and read nothing before `until`, then only the status."""
    samples = []

    async def stall_one(url: str) -> None:
        now = time.monotonic()
        samples.append(sample := Sample(now, now, until, NO_ANSWER))
        async with _connect(url, "http/1.1") as stream:
            with suppress(*_CLOSED), trio.move_on_after(max(0, until - time.monotonic())):
                await stream.send_all(request)
            await trio.sleep(max(0, until - time.monotonic()))
            with suppress(*_CLOSED), trio.move_on_after(_STATUS_SECONDS):
                if status := re.match(rb"HTTP/1\.1 (\d+)", await stream.receive_some(64)):
                    sample.status = int(status[1])

    async with trio.open_nursery() as nursery:
        for number in range(connections):
            nursery.start_soon(stall_one, urls[number % len(urls)])
    return samples


async def speaks_http2(url: str) -> bool:
    connection = H2Connection()
    connection.initiate_connection()
    async with _connect(url, "h2") as stream:
        with suppress(*_CLOSED), trio.move_on_after(_PROBE_SECONDS):
            await stream.send_all(connection.data_to_send())
            return (await stream.receive_some())[3:4] == _SETTINGS_FRAME
    return False


async def stall_http2(url: str, path: str, token: str, streams: int, until: float) -> list[Sample]:
    """Ask for the path several times on one connection, and never reopen a flow-control window."""
    parts, connection, now = urlsplit(url), H2Connection(), time.monotonic()
    target = {":method": "GET", ":scheme": parts.scheme, ":authority": parts.netloc, ":path": path}
    samples = {2 * number + 1: Sample(now, now, until, NO_ANSWER) for number in range(streams)}
    connection.initiate_connection()
    for stream_id in samples:
        headers = [*target.items(), ("authorization", f"Bearer {token}")]
        connection.send_headers(stream_id, headers, end_stream=True)
    async with _connect(url, "h2") as stream:
        with suppress(*_CLOSED), trio.move_on_after(max(0, until - time.monotonic())):
            await stream.send_all(connection.data_to_send())
            async for data in stream:
                for event in connection.receive_data(bytes(data)):
                    if isinstance(event, ResponseReceived):
                        samples[event.stream_id].status = int(dict(event.headers)[b":status"])
                await stream.send_all(connection.data_to_send())
    return list(samples.values())
