"""A log handler that never blocks the server, even if nobody is reading standard error.

Log lines wait in a bounded queue, and a thread writes them. When the queue is full, new lines are
dropped and counted. The thread writes to the file descriptor itself: stuck inside `sys.stderr`, it
would hold that object's lock, and the process could not exit.
"""

import logging
import os
import select
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

QUEUE_BYTES = 4 * 1024 * 1024
LAST_WRITE_SECONDS = 2
_BATCHING_SECONDS = 0.02  # waking the thread for every line would cost more than the line


def write_all(descriptor: int, output: bytes) -> None:
    """Block until all is written, even if a parent process made the descriptor non-blocking."""
    while output:
        try:
            output = output[os.write(descriptor, output) :]
        except BlockingIOError:
            select.select([], [descriptor], [])


def _atomic_writes(lines: list[bytes]) -> Iterator[list[bytes]]:
    """Group lines into what a pipe writes atomically, so that workers' lines do not mix."""
    start = size = 0
    for end, line in enumerate(lines):
        size += len(line)
        if size > select.PIPE_BUF and end > start:
            yield lines[start:end]
            start, size = end, len(line)
    yield lines[start:]


class LogQueue(logging.Handler):
    def __init__(self, descriptor: int, encoding: str) -> None:
        super().__init__()
        self._descriptor = descriptor
        self._encoding = encoding
        self._changed = threading.Condition(self.lock)  # `handle` holds it around `emit`
        self._lines: list[bytes] = []
        self._unwritten_bytes = 0
        self._reported = 0
        self.dropped = 0
        threading.Thread(target=self._write_for_ever, name="nimbus-log", daemon=True).start()

    def _encode(self, record: logging.LogRecord) -> bytes:
        return f"{self.format(record)}\n".encode(self._encoding, "backslashreplace")

    def emit(self, record: logging.LogRecord) -> None:
        try:
            line = self._encode(record)
        except Exception:  # logging's own report of this would go to standard error, and block
            line = None
        if line is None or self._unwritten_bytes + len(line) > QUEUE_BYTES:
            self.dropped += 1
        else:
            self._put(line)

    def _put(self, line: bytes) -> None:
        if not self._lines:
            self._changed.notify_all()
        self._lines.append(line)
        self._unwritten_bytes += len(line)

    def _report_dropped(self) -> None:
        count, self._reported = self.dropped - self._reported, self.dropped
        message = "dropped log lines that standard error did not take"
        record = logging.LogRecord(__name__, logging.WARNING, "", 0, message, None, None)
        record.fields = {"count": count}
        self._put(self._encode(record))

    def _write(self, taken: list[bytes]) -> None:
        for lines in _atomic_writes(taken):
            output, lost = b"".join(lines), 0
            try:
                write_all(self._descriptor, output)
            except OSError:  # a full disk, or a reader that has gone
                lost = len(lines)
            with self._changed:
                self._unwritten_bytes -= len(output)
                self.dropped += lost
        with self._changed:
            if not lost and self.dropped > self._reported:
                self._report_dropped()
            self._changed.notify_all()

    def _write_for_ever(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._lines)
                taken, self._lines = self._lines, []
            self._write(taken)
            # Sleep even if lines have come meanwhile, since under load some always have.
            time.sleep(_BATCHING_SECONDS)

    def write_last(self, text: str) -> None:
        with self._changed:
            self._put(f"{text}\n".encode(self._encoding, "backslashreplace"))
        self.wait_until_written(LAST_WRITE_SECONDS)

    def wait_until_written(self, seconds: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._unwritten_bytes, seconds)


@contextmanager
def queued_logs() -> Iterator[None]:
    """Replace the handler that `configure_logging` set up with a `LogQueue`."""
    root, queue = logging.getLogger(), LogQueue(sys.stderr.fileno(), sys.stderr.encoding)
    (direct,) = root.handlers
    queue.setFormatter(direct.formatter)
    root.handlers = [queue]
    try:
        yield
    finally:
        queue.wait_until_written(LAST_WRITE_SECONDS)


def _queue_in_use() -> LogQueue | None:
    return next((it for it in logging.getLogger().handlers if isinstance(it, LogQueue)), None)


def dropped_log_lines() -> int:
    return queue.dropped if (queue := _queue_in_use()) else 0


def print_failure(cause: BaseException) -> None:
    """Print why the server failed. With the queue in use, this cannot block the exit for long."""
    line = f"nimbus: {cause}"
    if queue := _queue_in_use():
        queue.write_last(line)
    else:
        print(line, file=sys.stderr)
