"""The connection loop of both ports: HTTP/1.1, with or without TLS, for any ASGI application.

`Port` accepts a socket and gives its `HttpConnection` a task. Between requests that task is parked,
and new bytes call `_start_request`, which parses the head. It offers the head to the shortcut,
which may answer later by a callback of its own, so that the task never wakes. For anything else
the task is called in its turn: it runs the application through an `AsgiRequest`, or passes the
connection on to HTTP/2. If the connection cannot be reused, the task stops sending, discards input
for up to 2 s, and closes the socket.

A connection may be idle for 75 s, a request has 30 s to arrive, and a blocked write has 30 s.

Five things always hold. Either the callbacks or the task use the connection, never both. A request
is parsed only after the one before it is answered and its body consumed. Nothing is parsed after a
malformed request, because its end is unknown. An error response is sent only if no byte of another
response to that request was. And the event loop makes a pass before each request, so that no client
can starve the others.
"""

import logging
import math
import socket
import ssl
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress

import trio

from nimbus.domain.addresses import parse_address
from nimbus.domain.errors import Problem
from nimbus.http.guard.byte_budgets import ByteBudgets, Claim
from nimbus.http.listeners import http2
from nimbus.http.listeners.asgi_request import AsgiRequest
from nimbus.http.listeners.http2_frames import PREFACE
from nimbus.http.listeners.request_reader import Head, RequestReader
from nimbus.http.listeners.response_writer import LAST_HEAD_END, status_and_date
from nimbus.http.listeners.tls import TlsTransport
from nimbus.http.listeners.transport import Transport
from nimbus.http.wire import asgi
from nimbus.http.wire.asgi import Application
from nimbus.http.wire.problems import closing_response
from nimbus.scheduling.pacing import Pacer, Stranger

log = logging.getLogger(__name__)

Shortcut = Callable[[Head, "HttpConnection"], bool]
"""Returns whether it takes a request that has no body. If so, it calls `answer` or `hand_over`.

If it must wait for I/O first, it calls one of those from a job that it gives to `run_in_task`.
"""
InTurn = Callable[[Head, str, Callable[[], None]], None]
"""Takes a head and its peer's address, and calls back when the task may serve the request."""

_LAST_HEAD_SECONDS = 1
_AT_NEXT_CHECK = -math.inf  # leaves the reading of the clock to the port's check, once a second


