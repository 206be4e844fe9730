"""Process set-up for long-running commands: the open-file limit, signals and short pauses."""

import fcntl
import gc
import os
import resource
import sys
from collections.abc import AsyncIterator
from contextlib import suppress
from time import perf_counter

import trio

# After each of the loop's system calls, a thread that runs Python may keep the GIL for this long.
_SWITCH_SECONDS = 0.0005
_YOUNG_OBJECTS = 2000
_YOUNG_INTERVAL_SECONDS = 0.005
_BLOCKS_INTERVAL_SECONDS = 5
_LEAST_GROWTH_BLOCKS = 1_500_000  # about 150 MB, which is more than 10,000 connections take
_LEAST_FULL_SECONDS, _FULL_SHARE_OF_TIME = 60, 1 / 10_000
_NEVER = 2**31 - 1
_LARGEST_TABLE = 2**18  # of descriptors, which take 8 bytes each in the kernel


def allow_open_files(wanted: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        with suppress(ValueError, OSError):
            highest = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
            resource.setrlimit(resource.RLIMIT_NOFILE, (highest, hard))
            soft = highest
    _grow_descriptor_table(wanted if soft == resource.RLIM_INFINITY else min(wanted, soft))


def _grow_descriptor_table(size: int) -> None:
    """Each time that Linux doubles it, a process with threads waits 20 ms. It never shrinks."""
    with suppress(OSError), open(os.devnull, "rb") as file:
        os.close(fcntl.fcntl(file, fcntl.F_DUPFD, min(size, _LARGEST_TABLE) - 1))


async def cancel_on_signal(signals: AsyncIterator[int], scope: trio.CancelScope) -> None:
    await anext(signals)
    scope.cancel()


def _peak_memory() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


class _ShortCollections(trio.abc.Instrument):
    """Collects young objects while they are few, and old ones only when memory has really grown.

    A collection pauses every tenant, for about a millisecond for each 3,000 objects that it scans.
    Python's thresholds cannot bound that. They count allocations less frees, so while old objects
    are freed, any number of young ones can gather.
    """

    def __init__(self) -> None:
        self._count_young_at = self._count_blocks_at = 0.0
        self._note_full_collection(0)

    def _note_full_collection(self, seconds: float) -> None:
        self._blocks_after_full, self._peak_after_full = sys.getallocatedblocks(), _peak_memory()
        self._affordable_at = perf_counter() + max(
            _LEAST_FULL_SECONDS, seconds / _FULL_SHARE_OF_TIME
        )

    def before_io_wait(self, timeout: float) -> None:
        if (now := perf_counter()) < self._count_young_at:
            return
        self._count_young_at = now + _YOUNG_INTERVAL_SECONDS
        # In one call, so that no other thread runs while the list refers to its unfinished tuples.
        if sum(map(len, map(gc.get_objects, [0]))) > _YOUNG_OBJECTS:
            gc.collect(1)
        if now >= self._count_blocks_at:
            self._count_blocks_at = now + _BLOCKS_INTERVAL_SECONDS
            growth = sys.getallocatedblocks() - self._blocks_after_full
            has_doubled = growth > max(self._blocks_after_full, _LEAST_GROWTH_BLOCKS)
            # A few blocks of garbage can hold many bytes, which only the process's size shows.
            if has_doubled or (
                now >= self._affordable_at and _peak_memory() > self._peak_after_full
            ):
                gc.collect()
                self._note_full_collection(perf_counter() - now)


def shorten_pauses() -> None:
    """Tune the interpreter for a server. Call it on the event loop, once start-up is done."""
    sys.setswitchinterval(_SWITCH_SECONDS)
    gc.freeze()  # what was loaded at start-up need never be scanned again
    if sys.getallocatedblocks():  # it is 0 with another allocator, and growth could not be seen
        gc.set_threshold(_YOUNG_OBJECTS, 0, _NEVER)
        trio.lowlevel.add_instrument(_ShortCollections())
