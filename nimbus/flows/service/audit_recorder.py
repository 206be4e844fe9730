"""Writing the usage counts to the database in small batches, each count exactly once."""

import logging
import secrets
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import trio

from nimbus.domain.audit.usage_counts import SubjectUsage, UsageCounts
from nimbus.domain.errors import Problem, StorageUnavailable
from nimbus.domain.lru_cache import LruCache
from nimbus.domain.times import Clock
from nimbus.flows.service.audit_count_rows import statements_for
from nimbus.logs import fields
from nimbus.scheduling.fairness import FairGate
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Statement
from nimbus.storage.tables.single_use import spend

log = logging.getLogger(__name__)

_COUNTS_PER_COMMIT = 48
_FEW_SUBJECTS = 100
_FLUSH_SECONDS = 10
_LONGEST_PAUSE_SECONDS = 0.02


class _AlreadyWritten(Problem):
    def __init__(self) -> None:
        super().__init__(409, "conflict", "A commit that seemed to fail had happened.")


class AuditRecorder:
    def __init__(self, database: Database, usage_counts: UsageCounts, clock: Clock) -> None:
        self._database = database
        self._usage_counts = usage_counts
        self._clock = clock
        self._writing = FairGate(1, waiting_per_lane=sys.maxsize, most_lanes=sys.maxsize)
        # A batch stays here until its commit is known to have happened.
        self._batch: list[SubjectUsage] = []
        self._transaction: list[Statement] = []
        self._flushed_at: LruCache[str, float] = LruCache(1000)

    async def _write_batch(self, log_id: str | None = None) -> None:
        async with self._writing.turn(log_id):
            self._batch = self._batch or self._usage_counts.take(_COUNTS_PER_COMMIT, log_id)
            if not self._batch:
                return
            if not self._transaction:
                now = self._clock()
                once = spend(secrets.token_hex(16), now, _AlreadyWritten)
                self._transaction = [once, *await statements_for(self._database, self._batch, now)]
            try:
                await self._database.commit(self._transaction)
            except _AlreadyWritten:
                pass
            except Problem as problem:
                if problem.status != 503:  # certainly not committed, so it is safe to rebuild
                    self._transaction = []
                raise
            self._batch, self._transaction = [], []

    async def write_due(self) -> None:
        self._usage_counts.close_due(self._clock())
        while self._batch or self._usage_counts.has_closed():
            began = trio.current_time()
            await self._write_batch()
            # Pause between batches, so that the end of a busy minute does not slow the verdicts.
            await trio.sleep(min(2 * (trio.current_time() - began), _LONGEST_PAUSE_SECONDS))
        if lost := self._usage_counts.uncounted:
            self._usage_counts.uncounted = 0
            log.warning("too many credentials to count them all", extra=fields(requests=lost))

    async def settle(self, log_id: str) -> None:
        """Flush one log's counts, for someone who is about to read that log.

        A flush splits the minute's rows, so it is throttled when many credentials are in use. If
        the write fails, as on a full disk, the counts stay in memory and the reader misses them.
        """
        counts, now, last = self._usage_counts, trio.current_time(), self._flushed_at.get(log_id)
        if counts.open_in(log_id) > _FEW_SUBJECTS:
            if last is not None and now < last + _FLUSH_SECONDS:
                return
            self._flushed_at.put(log_id, now)
        with suppress(StorageUnavailable):
            if self._batch:  # first, or each read during an outage would queue more counts
                await self._write_batch(log_id)
            counts.close_log(log_id)
            while counts.has_closed(log_id) or any(each.log_id == log_id for each in self._batch):
                await self._write_batch(log_id)

    async def write_all(self) -> None:
        self._usage_counts.close_all()
        while self._batch or self._usage_counts.has_closed():
            await self._write_batch()


@asynccontextmanager
async def open_recorder(
    database: Database, usage_counts: UsageCounts, clock: Clock
) -> AsyncIterator[AuditRecorder]:
    """Yield a recorder. On exit, even by cancellation, write all remaining counts."""
    recorder = AuditRecorder(database, usage_counts, clock)
    try:
        yield recorder
    finally:
        with trio.CancelScope(shield=True):
            try:
                await recorder.write_all()
            except Problem:
                log.error("could not save the last usage and failures")
