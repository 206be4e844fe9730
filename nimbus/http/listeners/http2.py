"""A connection that has turned to HTTP/2, which Hypercorn speaks for us.

Hypercorn's public `serve()` has no limit on connections, and an exception on one ends them all. So
our own connection gives its bytes to Hypercorn's private HTTP/2 protocol class. No other file uses
Hypercorn's private parts.

Hypercorn buffers both ways with no regard to flow control, so `_Protocol` replaces that part. A
send returns once the client's window and the socket have taken its bytes. The client's own window
reopens only as the application reads, so a connection holds at most 64 KiB of unread bodies.
"""

import logging
import math
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, cast

import h2.events
import trio
from h2.errors import ErrorCodes
from h2.exceptions import ProtocolError
from hypercorn import Config
from hypercorn.events import Closed, RawData
from hypercorn.events import Event as TransportEvent
from hypercorn.protocol.events import Body, Data, EndBody, EndData
from hypercorn.protocol.events import Event as StreamEvent
from hypercorn.protocol.h2 import H2Protocol
from hypercorn.trio.worker_context import WorkerContext

from nimbus.domain.errors import Problem
from nimbus.http.guard.byte_budgets import Claim
from nimbus.http.listeners.http2_frames import FrameSplitter, TooCostly
from nimbus.http.listeners.request_reader import Head
from nimbus.http.listeners.transport import Transport
from nimbus.http.wire import asgi
from nimbus.http.wire.asgi import Application, Event, Scope, Send
from nimbus.http.wire.problems import render_problem
from nimbus.logs import fields
from nimbus.scheduling.pacing import Pacer, Stranger

log = logging.getLogger(__name__)

_DATA_FRAME_BYTES = 16 * 1024
_LARGEST_HEADER_TABLE = 4096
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
    if len(headers) > asgi.MOST_HEADERS:
        return asgi.too_many_headers()
    if {b"transfer-encoding", b"content-length"} <= {name for name, _ in headers}:
        return asgi.malformed("the length of the body is ambiguous")
    return None


class _Request:
    """One stream's request, and what has arrived of its body."""

    def __init__(self, protocol: "_Protocol", stream_id: int, is_read: bool) -> None:
        self._protocol, self.stream_id = protocol, stream_id
        self._is_read = is_read
        self._body = bytearray()
        self._changed = trio.lowlevel.ParkingLot()
        self.running = trio.CancelScope()
        self.has_arrived = self.is_answered = self.is_gone = self._is_discarding = False

    def add_data(self, data: bytes) -> None:
        self._body += data
        if self._is_discarding:
            self._take_body()
        else:
            self._changed.unpark_all()

    async def put(self, event: Event) -> None:
        """Take Hypercorn's news that the body has ended, or that the stream has."""
        if event["type"] == "http.request":
            self.has_arrived = True
        elif event["type"].endswith(".disconnect") and not self.is_answered:
            self.is_gone = True
            if self._is_read:  # a change is finished, whoever is left to hear of it
                self.running.cancel()
        self._changed.unpark_all()

    def _take_body(self) -> bytes:
        body, self._body = bytes(self._body), bytearray()
        self._protocol.reopen_window(self.stream_id, len(body))
        return body

    def discard_body(self) -> None:
        self._is_discarding = True
        self._take_body()

    async def receive(self) -> Event:
        while not (self._body or self.has_arrived):
            if self.is_gone:
                return {"type": "http.disconnect"}
            await self._changed.park()
        event = {
            "type": "http.request",
            "body": self._take_body(),
            "more_body": not self.has_arrived,
        }
        await self._protocol.send(RawData(b""))  # the client may be waiting for its window
        return event


