"""The accept loop of both ports, with the connection limit, timeouts and graceful shutdown."""

import logging
import socket
from collections.abc import Callable
from contextlib import suppress
from itertools import chain, islice
from typing import Protocol

import trio

from nimbus.domain.errors import overloaded
from nimbus.http.wire.problems import closing_response
from nimbus.logs import fields

log = logging.getLogger(__name__)

DRAIN_SECONDS = 10
_ACCEPTS_PER_TURN = 8
_CHECKS_PER_TURN = 1000
_CHECKS_PER_EXPIRY = 125  # what closing a connection costs
_UNSENT_IN_KERNEL_BYTES = 128 * 1024
_EVICTION_CANDIDATES = 64


class Connection(Protocol):
    @property
    def deadline(self) -> float:
        """When to call `expire`, on Trio's clock. Polling is cheaper than a timer for each read."""

    @property
    def is_idle(self) -> bool:
        """Whether no request is being served. A partly received head does not count as one."""

    @property
    def is_skipping_body(self) -> bool:
        """Whether its request was answered, and it only waits for a body that nobody will read."""

    async def serve(self) -> None:
        """Serve until the connection ends, and close its socket."""

    def expire(self) -> None:
        """Handle a missed deadline. The port checks deadlines once a second."""

    def drain(self) -> None:
        """Finish the requests under way, and take no more."""

    def abort(self) -> None: ...


class Port:
    def __init__(
        self,
        listener: socket.socket,
        connect: Callable[[socket.socket, tuple[str, int]], Connection],
        max_connections: int,
    ) -> None:
        self._listener = listener
        self._connect = connect
        self._max_connections = max_connections
        self._connections: dict[Connection, None] = {}

    async def serve(self, stop: trio.Event) -> None:
        """Serve until `stop` is set, then give the requests under way a few seconds to finish."""
        async with trio.open_nursery() as background:
            background.start_soon(self._enforce_deadlines)
            async with trio.open_nursery() as connections:
                try:
                    async with trio.open_nursery() as accepting:
                        accepting.start_soon(self._accept, connections)
                        await stop.wait()
                        accepting.cancel_scope.cancel()
                except BaseException:
                    self._abort_all()
                    raise
                finally:
                    self._listener.close()
                for connection in self._connections:
                    connection.drain()
                background.start_soon(self._abort_after_drain)
            background.cancel_scope.cancel()

    async def _abort_after_drain(self) -> None:
        try:
            await trio.sleep(DRAIN_SECONDS)
        finally:
            self._abort_all()

    def _abort_all(self) -> None:
        for connection in self._connections:
            connection.abort()

    async def _enforce_deadlines(self) -> None:
        while True:
            await trio.sleep(1)
            now, work = trio.current_time(), 0
            unchecked = list(self._connections)
            while unchecked:  # by popping, or the closed ones would all be freed at the end
                connection = unchecked.pop()
                work += 1
                if connection.deadline <= now:
                    connection.expire()
                    work += _CHECKS_PER_EXPIRY
                if work >= _CHECKS_PER_TURN:
                    work = 0
                    await trio.lowlevel.checkpoint()

    async def _accept(self, nursery: trio.Nursery) -> None:
        while True:
            await trio.lowlevel.wait_readable(self._listener)
            for _ in range(_ACCEPTS_PER_TURN):
                try:
                    peer, address = self._listener.accept()
                except (BlockingIOError, ConnectionError):
                    break
                except OSError as error:  # most likely out of file descriptors
                    log.error("cannot accept a connection", extra=fields(cause=error.strerror))
                    self._evict_one()
                    await trio.sleep(0.1)
                    break
                self._admit(nursery, peer, address[:2])

    def _admit(self, nursery: trio.Nursery, peer: socket.socket, address: tuple[str, int]) -> None:
        with suppress(OSError):  # the peer may be gone already
            peer.setblocking(False)
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            # Or the kernel would take megabytes for each stalled reader, unseen by any budget.
            with suppress(AttributeError, OSError):
                option = socket.TCP_NOTSENT_LOWAT
                peer.setsockopt(socket.IPPROTO_TCP, option, _UNSENT_IN_KERNEL_BYTES)
            if len(self._connections) < self._max_connections or self._evict_one():
                connection = self._connect(peer, address)
                self._connections[connection] = None
                nursery.start_soon(self._serve_one, connection)
                return
            peer.send(closing_response(overloaded()))
            peer.recv(65536)  # closing with unread input would reset the connection, losing the 503
        peer.close()

    def _evict_one(self) -> bool:
        """Close one connection that is owed no answer, so that silent ones cannot fill the port.

        One whose upload was refused goes first, since an idle one may be in someone's pool. Its
        answer is sent, but a client that reads only after it has sent everything will miss it.
        """
        oldest = list(islice(self._connections, _EVICTION_CANDIDATES))
        stalled = (each for each in oldest if each.is_skipping_body)
        evicted = next(chain(stalled, (each for each in oldest if each.is_idle)), None)
        for connection in oldest:
            del self._connections[connection]
            if connection is evicted:
                connection.abort()
                return True
            self._connections[connection] = None  # to the back, so the next search looks further
        return False

    async def _serve_one(self, connection: Connection) -> None:
        try:
            await connection.serve()
        except Exception:
            log.exception("a connection failed")
        finally:
            self._connections.pop(connection, None)
