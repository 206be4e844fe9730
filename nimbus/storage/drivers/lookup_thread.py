"""A thread for reads that take microseconds, unless the disk is needed.

Waking the event loop from a thread costs ten times as much as reading one row. Reading on the loop
itself would stall every tenant whenever the disk is slow. So the read runs in this thread, and the
loop blocks for its result, but only briefly: a late result is dropped, and the caller reads again
in the ordinary way. After a slow read the thread rests, which bounds the time that the loop loses.
"""

import threading
from collections.abc import Callable
from queue import Empty, SimpleQueue
from time import monotonic
from typing import Generic, TypeVar

Q = TypeVar("Q")
R = TypeVar("R")

LONGEST_WAIT_SECONDS = 0.001
SLOW_SECONDS = 0.00025
REST_FACTOR = 10
"""Slow reads block the loop for at most about a tenth of its time."""


class LookupThread(Generic[Q, R]):
    def __init__(self, read: Callable[[Q], R]) -> None:
        self._read = read
        self._queries: SimpleQueue[Q | None] = SimpleQueue()
        self._results: SimpleQueue[R | None] = SimpleQueue()
        self._owes_result = False
        self._rests_until = 0.0
        threading.Thread(target=self._serve, name="lookups", daemon=True).start()

    def _serve(self) -> None:
        while (query := self._queries.get()) is not None:
            try:
                self._results.put(self._read(query))
            except Exception:
                self._results.put(None)  # the ordinary read will report the error

    def try_read(self, query: Q) -> R | None:
        """Return the result, or None if the read failed or would keep the event loop waiting."""
        began = monotonic()
        if began < self._rests_until:
            return None
        if self._owes_result:
            if self._results.empty():
                return None
            self._results.get()  # it answers an earlier query
        self._owes_result = True
        self._queries.put(query)
        try:
            result = self._results.get(timeout=LONGEST_WAIT_SECONDS)
            self._owes_result = False
        except Empty:
            result = None
        ended = monotonic()
        if ended - began > SLOW_SECONDS:
            self._rests_until = ended + REST_FACTOR * min(ended - began, LONGEST_WAIT_SECONDS)
        return result

    def stop(self) -> None:
        """End the thread, once a read that is under way has finished."""
        self._queries.put(None)
