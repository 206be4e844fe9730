"""One HTTP/1.1 request as an ASGI application sees it: its scope, `receive` and `send`."""

import logging
from urllib.parse import unquote

import trio

from nimbus.domain.errors import Problem
from nimbus.http.guard.byte_budgets import Claim
from nimbus.http.listeners.request_reader import Head, RequestReader
from nimbus.http.listeners.response_writer import ResponseWriter
from nimbus.http.listeners.transport import DISCARDING, Transport
from nimbus.http.wire import asgi
from nimbus.http.wire.asgi import Application, Event, Scope
from nimbus.scheduling.pacing import Pacer, Stranger

log = logging.getLogger(__name__)

_ASGI = {"version": "3.0", "spec_version": "2.4"}
_CHUNK_PIECES_PER_TURN = 64


def scope_of_target(method: bytes, target: bytes) -> Scope:
    """Return the part of a scope that the request line gives."""
    raw_path, _, query_string = target.partition(b"?")
    path = raw_path.decode()
    return {
        "method": method.decode(),
        "path": unquote(path) if "%" in path else path,
        "raw_path": raw_path,
        "query_string": query_string,
    }


class AsgiRequest:
    __slots__ = (
        "_arrival_deadline",
        "_body",
        "_head",
        "_owes_continue",
        "_pacer",
        "_peer_lost",
        "_reader",
        "_response",
        "_transport",
        "answer_begun",
        "is_last",
        "is_skipping_body",
    )

    def __init__(self, transport: Transport, reader: RequestReader, is_last: bool) -> None:
        self._transport = transport
        self._reader = reader
        self._arrival_deadline: float | None = None  # set when we first wait for more bytes
        self._response: ResponseWriter | None = None
        self._pacer: Pacer | None = None
        self._peer_lost = self.answer_begun = self.is_skipping_body = False
        self.is_last = is_last

    async def read_head(self, claim: Claim | None) -> Head:
        """Wait for the rest of a head. Its sender is unknown so far, so it claims as anonymous."""
        reader = self._reader
        try:
            while (head := reader.next_head()) is None:
                if claim is not None:
                    claim.hold_head(len(reader.buffer))
                await self._read_more()
            return head
        finally:
            if claim is not None:
                claim.release()

    async def serve(self, application: Application, head: Head) -> bool:
        """Run the application, and return whether the connection can take another request."""
        reader, self._head = self._reader, head
        # The piece that is buffered for `receive`, or None after the last one.
        self._body: bytes | None
        self._body = reader.next_body(_CHUNK_PIECES_PER_TURN) if reader.in_body else b""
        self._owes_continue = head.expects_continue and reader.in_body
        try:
            await application(self._scope(head), self._receive, self._send)
        except Problem:
            raise
        except Exception:
            if self._peer_lost:
                raise ConnectionResetError from None
            log.exception("the application failed")
        if self._response is None or not self._response.complete:
            raise asgi.internal_error()
        if reader.in_body and self._response.keep_alive:
            await self._skip_body()
        return self._response.keep_alive and not reader.in_body and not self.is_last

    def _scope(self, head: Head) -> Scope:
        transport = self._transport
        scope = {
            **scope_of_target(head.method, head.target),
            "type": "http",
            "asgi": _ASGI,
            "http_version": head.version.decode(),
            "scheme": transport.scheme,
            "root_path": "",
            "headers": head.headers,
            "client": transport.client,
            "server": transport.server,
            "extensions": {},
        }
        if self._body:
            scope[asgi.DISCARD_BODY] = self._discard_body
        if self._reader.buffer and self._reader.has_pipelined_request:
            scope[asgi.PIPELINED] = True
        return scope

    def _discard_body(self) -> None:
        self._body = None

    async def _skip_body(self) -> None:
        skipped, self._body, self._pacer = 0, None, Pacer(DISCARDING)
        self.is_skipping_body = True
        while self._reader.in_body and skipped <= asgi.LARGEST_BODY:
            skipped += len(await self._next_body())

    async def _next_body(self) -> bytes:
        if self._reader.has_unparsed_body:
            self._pacer = self._pacer or Pacer(Stranger(self._transport.client[0]))
            await self._pacer.pace()
        else:
            await self._read_more()
        return self._reader.next_body(_CHUNK_PIECES_PER_TURN)

    async def _receive(self) -> Event:
        reader = self._reader
        if self._body is None:
            await trio.sleep_forever()  # a client that hangs up is noticed by the next write
        if self._owes_continue and not self.answer_begun:
            self._owes_continue = False
            await self._transport.send(b"HTTP/1.1 100 Continue\r\n\r\n")
        try:
            while not self._body and reader.in_body:
                self._body = await self._next_body()
        except BaseException:
            self.is_last = True
            raise
        body, self._body = self._body, b"" if reader.in_body else None
        return {"type": "http.request", "body": body, "more_body": reader.in_body}

    async def _send(self, event: Event) -> None:
        response, head = self._response, self._head
        if response is None:
            assert event["type"] == "http.response.start"
            status = event["status"]
            keep_alive = head.keep_alive and not self.is_last
            if self._reader.in_body:
                too_large = status == 413 or (head.content_length or 0) > asgi.LARGEST_BODY
                keep_alive = keep_alive and not too_large and not self._owes_continue
            headers = event.get("headers", [])
            # The middleware sets this header only for a request with a body, so only then look.
            if head.content_length != 0 and asgi.CONNECTION_CLOSE in headers:
                keep_alive = False
                headers = [each for each in headers if each != asgi.CONNECTION_CLOSE]
            self._response = ResponseWriter(status, headers, head.method, head.version, keep_alive)
            return
        assert not response.complete
        body, more = event.get("body", b""), event.get("more_body", False)
        try:
            for start in range(0, len(body) or 1, asgi.SEND_BYTES):
                end = start + asgi.SEND_BYTES
                if data := response.frame(body[start:end], more or end < len(body)):
                    self.answer_begun = True
                    self._transport.send_nowait(data)
                    del data
                    if self._transport.unsent is not None:
                        await self._transport.flush()
                elif more and self._transport.has_ended:
                    raise ConnectionResetError  # a stream with nothing to write meets no other sign
        except (OSError, trio.Cancelled):
            self._peer_lost = True
            raise
        if not response.complete:
            await trio.lowlevel.checkpoint()  # a long stream must not keep the others waiting

    async def _read_more(self) -> None:
        if self._arrival_deadline is None:
            self._arrival_deadline = trio.current_time() + asgi.ARRIVAL_SECONDS
        with trio.move_on_at(self._arrival_deadline):
            try:
                data = await self._transport.receive(self._pacer)
            except OSError:
                data = b""
            if not data:
                raise asgi.malformed("the connection closed before the request ended")
            self._reader.buffer += data
            # Many clients send a small body after its head, so one read is not paced.
            self._pacer = self._pacer or Pacer(Stranger(self._transport.client[0]))
            return
        raise asgi.arrived_too_slowly()
