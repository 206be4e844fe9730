"""A connection that has turned to HTTP/2, which Hypercorn speaks for us.

Hypercorn's public `serve()` has no limit on connections, and an exception on one ends them all. So
our own connection gives its bytes to Hypercorn's private HTTP/2 protocol class. No other file uses
Hypercorn's private parts.
"""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, cast

import trio
from hypercorn import Config
from hypercorn.app_wrappers import ASGIWrapper
from hypercorn.events import Closed, RawData
from hypercorn.events import Event as TransportEvent
from hypercorn.protocol.h2 import H2Protocol
from hypercorn.trio.task_group import TaskGroup
from hypercorn.trio.worker_context import WorkerContext

from nimbus.domain.errors import Problem
from nimbus.http.listeners.request_reader import Head
from nimbus.http.listeners.transport import Transport
from nimbus.http.wire import asgi
from nimbus.http.wire.asgi import Application, Event, Receive, Scope, Send
from nimbus.http.wire.problems import render_problem
from nimbus.logs import fields

log = logging.getLogger(__name__)

PREFACE = b"PRI * HTTP/2.0\r\n\r\n"
_SWITCHING = b"HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: h2c\r\n\r\n"

_CONFIG = Config()
_CONFIG.errorlog = logging.getLogger("hypercorn")
_CONFIG.include_server_header = False
_CONFIG.keep_alive_max_requests = 2**30


def is_upgrade(head: Head) -> bool:
    """An offer that comes with a body is ignored, as the body would have to be read first."""
    given = head.by_name
    has_length = b"content-length" in given or b"transfer-encoding" in given
    return given.get(b"upgrade", b"").lower() == b"h2c" and not has_length


def _check_head(scope: Scope) -> Problem | None:
    """Catch what Hypercorn allows: an oversized head, or an ambiguous length."""
    headers = scope["headers"]
    size = len(scope["raw_path"]) + len(scope["query_string"])
    if size + sum(len(name) + len(value) + 4 for name, value in headers) > asgi.LARGEST_HEAD:
        return asgi.head_too_large()
    if {b"transfer-encoding", b"content-length"} <= {name for name, _ in headers}:
        return asgi.malformed("the length of the body is ambiguous")
    return None


class _BodyDrainer:
    """Reads the unread rest of a request body, so that a reset does not destroy the response."""

    def __init__(self, receive: Receive, send: Send) -> None:
        self._receive, self._send = receive, send
        self.is_answered = False
        self._body_pending = True

    async def receive(self) -> Event:
        event = await self._receive()
        self._body_pending = event.get("more_body", False)
        return event

    async def send(self, event: Event) -> None:
        ends = event["type"] == "http.response.body" and not event.get("more_body")
        self.is_answered = ends
        if ends and self._body_pending:
            await self._send({**event, "more_body": True})
            with trio.move_on_after(asgi.LINGER_SECONDS):
                while self._body_pending:
                    await self.receive()
            event = {"type": "http.response.body"}
        await self._send(event)


class _ReaderGone(ConnectionError):
    """Stops a streamed answer whose connection has closed."""


class _FinishedStream:
    async def handle(self, event: object) -> None:
        """Ignore an event for a stream that has already been answered."""


class _Http2Streams(dict[int, Any]):
    """Avoids the KeyError that ends the connection when body data comes after its response."""

    def __missing__(self, stream_id: int) -> _FinishedStream:
        return _FinishedStream()


