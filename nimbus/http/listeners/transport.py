"""A connection's bytes, which a task can wait for, and a callback can read and write at once."""

import socket
from collections.abc import Callable

import outcome
import trio
from trio.lowlevel import Abort, Task, checkpoint, current_task, reschedule, wait_task_rescheduled

from nimbus.http.listeners import socket_polling
from nimbus.http.wire import asgi
from nimbus.scheduling.pacing import Pacer, Stranger

RECEIVE_BYTES = 16 * 1024
_FIRST_RECEIVE_BYTES = 2048  # a head, but little body: a crowd of new connections has to wait
DISCARDING = Stranger("discarding")
"""The one lane in which all unwanted input is read."""


class Transport:
    """Only one task may wait to read at a time, and only one to write. Failures are OSErrors."""

    scheme = "http"

    def __init__(self, peer: socket.socket, client: tuple[str, int]) -> None:
        self._socket = peer
        self.client = client
        self.server: tuple[str, int] = peer.getsockname()[:2]
        self._watch = socket_polling.Watch(peer, self._on_event)
        self._waiter: Task | None = None
        self._receive_bytes = _FIRST_RECEIVE_BYTES
        self.may_have_more = False
        """Whether there may be bytes to read that no further event will announce."""
        self.has_ended = False
        """Whether the peer has stopped sending. It may still be reading."""
        self.on_readable: Callable[[], None] | None = None
        """If set, new bytes call this in place of waking the task. It must not raise."""
        self.unsent: memoryview | None = None

    async def negotiate(self) -> str | None:
        """Finish any handshake, and return the protocol that it chose."""

    def _on_event(self, has_ended: bool) -> None:
        self.may_have_more = True
        if has_ended:
            self.has_ended = True
        (self.on_readable or self.wake)()

    def wake(self) -> None:
        if (waiter := self._waiter) is not None:
            self._waiter = None
            reschedule(waiter, outcome.Value(None))

    async def wait_for_wake(self) -> None:
        assert self._waiter is None
        self._waiter = current_task()
        await wait_task_rescheduled(self._stop_waiting)

    def _stop_waiting(self, _: object) -> Abort:
        self._waiter = None
        return Abort.SUCCEEDED

    def receive_nowait(self) -> bytes | None:
        """Return the next bytes, which are empty at the end, or None if there are none yet."""
        try:
            data = self._watch.receive(self._receive_bytes)
        except BlockingIOError:
            self.may_have_more = False
            return None
        self.may_have_more = self.has_ended or len(data) == self._receive_bytes
        self._receive_bytes = RECEIVE_BYTES
        return data

    async def _wait_readable(self, pacer: Pacer | None) -> None:
        if self.may_have_more:
            await checkpoint()
        else:
            await self.wait_for_wake()
        if pacer is not None:  # before the read, so that the bytes wait in the kernel
            await pacer.pace()

    async def receive(self, pacer: Pacer | None = None) -> bytes:
        """Yield to other tasks, and then return the next bytes, which are empty at the end."""
        while True:
            await self._wait_readable(pacer)
            if (data := self.receive_nowait()) is not None:
                return data

    def send_nowait(self, data: bytes) -> None:
        """Send what fits in the socket's buffer, and leave the rest in `unsent` for `flush`."""
        if self.unsent is not None:
            self.unsent = memoryview(b"".join((self.unsent, data)))
            return
        try:
            sent = self._socket.send(data)
        except BlockingIOError:
            sent = 0
        if sent != len(data):
            self.unsent = memoryview(data)[sent:]

    async def flush(self) -> None:
        """Send what is unsent. Raises TimeoutError if the peer does not take it in time."""
        with trio.move_on_after(asgi.SEND_SECONDS):
            while self.unsent is not None:
                await trio.lowlevel.wait_writable(self._socket)
                try:
                    self.unsent = self.unsent[self._socket.send(self.unsent) :] or None
                except BlockingIOError:
                    continue
            return
        raise TimeoutError

    async def send(self, data: bytes) -> None:
        """Send all the bytes. This yields only if it has to wait."""
        self.send_nowait(data)
        if self.unsent is not None:
            await self.flush()

    async def linger(self) -> None:
        """End our side and discard input, or a TCP reset could make the client lose a response."""
        self._socket.shutdown(socket.SHUT_WR)
        pacer = Pacer(DISCARDING)
        with trio.move_on_after(asgi.LINGER_SECONDS):
            while Transport.receive_nowait(self) != b"":  # raw, as it need not be decrypted
                await self._wait_readable(pacer)

    def close(self) -> None:
        self.on_readable = None
        with self._socket:
            self._watch.close()