class _Protocol(H2Protocol):
    """Hypercorn's protocol, with backpressure in place of its buffers and its priority tree."""

    def __init__(self, owner: "Http2Connection", transport: Transport) -> None:
        is_tls, addresses = transport.scheme == "https", (transport.client, transport.server)
        unused, tasks = cast(Any, {}), cast(Any, owner)
        super().__init__(
            unused, _CONFIG, WorkerContext(None), tasks, unused, is_tls, *addresses, owner.write
        )
        self._owner = owner
        self._sending_data = trio.Lock()  # it is fair, so streams take turns by frames
        self._blocked: dict[int, trio.Event] = {}
        self.requests: dict[int, _Request] = {}
        self.newest_stream_id = 0

    async def _create_stream(self, request: h2.events.RequestReceived) -> None:
        self.newest_stream_id = stream_id = request.stream_id
        await super()._create_stream(request)
        del self.stream_buffers[stream_id]
        self.priority.remove_stream(stream_id)
        if stream_id not in self.requests:  # Hypercorn has refused it
            self.streams.pop(stream_id, None)

    async def _handle_events(self, events: list[h2.events.Event]) -> None:
        others = []
        for event in events:
            if isinstance(event, h2.events.DataReceived):
                unwanted = event.flow_controlled_length
                if (request := self.requests.get(event.stream_id)) is not None:
                    request.add_data(event.data)
                    unwanted -= len(event.data)
                self.reopen_window(event.stream_id, unwanted)
            elif not isinstance(event, h2.events.PriorityUpdated):
                others.append(event)
        encoder = self.connection.encoder
        if encoder.header_table_size > _LARGEST_HEADER_TABLE:  # the client may allow gigabytes
            encoder.header_table_size = _LARGEST_HEADER_TABLE
        await super()._handle_events(others)

    def reopen_window(self, stream_id: int, size: int) -> None:
        if size and not self.closed:
            self.connection.acknowledge_received_data(size, stream_id)
            self._owner.write_nowait(self.connection.data_to_send())

    def _room(self, stream_id: int) -> int:
        """Raises ProtocolError if nothing more can be sent on the stream."""
        if stream_id not in self.streams:
            raise ProtocolError("the stream is closed")
        return min(self.connection.local_flow_control_window(stream_id), _DATA_FRAME_BYTES)

    async def _window_updated(self, stream_id: int | None) -> None:
        for each in [stream_id] if stream_id else list(self._blocked):
            with suppress(ProtocolError):
                if self._room(each) <= 0:
                    continue
            if (unblocked := self._blocked.pop(each, None)) is not None:
                unblocked.set()

    async def _close_stream(self, stream_id: int) -> None:
        await super()._close_stream(stream_id)
        await self._window_updated(stream_id)

    async def stream_send(self, event: StreamEvent) -> None:
        with suppress(ProtocolError):  # the stream is closed, and its request has been told
            if isinstance(event, Body | Data):
                await self._send_body(event.stream_id, event.data)
            elif isinstance(event, EndBody | EndData):
                self._room(event.stream_id)
                self.connection.end_stream(event.stream_id)
                if (request := self.requests.get(event.stream_id)) is not None:
                    request.is_answered = True
                await self._flush()
            else:
                await super().stream_send(event)

    async def _send_body(self, stream_id: int, body: bytes) -> None:
        sent = 0
        while sent < len(body):
            if self._room(stream_id) <= 0:
                self._blocked[stream_id] = unblocked = trio.Event()
                await unblocked.wait()
            async with self._sending_data:
                if (room := self._room(stream_id)) > 0:
                    self.connection.send_data(stream_id, body[sent : sent + room])
                    sent += room
                    await self._flush()

    async def end_request(self, request: _Request) -> None:
        """Hypercorn would leave the stream of an unfinished answer open, and its client waiting."""
        request.discard_body()
        del self.requests[request.stream_id]
        if not (request.is_gone or request.is_answered):
            with suppress(ProtocolError):
                self.connection.reset_stream(request.stream_id, ErrorCodes.INTERNAL_ERROR)
        await self._close_stream(request.stream_id)
        await self._owner.write(RawData(self.connection.data_to_send()))