class Http2Connection:
    def __init__(self, application: Application, transport: Transport) -> None:
        self._application = application
        self._transport = transport
        self._running = trio.CancelScope()
        self._writing = trio.Lock()
        self._is_closed = self._draining = False
        self._requests = 0
        self._send_deadlines: dict[object, float] = {}
        self._idle_deadline = trio.current_time() + asgi.IDLE_SECONDS

    @property
    def is_idle(self) -> bool:
        return not self._requests

    @property
    def deadline(self) -> float:
        oldest_send = next(iter(self._send_deadlines.values()), math.inf)
        return min(oldest_send, self._idle_deadline if self.is_idle else math.inf)

    def drain(self) -> None:
        self._draining = True
        if self.is_idle:
            self._running.cancel()

    async def serve(self, received: bytes, upgrade: Head | None = None) -> None:
        """Serve until the end. `upgrade` is the HTTP/1.1 request that offered h2c, if one did."""
        with self._running:
            try:
                async with TaskGroup() as tasks:
                    await self._start(tasks, upgrade)
                    await self._read(received)
            except Exception as error:
                # Hypercorn raises on some malformed HTTP/2. Any client can send it, so only debug.
                log.debug("Hypercorn dropped a connection", extra=fields(cause=repr(error)[:200]))

    async def _start(self, tasks: TaskGroup, upgrade: Head | None) -> None:
        transport = self._transport
        self._protocol = H2Protocol(
            ASGIWrapper(cast(Any, self._serve_request)),
            _CONFIG,
            WorkerContext(None),
            tasks,
            cast(Any, {}),
            transport.scheme == "https",
            transport.client,
            transport.server,
            self._send,
        )
        self._protocol.streams = _Http2Streams()
        if upgrade is None:
            await self._protocol.initiate()
            return
        await transport.send(_SWITCHING)
        pseudo = [
            (b":method", upgrade.method),
            (b":path", upgrade.target),
            (b":authority", upgrade.by_name.get(b"host", b"")),
        ]
        settings = upgrade.by_name.get(b"http2-settings", b"")
        await self._protocol.initiate(pseudo + upgrade.headers, settings)

    async def _read(self, received: bytes) -> None:
        with suppress(OSError):
            while not self._is_closed and (data := received or await self._transport.receive()):
                received = b""
                await self._protocol.handle(RawData(data))
        await self._close()

    async def _close(self) -> None:
        """Handlers finish, but none waits to send: Hypercorn would leave them waiting for ever."""
        self._is_closed = True
        for buffer in list(self._protocol.stream_buffers.values()):
            await buffer.close()
        await self._protocol.handle(Closed())

    async def _send(self, event: TransportEvent) -> None:
        if isinstance(event, Closed):
            self._is_closed = True
        elif isinstance(event, RawData):
            try:
                self._transport.send_nowait(event.data)
                if self._transport.unsent is not None:
                    async with self._writing:
                        await self._transport.flush()
            except TimeoutError:
                self._running.cancel()
            except OSError:
                await self._close()
            await trio.lowlevel.checkpoint()  # Hypercorn's loop over frames has none of its own

    @contextmanager
    def _sending(self) -> Iterator[None]:
        """Set a deadline for one send, so that a client cannot keep its window shut for ever."""
        token = object()
        self._send_deadlines[token] = trio.current_time() + asgi.SEND_SECONDS
        try:
            yield
        finally:
            del self._send_deadlines[token]

    async def _serve_request(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_in_time(event: Event) -> None:
            if self._is_closed and event.get("more_body"):
                raise _ReaderGone
            with self._sending():
                await request.send(event)

        if scope["type"] != "http":
            await self._application(scope, receive, send)
            return
        request = _BodyDrainer(receive, send)
        self._requests += 1
        try:
            if problem := _check_head(scope):
                headers, body = render_problem(problem)
                await send_in_time(
                    {"type": "http.response.start", "status": problem.status, "headers": headers}
                )
                await send_in_time({"type": "http.response.body", "body": body})
            else:
                await self._application(scope, request.receive, send_in_time)
        except _ReaderGone:
            pass
        finally:
            self._requests -= 1
            self._idle_deadline = trio.current_time() + asgi.IDLE_SECONDS
            # Hypercorn would leave the stream of an unfinished answer open, and its client waiting.
            if self._draining or not request.is_answered:
                self.drain()
