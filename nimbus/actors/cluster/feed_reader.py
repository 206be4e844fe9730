"""Reads the change feed for one node, with one query for all the requests that are waiting."""

import math
from collections.abc import Awaitable, Callable
from contextlib import suppress

import trio

from nimbus.domain.errors import Problem, StorageUnavailable
from nimbus.scheduling.batching import Batcher
from nimbus.storage.cluster.change_feed import (
    EVERYTHING,
    Changed,
    changes_after,
    newest_version,
    prune_feed,
)
from nimbus.storage.database import Database

PRUNE_SECONDS = 300
STALLED_SECONDS = 2


class FeedReader:
    def __init__(self, database: Database, on_change: Callable[[Changed], None]) -> None:
        self._database = database
        self._on_change = on_change
        self._reads = Batcher[None](self._timed_read)
        self._generation: int | None = None
        self._stalled_at = math.inf
        self.version = 0
        self.watchers: dict[str, Callable[[], Awaitable[None]]] = {}
        """Callbacks that reload shared state, such as signing keys. Verdicts wait for them."""

    def sync(self) -> Awaitable[None]:
        """Learn of every change that was committed before this call."""
        return self._reads.submit(None)

    @property
    def has_begun(self) -> bool:
        return self._generation is not None

    def is_stalled(self, now: float) -> bool:
        """Whether the current read is so late that a new verdict should fail rather than wait."""
        return now > self._stalled_at

    async def _timed_read(self, _: list[None]) -> None:
        self._stalled_at = trio.current_time() + STALLED_SECONDS
        try:
            await self._read()
        finally:
            self._stalled_at = math.inf

    async def _read(self) -> None:
        is_current = self._generation == self._database.generation
        changes = await changes_after(self._database, self.version) if is_current else []
        if not is_current or any(changed.workspace_id == EVERYTHING for changed in changes):
            await self._begin_afresh()
            return
        for changed in changes:
            for subject in () if changed.workspace_id else changed.subjects:
                await self.watchers[subject]()
        for changed in changes:
            self._on_change(changed)
            self.version = max(self.version, changed.version)

    async def _begin_afresh(self) -> None:
        """Make every actor reload, since this may be another database now, as after a failover."""
        database = self._database
        generation, newest = database.generation, await newest_version(database)
        for watcher in self.watchers.values():
            await watcher()
        if generation != database.generation:
            raise StorageUnavailable
        database.invalidate_caches()
        self.version, self._generation = newest, database.generation

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._reads.run)
            while True:
                read_by_all, generation = self.version, self._generation
                await trio.sleep(PRUNE_SECONDS)
                with suppress(Problem):
                    await prune_feed(self._database, read_by_all, generation)