class HttpConnection:
    def __init__(
        self,
        application: Application,
        peer: socket.socket,
        client: tuple[str, int],
        *,
        shortcut: Shortcut | None = None,
        budgets: ByteBudgets | None = None,
        in_turn: InTurn = lambda head, host, start: start(),
        is_public: bool = False,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        """Only the public port takes HTTP/2, and has a lenient reader."""
        self._application = application
        self._shortcut = shortcut
        self._budgets = budgets
        self._in_turn = in_turn
        self._is_public = is_public
        self._transport = TlsTransport(peer, client, tls) if tls else Transport(peer, client)
        self._reader = RequestReader(is_lenient=is_public)
        self._running = trio.CancelScope()
        self._closing = False
        self._http2: http2.Http2Connection | None = None
        self.host = client[0]
        self.address = parse_address(self.host)
        self._pacer = Pacer(Stranger(self.host))
        self.deadline = math.inf
        # The state of the current request:
        self._head: Head | None = None
        self._request: AsgiRequest | None = None
        self._application_for_head = application
        self._job: Callable[[], Awaitable[None]] | None = None
        self._failure: Exception | None = None  # what a callback met, for the task to raise

    @property
    def is_idle(self) -> bool:
        return self._head is None if self._http2 is None else self._http2.is_idle

    @property
    def is_skipping_body(self) -> bool:
        return self._request is not None and self._request.is_skipping_body

    def expire(self) -> None:
        if self._http2 is not None:
            if self._http2.deadline <= trio.current_time():
                self.abort()
        elif self.deadline == _AT_NEXT_CHECK:
            self.deadline = trio.current_time() + asgi.IDLE_SECONDS
        else:
            self.abort()

    def drain(self) -> None:
        self._closing = True
        if self._http2 is not None:
            self._http2.drain()
        elif self._request is not None:
            self._request.is_last = True
            if self.is_idle:  # half a head must not hold up the stop
                self.deadline = trio.current_time() + _LAST_HEAD_SECONDS
        elif self.is_idle and not self._reader.buffer and self._transport.unsent is None:
            self.abort()

    def abort(self) -> None:
        self._transport.on_readable = None
        self._running.cancel()

    async def serve(self) -> None:
        with closing(self._transport) as transport, self._running, suppress(OSError):
            if await transport.negotiate() == "h2" or await self._serve_http1():
                await self._serve_http2()
            self._reader.buffer, self._request = b"", None
            await transport.linger()

    async def _serve_http1(self) -> bool:
        """Serve requests, and return whether the client turned out to speak HTTP/2."""
        try:
            while await self._serve_request():
                pass
        except Problem as problem:
            if self._is_public and self._reader.buffer.startswith(PREFACE) and self.is_idle:
                return True
            if self._request is None or not self._request.answer_begun:
                await self._transport.send(closing_response(problem))
        return False

    def _claim_for_head(self) -> Claim | None:
        return self._budgets.for_address(self.address) if self._budgets else None

    async def _serve_http2(self, upgrade: Head | None = None) -> None:
        await self._pacer.pace()  # setting it up costs as much as ten verdicts
        self._http2 = http2.Http2Connection(
            self._application, self._transport, self._claim_for_head()
        )
        self.deadline = _AT_NEXT_CHECK
        if not self._closing:
            self._http2.frames.add(self._reader.buffer)
            self._reader.buffer = b""
            await self._http2.serve(upgrade)

    async def _serve_request(self) -> bool:
        """Serve what the callbacks cannot, and return whether the connection can be used again."""
        transport, reader = self._transport, self._reader
        self._head = self._request = None
        await self._park()
        if transport.unsent is not None:
            await transport.flush()
        head = self._head
        if head is None and not reader.is_in_head:
            return not self._closing
        request = self._request = AsgiRequest(transport, reader, self._closing)
        if head is None:
            if self._closing:
                self.drain()
            head = self._head = await request.read_head(self._claim_for_head())
            self.deadline = math.inf
            self._in_turn(head, self.host, (turn := trio.Event()).set)
            await turn.wait()
        if self._is_public and b"upgrade" in head.by_name and http2.is_upgrade(head):
            await self._serve_http2(head)
            return False
        application, self._application_for_head = self._application_for_head, self._application
        return await request.serve(application, head)

    async def _park(self) -> None:
        """Leave the connection to the callbacks until they call the task."""
        transport = self._transport
        has_more = self._reader.buffer or transport.may_have_more
        if has_more:
            await trio.lowlevel.checkpoint()  # or a client that pipelines would never yield
        transport.on_readable, self.deadline = self._start_request, _AT_NEXT_CHECK
        if has_more:
            self._start_request()
        if transport.on_readable is not None:
            await transport.wait_for_wake()
        self.deadline = math.inf
        if (job := self._job) is not None:
            self._job = None
            try:
                await job()
            except Exception:
                log.exception("a request failed")
                raise asgi.internal_error() from None
        if self._failure is not None:
            try:
                raise self._failure
            finally:
                self._failure = None

    def _call_task(self, failure: Exception | None = None) -> None:
        self._transport.on_readable, self._failure = None, failure
        self._transport.wake()

    def _call_task_in_turn(self, head: Head) -> None:
        """A call that came late must do nothing, or the task would answer a later request too."""

        def call_if_parked() -> None:
            if self._head is head and self._transport.on_readable is not None:
                self._call_task()

        if self._transport.on_readable is not None:  # otherwise the task is running already
            self._in_turn(head, self.host, call_if_parked)

    def _start_request(self) -> None:
        if self._head is not None:
            return  # `answer` finds these bytes by `may_have_more`
        reader, transport = self._reader, self._transport
        try:
            if not reader.buffer:
                data = transport.receive_nowait()
                if not data:
                    self._closing |= data is not None
                    if self._closing or transport.may_have_more:
                        self._call_task()
                    return
                reader.buffer = data
            head = self._head = reader.next_head()
            self.deadline = _AT_NEXT_CHECK
            if head is None:
                self._call_task()
            elif not (
                self._shortcut is not None
                and head.keep_alive
                and not reader.in_body
                and not (self._is_public and b"upgrade" in head.by_name)
                and self._shortcut(head, self)
            ):
                self._call_task_in_turn(head)
        except (Problem, OSError) as failure:
            self._call_task(failure)
        except Exception:
            log.exception("a request failed")
            self._call_task(asgi.internal_error())

    def answer(self, lines: bytes, body: bytes) -> None:
        """Answer the shortcut's request with 200. The header `lines` include Content-Length."""
        transport, head = self._transport, self._head
        assert head is not None
        self._head = None
        end = LAST_HEAD_END if self._closing else b"\r\n"
        if head.method == b"HEAD":
            body = b""
        try:
            transport.send_nowait(b"".join((status_and_date(200), lines, end, body)))
        except OSError as failure:
            self._call_task(failure)
            return
        if self._closing or self._reader.buffer or transport.may_have_more or transport.unsent:
            self._call_task()

    def hand_over(self, application: Application) -> None:
        """Have the task answer the shortcut's request, by running this application for it."""
        assert self._head is not None
        self._application_for_head = application
        self._call_task_in_turn(self._head)

    def run_in_task(self, job: Callable[[], Awaitable[None]]) -> None:
        self._job = job
        self._call_task()
