"""Batches the requests of all waiting tasks into one call to a slow server."""

import logging
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

import trio

from nimbus.domain.errors import Problem, unavailable

log = logging.getLogger(__name__)

T = TypeVar("T")

_MOST_PASSES = 6  # how many passes of the event loop a batch may wait while it still grows


class _Batch(Generic[T]):
    def __init__(self) -> None:
        self.items: list[T] = []
        self.done = trio.Event()
        self.failure: Problem | None = unavailable()

    async def wait(self) -> None:
        await self.done.wait()
        if (cause := self.failure) is not None:
            raise Problem(cause.status, cause.code, cause.detail, cause.retry_after_seconds)


class Batcher(Generic[T]):
    """Runs one batch at a time. A batch starts after its items arrive, so no answer is stale."""

    def __init__(self, work: Callable[[list[T]], Awaitable[None]]) -> None:
        self._work = work
        self._filling = _Batch[T]()
        self._wanted = trio.Event()
        self._running = trio.Lock()

    async def submit(self, item: T) -> None:
        """Wait until the item's batch is done. Cancelling leaves the item in the batch."""
        batch = self._filling
        batch.items.append(item)
        self._wanted.set()
        await batch.wait()

    async def submit_and_run(self, item: T) -> None:
        """Like `submit`, with no task in `run`. A batch's first caller runs it, uncancellably."""
        batch = self._filling
        batch.items.append(item)
        if len(batch.items) == 1:
            with trio.CancelScope(shield=True):
                async with self._running:
                    await self._run_batch()
        await batch.wait()

    async def _let_it_fill(self) -> None:
        for _ in range(_MOST_PASSES):
            size = len(self._filling.items)
            await trio.lowlevel.checkpoint()
            if len(self._filling.items) == size:
                return

    async def _run_batch(self) -> None:
        await self._let_it_fill()
        batch, self._filling, self._wanted = self._filling, _Batch[T](), trio.Event()
        try:
            await self._work(batch.items)
            batch.failure = None
        except Problem as problem:
            batch.failure = problem
        except Exception:
            log.exception("a batch failed")
        finally:
            batch.done.set()

    async def run(self) -> None:
        try:
            while True:
                await self._wanted.wait()
                await self._run_batch()
        finally:
            self._filling.done.set()  # refuses waiting and later callers with a 503
