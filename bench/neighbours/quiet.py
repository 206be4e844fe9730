"""The quiet tenant: a process that sends evenly paced requests until its input closes.

It reads its probes as one line of JSON, and prints the samples when it ends. The kernel stamps
the arrival of each answer, so a delay of this process is not counted as the server's.
"""

import json
import re
import socket
import struct
import sys
import threading
import time
from contextlib import suppress
from itertools import cycle
from typing import NamedTuple

_SO_TIMESTAMPNS = 35  # Linux's number, which the socket module lacks
_TIMESPEC = struct.Struct("ll")
_TIMEOUT_SECONDS = 60


class Probe(NamedTuple):
    kind: str
    port: int
    interval_seconds: float
    requests: list[str]  # sent in turn
    repeats: bool = True


class Sample(NamedTuple):
    kind: str
    interval_seconds: float
    sent_at: float
    seconds: float
    status: int  # 0 if no answer came


def _connect(port: int) -> socket.socket:
    connection = socket.create_connection(("127.0.0.1", port), _TIMEOUT_SECONDS)
    connection.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    return connection


def _read_answer(connection: socket.socket) -> tuple[int, float]:
    """The status, and when the last byte arrived."""
    answer = b""
    while True:
        piece, stamps, _, _ = connection.recvmsg(65536, socket.CMSG_SPACE(_TIMESPEC.size))
        if not piece:
            raise ConnectionError
        answer += piece
        head, is_whole, body = answer.partition(b"\r\n\r\n")
        length = re.search(rb"(?i)content-length: *(\d+)", head)
        if is_whole and len(body) >= (int(length[1]) if length else 0):
            if not stamps:  # the kernel takes a moment to turn them on
                return int(head[9:12]), time.time()
            seconds, nanoseconds = _TIMESPEC.unpack(stamps[0][2])
            return int(head[9:12]), seconds + nanoseconds / 1e9


def _send(probe: Probe, stop: threading.Event, samples: list[Sample]) -> None:
    requests, due = [each.encode() for each in probe.requests], time.time()
    with _connect(probe.port) as connection:
        for request in cycle(requests) if probe.repeats else requests:
            status, sent_at = 0, time.time()
            with suppress(OSError):
                connection.sendall(request)
                status, arrived_at = _read_answer(connection)
            seconds = (arrived_at if status else time.time()) - sent_at
            samples.append(Sample(probe.kind, probe.interval_seconds, sent_at, seconds, status))
            due = max(due + probe.interval_seconds, time.time())
            if not status or stop.wait(due - time.time()):
                return


def main() -> None:
    probes = [Probe(*each) for each in json.loads(sys.stdin.readline())]
    stop, samples = threading.Event(), list[Sample]()
    threads = [threading.Thread(target=_send, args=(each, stop, samples)) for each in probes]
    for thread in threads:
        thread.start()
    print("started", flush=True)
    sys.stdin.read()
    stop.set()
    for thread in threads:
        thread.join()
    json.dump(samples, sys.stdout)


if __name__ == "__main__":
    main()
