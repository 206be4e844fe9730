"""Measures how long the event loop is held, and warns of the work that held it.

A hold is one pass of the loop: the time from one poll for I/O to the next, in which no new request
is noticed. Timing it costs two calls for each pass, and none for each task. While the loop is
busy, a thread looks at its stack now and then. While the loop is idle, that thread sleeps.
"""

import gc
import logging
import threading
from collections import Counter, deque
from time import perf_counter, sleep, thread_time
from types import FrameType

import trio

from nimbus.flows.metrics.stack_samples import describe, take_stack
from nimbus.flows.service.service import Service
from nimbus.logs import fields

log = logging.getLogger(__name__)

START_SECONDS = 1  # start-up builds the routes and the like, which is no fault
_NOTED_SECONDS = 0.001
_COUNTED_SECONDS = 0.01
_SAMPLE_SECONDS = 0.02
_MOST_SAMPLES, _MOST_DESCRIBED = 3000, 20
_CPU_READING_SECONDS = 0.002  # the CPU clock takes a system call, so it is not read on each pass
# Time off the processor is often the host's doing, so it takes more to be worth a warning.
_WARNED_SECONDS = {"work": 0.05, "garbage_collection": 0.05, "waiting": 0.25, "paused": 1}
_WARNING_INTERVAL_SECONDS = 10
_REMEMBERED_SECONDS = 60


class LoopWatch(trio.abc.Instrument):
    def __init__(self, service: Service) -> None:
        self._holds = service.database.metrics.loop_holds
        self._began: float | None = None  # of the pass, and None between passes
        self._cpu_read_at = self._cpu_before = 0.0
        self._collection_began = self._collecting_seconds = 0.0
        self._samples: list[tuple[float, list[FrameType]]] = []
        self._is_busy = threading.Event()
        self._is_stopped = False
        self._longest: deque[tuple[float, float]] = deque()  # each is shorter than those before it
        self._warn_at = 0.0
        self._unreported = 0

    def longest_hold_seconds(self) -> float:
        """Return the longest of the last minute. Reading resets nothing, so scrapers can share."""
        while self._longest and self._longest[0][0] < perf_counter() - _REMEMBERED_SECONDS:
            self._longest.popleft()
        return self._longest[0][1] if self._longest else 0.0

    def after_io_wait(self, timeout: float) -> None:
        self._began = now = perf_counter()
        if now - self._cpu_read_at > _CPU_READING_SECONDS:
            self._cpu_read_at, self._cpu_before = now, thread_time()
            self._collecting_seconds = 0.0
            if not self._is_busy.is_set():
                self._is_busy.set()

    def before_io_wait(self, timeout: float) -> None:
        began, self._began = self._began, None
        if began is not None and (now := perf_counter()) - began > _NOTED_SECONDS:
            self._note_hold(began, now)

    def _time_collection(self, phase: str, _: object) -> None:
        """A collection holds the loop whichever thread runs it."""
        if phase == "start":
            self._collection_began = thread_time()
        else:
            self._collecting_seconds += thread_time() - self._collection_began

    def _cause(self, seconds: float, cpu_seconds: float, samples: int) -> str:
        enough = min(seconds / 2, _WARNED_SECONDS["work"])
        if self._collecting_seconds >= max(enough, cpu_seconds / 2):
            return "garbage_collection"
        if cpu_seconds >= enough:
            return "work"
        # If the sampling thread could not run either, the whole process stood still.
        return "waiting" if samples * _SAMPLE_SECONDS >= seconds / 2 else "paused"

    def _note_hold(self, began: float, now: float) -> None:
        seconds, taken, self._samples = now - began, self._samples, []
        while self._longest and self._longest[-1][1] <= seconds:
            self._longest.pop()
        self._longest.append((now, seconds))
        self.longest_hold_seconds()  # forgets the old ones, even if nobody scrapes
        if seconds < _COUNTED_SECONDS:
            return
        samples = [stack for of_pass, stack in taken if of_pass == began]
        cpu_seconds = min(seconds, thread_time() - self._cpu_before)
        cause = self._cause(seconds, cpu_seconds, len(samples))
        self._holds[cause] += 1
        if seconds < _WARNED_SECONDS[cause]:
            return
        if now < self._warn_at:
            self._unreported += 1
            return
        line: dict[str, object] = {}
        if samples and cause in ("work", "waiting"):
            chosen = samples[:: 1 + len(samples) // _MOST_DESCRIBED]
            work, count = Counter(map(describe, chosen)).most_common(1)[0]
            line = work._asdict() | {"samples": f"{count} of {len(chosen)}"}
        times = {"held_ms": round(seconds * 1000), "cpu_ms": round(cpu_seconds * 1000)}
        extra = fields(cause=cause, **times, **line, unreported=self._unreported or None)
        log.warning("the event loop was held, which delays every tenant", extra=extra)
        self._warn_at, self._unreported = now + _WARNING_INTERVAL_SECONDS, 0

    def _sample(self, loop_thread: int) -> None:
        while self._is_busy.wait() and not self._is_stopped:
            read_at = self._cpu_read_at
            sleep(_SAMPLE_SECONDS)
            if (began := self._began) is None:
                if self._cpu_read_at == read_at:
                    self._is_busy.clear()
                    if self._began is not None or self._is_stopped:  # it changed meanwhile
                        self._is_busy.set()
            elif perf_counter() - began > _COUNTED_SECONDS and len(self._samples) < _MOST_SAMPLES:
                self._samples.append((began, take_stack(loop_thread)))

    async def run(self) -> None:
        """Watch until cancelled. The thread ends by itself soon afterwards."""
        await trio.sleep(START_SECONDS)
        arguments = [threading.get_ident()]
        threading.Thread(None, self._sample, "nimbus-loop-watch", arguments, daemon=True).start()
        gc.callbacks.append(self._time_collection)
        trio.lowlevel.add_instrument(self)
        try:
            await trio.sleep_forever()
        finally:
            self._began, self._is_stopped = None, True
            self._is_busy.set()
            gc.callbacks.remove(self._time_collection)
            trio.lowlevel.remove_instrument(self)
