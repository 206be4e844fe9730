"""The load generator: a separate process with a bare socket loop, far cheaper than a server.

It reads a job from standard input, connects, prints an empty line to say that it is ready, waits
for a line with its start time, and writes the outcome to standard output.
"""

import itertools
import select
import selectors
import socket
import ssl
import sys
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from urllib.parse import urlsplit

import httptools
import msgspec

from nimbus.cli.loadtest.traffic import NO_ANSWER, SERIAL, Job, Outcome, Sample, Stream, percentile

_CONNECT_SECONDS = 10
_DRAIN_SECONDS = 10  # how long to wait for outstanding answers once the time is up


@cache
def _tls() -> ssl.SSLContext:
    return ssl.create_default_context()


def _connect(url: str, source: str | None) -> socket.socket:
    parts = urlsplit(url)
    secure = parts.scheme == "https"
    address = (parts.hostname, parts.port or (443 if secure else 80))
    peer = socket.create_connection(address, _CONNECT_SECONDS, (source, 0) if source else None)
    peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if secure:
        peer = _tls().wrap_socket(peer, server_hostname=parts.hostname)
    peer.setblocking(False)
    return peer


def _connect_to_first(urls: Sequence[str], source: str | None) -> socket.socket:
    """Connect to the first URL that accepts, as a load balancer would when a node is down."""
    for url in urls[:-1]:
        with suppress(OSError):
            return _connect(url, source)
    return _connect(urls[-1], source)


class _StreamState:
    """The state of a `Stream` during a run."""

    def __init__(self, stream: Stream) -> None:
        self.per_second = stream.per_second
        self.samples: list[Sample] = []
        self.idle: list[_Connection] = []
        self.backlog: deque[float] = deque()
        self.paced = 0
        self.sources = itertools.cycle(stream.source_addresses)
        self._total = stream.total
        self._requests = itertools.cycle(stream.requests)
        self._serials = itertools.count()

    @property
    def has_more(self) -> bool:
        return self._total is None or len(self.samples) < self._total

    def next_request(self) -> bytes:
        request = next(self._requests)
        if SERIAL in request:
            return request.replace(SERIAL, b"%0*d" % (len(SERIAL), next(self._serials)))
        return request


class _Connection:
    def __init__(
        self, urls: Sequence[str], flow: _StreamState, selector: selectors.BaseSelector
    ) -> None:
        self._urls, self._selector, self.flow = urls, selector, flow
        self._source = next(flow.sources, None)
        self.sample: Sample | None = None
        self._open()

    def _open(self) -> None:
        self._socket = _connect_to_first(self._urls, self._source)
        self._selector.register(self._socket, selectors.EVENT_READ, self)
        self._parser = httptools.HttpResponseParser(self)
        self._status: int | None = None
        self._keep_alive = True
        self._unsent: memoryview | None = None

    def on_message_complete(self) -> None:
        self._status = self._parser.get_status_code()
        self._keep_alive = self._parser.should_keep_alive()

    def send(self, due: float | None) -> None:
        now = time.monotonic()
        self.sample = Sample(due or now, now, now, NO_ANSWER)
        self.flow.samples.append(self.sample)
        self._write(self.flow.next_request())

    def _write(self, data: bytes | memoryview) -> None:
        """Send what the socket takes now, and wait for room for the rest of a large request."""
        try:
            sent = self._socket.send(data)
        except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
            sent = 0
        except OSError:  # the next read finds the connection closed
            sent = len(data)
        if sent < len(data) or self._unsent:
            self._unsent = memoryview(data)[sent:]
            events = selectors.EVENT_READ | (selectors.EVENT_WRITE if self._unsent else 0)
            self._selector.modify(self._socket, events, self)

    def write_more(self) -> None:
        if self._unsent:
            self._write(self._unsent)

    def read(self) -> bool:
        """Returns whether a request has just ended, with an answer or without."""
        try:
            data = self._socket.recv(65536)
            self._parser.feed_data(data)
        except (BlockingIOError, ssl.SSLWantReadError):
            return False
        except (OSError, httptools.HttpParserError):
            data = b""
        if data and self._status is None:
            return False
        sample, self.sample = self.sample, None
        if sample is not None:
            sample.answered, sample.status = time.monotonic(), self._status or NO_ANSWER
        self._status = None
        if not data or not self._keep_alive or self._unsent:
            self._selector.unregister(self._socket)
            self._socket.close()
            self._open()
        return sample is not None


class Generator:
    def __init__(self, job: Job) -> None:
        self._seconds = job.seconds
        self._selector = selectors.DefaultSelector()
        self._flows = [_StreamState(stream) for stream in job.streams]
        self._connections: list[_Connection] = []
        self._lateness: list[float] = []
        urls = deque([job.url, *job.more_urls])
        for flow, stream in zip(self._flows, job.streams, strict=True):
            for _ in range(stream.connections):
                flow.idle.append(_Connection(list(urls), flow, self._selector))
                urls.rotate()
            self._connections += flow.idle

    def _pace(self, start: float, end: float) -> float:
        """Send the paced requests that are due, and return the time at which the next one is."""
        now, soonest = time.monotonic(), end
        for flow in self._flows:
            if flow.per_second:
                while (due := start + flow.paced / flow.per_second) <= now and due < end:
                    flow.backlog.append(due)
                    flow.paced += 1
                    self._lateness.append((now - due) * 1000)
                while flow.backlog and flow.idle:
                    flow.idle.pop().send(flow.backlog.popleft())
                soonest = min(soonest, due)
        return soonest

    def _is_waiting(self) -> bool:
        return any(connection.sample for connection in self._connections)

    def run(self, start: float) -> Outcome:
        time.sleep(max(0, start - time.monotonic()))
        end, cpu_at_start = start + self._seconds, time.process_time()
        give_up = end + _DRAIN_SECONDS
        for connection in self._connections:
            if not connection.flow.per_second and connection.flow.has_more:
                connection.send(None)
        while True:
            wake, now = self._pace(start, end), time.monotonic()
            is_over = now >= end or not any(flow.has_more for flow in self._flows)
            if is_over and (now >= give_up or not self._is_waiting()):
                break
            ready = self._selector.select(0)
            if not ready:
                # epoll alone would round the wait up to a millisecond, and every latency with it.
                timeout = max(0, (wake if now < end else give_up) - now)
                select.select([self._selector], [], [], timeout)
            for key, events in ready:
                connection = key.data
                if events & selectors.EVENT_WRITE:
                    connection.write_more()
                if events & selectors.EVENT_READ and connection.read():
                    if connection.flow.per_second:
                        connection.flow.idle.append(connection)
                    elif time.monotonic() < end and connection.flow.has_more:
                        connection.send(None)
        for connection in self._connections:
            if connection.sample is not None:
                connection.sample.answered = now
        for flow in self._flows:
            flow.samples += (Sample(due, now, now, NO_ANSWER) for due in flow.backlog)
        cpu_share = (time.process_time() - cpu_at_start) / self._seconds
        samples = [flow.samples for flow in self._flows]
        return Outcome(samples, cpu_share, percentile(self._lateness, 0.99))


def main() -> None:
    job = msgspec.json.decode(sys.stdin.readline(), type=Job)
    try:
        generator = Generator(job)
        print(flush=True)
        outcome = generator.run(float(sys.stdin.readline()))
    except OSError as error:
        sys.exit(f"cannot connect to {job.url}: {error}")
    sys.stdout.buffer.write(msgspec.msgpack.encode(outcome))


if __name__ == "__main__":
    main()