class Http2Connection:
    """It is also the task group of Hypercorn's protocol, which calls `spawn` and `spawn_app`."""

    def __init__(self, application: Application, transport: Transport, claim: Claim | None) -> None:
        """The claim is for an unfinished head."""
        self._application = application
        self._transport = transport
        self._claim = claim
        self._protocol = _Protocol(self, transport)
        self.frames = FrameSplitter()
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

    async def serve(self, upgrade: Head | None = None) -> None:
        """Serve until the end. `upgrade` is the HTTP/1.1 request that offered h2c, if one did."""
        with self._running:
            try:
                async with trio.open_nursery() as self._nursery:
                    await self._start(upgrade)
                    await self._read()
            except Exception as error:
                # Hypercorn raises on some malformed HTTP/2. Any client can send it, so only debug.
                log.debug("Hypercorn dropped a connection", extra=fields(cause=repr(error)[:200]))
            finally:
                if self._claim is not None:
                    self._claim.release()
                # These refer to each other, and would keep their buffers until a full collection.
                for each in (self._protocol.connection, self._protocol):
                    vars(each).clear()

    async def _start(self, upgrade: Head | None) -> None:
        if upgrade is None:
            await self._protocol.initiate()
            return
        await self._transport.send(_SWITCHING)
        pseudo = [
            (b":method", upgrade.method),
            (b":path", upgrade.target),
            (b":authority", upgrade.by_name.get(b"host", b"")),
        ]
        settings = upgrade.by_name.get(b"http2-settings", b"")
        await self._protocol.initiate(pseudo + upgrade.headers, settings)

    async def _read(self) -> None:
        frames, claim, protocol = self.frames, self._claim, self._protocol
        pacer = Pacer(Stranger(self._transport.client[0]))
        try:
            while not self._is_closed:
                if frames.has_frame():
                    await protocol.handle(RawData(frames.take_frame()))
                    if self._transport.unsent is not None:  # it sends, but does not read
                        await self.write(RawData(b""))
                    await pacer.pace()
                    continue
                if claim is not None:
                    claim.hold_head(frames.unfinished_head_bytes)
                if not frames.add(await self._transport.receive(pacer)):
                    break
        except (TooCostly, Problem):
            protocol.connection.close_connection(ErrorCodes.ENHANCE_YOUR_CALM)
            self.write_nowait(protocol.connection.data_to_send())
        except OSError:
            pass
        self._is_closed = True
        await protocol.handle(Closed())

    def write_nowait(self, data: bytes) -> None:
        if data and not self._is_closed:
            try:
                self._transport.send_nowait(data)
            except OSError:
                self._is_closed = True

    async def write(self, event: TransportEvent) -> None:
        """Return once the socket has taken all that was written."""
        if isinstance(event, Closed):
            self._is_closed = True
        elif isinstance(event, RawData):
            self.write_nowait(event.data)
            if self._transport.unsent is not None and not self._is_closed:
                try:
                    async with self._writing:
                        await self._transport.flush()
                except TimeoutError:
                    self._running.cancel()
                except OSError:
                    self._is_closed = True

    def spawn(self, send_task: object) -> None:
        """Hypercorn's sending task is not run, as each request's task sends for itself."""

    async def spawn_app(
        self, _: object, config: Config, scope: Scope, send: Send
    ) -> Callable[[Event], Awaitable[None]]:
        protocol, is_read = self._protocol, scope.get("method") in ("GET", "HEAD")
        request = _Request(protocol, protocol.newest_stream_id, is_read)
        protocol.requests[request.stream_id] = request
        self._requests += 1
        self._nursery.start_soon(self._serve_request, request, scope, send)
        return request.put

    @contextmanager
    def _sending(self) -> Iterator[None]:
        """Set a deadline for one send, so that a client cannot keep its window shut for ever."""
        token = object()
        self._send_deadlines[token] = trio.current_time() + asgi.SEND_SECONDS
        try:
            yield
        finally:
            del self._send_deadlines[token]

    async def _serve_request(self, request: _Request, scope: Scope, send: Send) -> None:
        async def send_in_time(event: Event) -> None:
            more = event.get("more_body")
            if more and (request.is_gone or self._is_closed):
                raise ConnectionResetError
            with self._sending():
                await send(event)
            if more:
                await trio.lowlevel.checkpoint()  # a long stream must not keep the others waiting

        try:
            with request.running:
                if scope["type"] == "http" and (problem := _check_head(scope)):
                    headers, body = render_problem(problem)
                    start = {"type": "http.response.start", "status": problem.status}
                    await send_in_time({**start, "headers": headers})
                    await send_in_time({"type": "http.response.body", "body": body})
                else:
                    scope[asgi.DISCARD_BODY] = request.discard_body
                    await self._application(scope, request.receive, send_in_time)
        except (ConnectionResetError, TimeoutError):
            pass  # the client has gone, or does not read
        except Exception:
            log.exception("the application failed")
        await self._protocol.end_request(request)
        self._requests -= 1
        self._idle_deadline = trio.current_time() + asgi.IDLE_SECONDS
        if self._draining:
            self.drain()
