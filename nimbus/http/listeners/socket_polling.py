"""Calls back when a socket has become readable, on Linux more cheaply than Trio can wake a task.

Trio re-arms epoll with a system call for each wait. Here each socket is registered once, as
edge-triggered, and one background task calls back for all the sockets that have new bytes.
"""

import select
import socket
import sys
from collections import deque
from collections.abc import Callable
from contextlib import suppress

import trio
from trio.lowlevel import RunVar, spawn_system_task

OnEvent = Callable[[bool], None]
"""Takes whether the peer has closed, since an EOF behind bytes gets no event of its own.

It runs in a system task, so it must not raise.
"""


class PortableWatch:
    """Watches a socket with a task of its own, which works on any operating system."""

    def __init__(self, peer: socket.socket, on_event: OnEvent) -> None:
        self._socket = peer
        self._watching = trio.CancelScope()
        self._was_read = trio.Event()
        spawn_system_task(self._watch, on_event)

    async def _watch(self, on_event: OnEvent) -> None:
        with self._watching, suppress(trio.ClosedResourceError):
            while not self._watching.cancel_called:
                await trio.lowlevel.wait_readable(self._socket)
                self._was_read = trio.Event()
                on_event(False)
                await self._was_read.wait()

    def receive(self, size: int) -> bytes:
        self._was_read.set()
        return self._socket.recv(size)

    def close(self) -> None:
        """Stop watching. Call this before the socket is closed."""
        self._watching.cancel()
        trio.lowlevel.notify_closing(self._socket)


if sys.platform == "linux":
    _READS_PER_PASS = 64
    _FIRST_READS_PER_PASS = 16
    _HANG_UPS_PER_PASS = 8
    _MOST_POLLS_PER_PASS = 16

    class _Poller:
        def __init__(self) -> None:
            self.epoll = select.epoll()
            self.by_descriptor: dict[int, OnEvent] = {}
            self.never_read: set[int] = set()
            self._first_reads: deque[tuple[int, OnEvent]] = deque()
            self._hung_up: deque[tuple[int, OnEvent]] = deque()

        async def dispatch(self) -> None:
            with self.epoll:
                while True:
                    is_busy = self._dispatch_reads()
                    if self._first_reads or self._hung_up:
                        self._dispatch_some(self._first_reads, _FIRST_READS_PER_PASS, False)
                        self._dispatch_some(self._hung_up, _HANG_UPS_PER_PASS, True)
                        is_busy = True
                    if is_busy:
                        await trio.lowlevel.checkpoint()
                    else:
                        await trio.lowlevel.wait_readable(self.epoll)

        def _dispatch_reads(self) -> bool:
            """Hang-ups and first reads come in thousands, so they are put aside for the others."""
            by_descriptor, only_readable = self.by_descriptor, select.EPOLLIN
            room, never_read = _READS_PER_PASS, self.never_read
            for _ in range(_MOST_POLLS_PER_PASS):
                events = self.epoll.poll(0, room)
                is_all = len(events) < room
                for descriptor, flags in events:
                    if flags != only_readable:
                        self._hung_up.append((descriptor, by_descriptor[descriptor]))
                    elif descriptor in never_read:
                        self._first_reads.append((descriptor, by_descriptor[descriptor]))
                    else:
                        room -= 1
                        by_descriptor[descriptor](False)
                if is_all or not room:
                    break
            return room < _READS_PER_PASS

        def _dispatch_some(self, aside: deque[tuple[int, OnEvent]], most: int, ended: bool) -> None:
            for _ in range(min(len(aside), most)):
                descriptor, on_event = aside.popleft()
                if self.by_descriptor.get(descriptor) is on_event:  # else it was closed meanwhile
                    self.never_read.discard(descriptor)
                    on_event(ended)

    _POLLER = RunVar[_Poller | None]("poller", None)

    class Watch:
        def __init__(self, peer: socket.socket, on_event: OnEvent) -> None:
            poller = _POLLER.get()
            if poller is None:
                _POLLER.set(poller := _Poller())
                spawn_system_task(poller.dispatch)
            poller.epoll.register(peer, select.EPOLLIN | select.EPOLLRDHUP | select.EPOLLET)
            poller.by_descriptor[peer.fileno()] = on_event
            poller.never_read.add(peer.fileno())
            self._poller, self._socket = poller, peer
            self.receive = peer.recv

        def close(self) -> None:
            del self._poller.by_descriptor[self._socket.fileno()]
            self._poller.epoll.unregister(self._socket)

else:
    Watch = PortableWatch
