"""The database as the rest of Nimbus uses it: fair reads, group commit and reconnection.

A driver has one writing connection, which holds the lock on the database, and a few reading ones.
Each read names a lane, usually its workspace, and the lanes get those connections round-robin.
On SQLite, the waiting reads of single rows (lookups) share one hop to a thread instead.
A search goes on in short reads (scans), which get at most half of the connections.

`commit` queues a transaction and waits. One background task, `run`, commits the queue in order, in
groups, with a savepoint for each transaction, so that one refusal does not undo the others. Between
groups it pings the database. If the connection is lost, every call fails until `run` has
reconnected, taken the lock again and applied any missing migrations.

Actors cache stored state, and another process may have changed it while the lock was lost. So each
loss increments `generation`. An actor notes the generation of its state, reloads when that is out
of date, and passes it to `commit`. The invariant is that a transaction that was checked against an
older generation never reaches the driver. `NotCommitted` means that nothing was written, but after
a plain `StorageUnavailable` the commit may have happened, and the caller must reload its cache.
"""

import logging
from collections import deque
from collections.abc import AsyncIterator, Hashable, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path

import trio
from msgspec import Struct

from nimbus.domain.errors import NotCommitted, Problem, SetupError, StorageUnavailable
from nimbus.domain.metrics import Metrics
from nimbus.logs import fields
from nimbus.scheduling.batching import Batcher
from nimbus.scheduling.commit_shares import LARGEST_COMMIT, CommitShares
from nimbus.scheduling.fairness import FairGate
from nimbus.storage.drivers.driver import (
    Closing,
    ConnectionLost,
    Driver,
    DriverError,
    ReadOnly,
    RolledBack,
    Row,
    Statement,
    Transaction,
)
from nimbus.storage.drivers.postgres.cluster_lock import KEEP_TURN, RELEASE_TURN
from nimbus.storage.drivers.sqlite import SqliteDriver
from nimbus.storage.schema import migrate

log = logging.getLogger(__name__)

READ_CONNECTIONS = 4
SCANS_AT_ONCE = 2
PING_INTERVAL_SECONDS = 1
RECONNECT_INTERVAL_SECONDS = 0.25
_LOOKUPS_AT_ONCE, _LOOKUPS_PER_LANE = 64, 32  # which bounds a batch, should each wait for the disk


class _Commit:
    """Transactions that go into the same group, in order."""

    def __init__(
        self, transactions: Sequence[Transaction], generation: int | None, lane: Hashable | None
    ) -> None:
        self.transactions = transactions
        self.generation = generation
        self.lane = lane
        self.refusals: Sequence[Problem | None] = ()
        self.done = trio.Event()

    def finish(self, refusals: Sequence[Problem | None]) -> None:
        self.refusals = refusals
        self.done.set()

    def fail(self) -> None:
        self.finish([StorageUnavailable() for _ in self.transactions])


class _Lookup(Struct):
    query: Statement
    rows: Sequence[Row] = ()


class Database:
    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._readers = FairGate(READ_CONNECTIONS, waiting_per_lane=1024, most_lanes=200_000)
        self._scans = FairGate(SCANS_AT_ONCE, waiting_per_lane=1024, most_lanes=200_000)
        self._lookups = Batcher(self._look_up)
        self._lookup_places = FairGate(
            _LOOKUPS_AT_ONCE,
            waiting_per_lane=1024,
            most_lanes=200_000,
            slots_per_lane=_LOOKUPS_PER_LANE,
        )
        # Each workspace has at most one entry here, of a bounded size, so a plain queue is fair.
        self._commits: deque[_Commit] = deque()
        self._shares = CommitShares()
        self._writer_wakeup = trio.Event()
        self._wakeups: dict[str, trio.Event] = {}
        self._kept_turn = trio.Lock()
        self.closing: Closing | None = None
        self.metrics = Metrics()
        """The metrics of the whole process. They are here because every layer has the database."""
        self.connected = False
        self._is_read_only = False
        self.generation = 0
        """Rises whenever caches of stored state may be out of date."""

    @property
    def is_ready(self) -> bool:
        return self.connected and not self._is_read_only

    def invalidate_caches(self) -> None:
        self.generation += 1

    def wakeup(self, name: str) -> trio.Event:
        """Return the event that the next `wake(name)` sets. Get it before you look for work."""
        return self._wakeups.setdefault(name, trio.Event())

    def wake(self, name: str) -> None:
        if (wakeup := self._wakeups.pop(name, None)) is not None:
            wakeup.set()

    async def read_all(self, lane: Hashable, queries: Sequence[Statement]) -> list[Sequence[Row]]:
        """Run the queries on one snapshot of the database, once it is the lane's turn."""
        async with self._readers.turn(lane):
            return await self._read(queries)

    async def scan(self, lane: Hashable, queries: Sequence[Statement]) -> list[Sequence[Row]]:
        """Like `read_all`, for one bounded part of a search, which reads far more than it returns.

        Searches never hold all the connections, so other reads need not wait for any of them.
        """
        async with self._scans.turn(lane):
            return await self.read_all(("scan", lane), queries)

    async def _read(self, queries: Sequence[Statement]) -> list[Sequence[Row]]:
        if not self.connected:
            await trio.lowlevel.checkpoint()  # or a caller that retries would never yield
            raise StorageUnavailable
        try:
            return await self._driver.read(queries)
        except DriverError as error:
            log.error("a read failed", extra=fields(cause=error))
            if isinstance(error, ConnectionLost):
                self._lose(error)
            raise StorageUnavailable from None

    async def read_unqueued(self, query: Statement) -> Sequence[Row]:
        """Read on an extra connection. This is for the change feed, which all verdicts wait for."""
        return (await self._read([query]))[0]

    async def read(self, lane: Hashable, query: Statement) -> Sequence[Row]:
        if not (query.is_lookup and self._driver.batches_lookups):
            return (await self.read_all(lane, [query]))[0]
        lookup = _Lookup(query)
        async with self._lookup_places.turn(lane):
            try:
                await self._lookups.submit(lookup)
            except Problem:  # the batcher's copy is a plain Problem
                raise StorageUnavailable from None
        return lookup.rows

    async def _look_up(self, batch: list[_Lookup]) -> None:
        """Use an extra connection, so that no lookup waits behind a slow search."""
        results = await self._read([lookup.query for lookup in batch])
        for lookup, rows in zip(batch, results, strict=True):
            lookup.rows = rows

    async def commit(self, transaction: Transaction, generation: int | None = None) -> None:
        """Return once the transaction is durable. Cancellation waits for the outcome.

        Pass the `generation` of the cache that the transaction was checked against, if any.
        """
        (refusal,) = await self.commit_each([transaction], generation)
        if refusal is not None:
            raise refusal

    def share_of_commit(self, lane: Hashable) -> int:
        """Return how many transactions the lane may pass to `commit_each` at the moment."""
        return self._shares.share_of(lane, len(self._commits))

    async def commit_each(
        self,
        transactions: Sequence[Transaction],
        generation: int | None = None,
        lane: Hashable | None = None,
    ) -> Sequence[Problem | None]:
        """Like `commit`, for several in order and in one group. Return each one's refusal."""
        if self._kept_turn.statistics().owner not in (None, trio.lowlevel.current_task()):
            await self._kept_turn.acquire()
            self._kept_turn.release()
        if not self.connected:
            return [StorageUnavailable() for _ in transactions]
        commit = _Commit(transactions, generation, lane)
        self._commits.append(commit)
        self._writer_wakeup.set()
        with trio.CancelScope(shield=True):
            await commit.done.wait()
        for transaction, refusal in zip(transactions, commit.refusals, strict=True):
            for statement in transaction:
                if statement.wakes is not None and refusal is None:
                    self.wake(statement.wakes)
        return commit.refusals

    @asynccontextmanager
    async def keeping_turn(self) -> AsyncIterator[None]:
        """Hold the cluster's write lock. No other task or node can write, so keep it short."""
        async with self._kept_turn:
            await self.commit([KEEP_TURN])
            try:
                yield
            finally:
                with suppress(Problem):  # a commit that fails releases the lock too
                    await self.commit([RELEASE_TURN])

    async def _connect(self) -> None:
        try:
            await self._driver.connect(lambda: self._lose("the connection was closed"))
            await migrate(self._driver)
            await trio.lowlevel.checkpoint_if_cancelled()  # or a stop during start-up would hang
        except BaseException:
            await self._disconnect()
            raise
        self.connected, self._is_read_only = True, False

    async def _disconnect(self) -> None:
        self.connected = False
        while self._commits:
            self._commits.popleft().fail()
        with trio.CancelScope(shield=True):
            await self._driver.disconnect()

    def _lose(self, cause: object) -> None:
        if self.connected:
            log.error("lost the database; refusing until it is back", extra=fields(cause=cause))
            self.connected = False
            self.invalidate_caches()
            self._writer_wakeup.set()

    async def _timed_write(
        self, transactions: list[Transaction], sizes: Mapping[Hashable, int]
    ) -> list[Problem | None]:
        began = trio.current_time()
        try:
            refusals = await self._driver.write(transactions, self.closing)
        except Exception:
            self.metrics.failed_commits += 1
            raise
        finally:
            seconds = trio.current_time() - began
            self.metrics.commits.add(seconds)
        if not all(refusals):  # or nothing was synced, and the time would mislead
            self._shares.note(sizes, len(transactions), seconds)
        return refusals

    def _next_group(self) -> list[_Commit]:
        group: list[_Commit] = []
        room = LARGEST_COMMIT
        while self._commits and (not group or len(self._commits[0].transactions) <= room):
            commit = self._commits.popleft()
            if commit.generation in (None, self.generation):
                group.append(commit)
                room -= len(commit.transactions)
            else:
                commit.fail()
        return group

    async def _commit_group(self) -> None:
        group = self._next_group()
        transactions = [transaction for commit in group for transaction in commit.transactions]
        refusals: Sequence[Problem | None] = [StorageUnavailable() for _ in transactions]
        try:
            if transactions:
                sizes = {it.lane: len(it.transactions) for it in group if it.lane is not None}
                refusals = await self._timed_write(transactions, sizes)
        except ConnectionLost:
            raise
        except DriverError as error:
            log.error("a commit failed", extra=fields(cause=error))
            if isinstance(error, RolledBack):
                refusals = [NotCommitted() for _ in transactions]
        except Exception:
            log.exception("a commit failed")
        finally:
            remaining = iter(refusals)
            for commit in group:
                commit.finish([next(remaining) for _ in commit.transactions])

    async def _ping(self) -> None:
        try:
            await self._driver.ping()
        except ReadOnly as error:
            if not self._is_read_only:
                log.error("the database takes no changes", extra=fields(cause=error))
            self._is_read_only = True
        else:
            if self._is_read_only:
                log.warning("the database takes changes again")
            self._is_read_only = False

    async def _write_until_lost(self) -> None:
        ping_at = trio.current_time() + PING_INTERVAL_SECONDS
        try:
            while self.connected:
                if trio.current_time() >= ping_at:
                    # Pings would hide a stuck holder of the write lock from nodes that wait for it.
                    if not self._kept_turn.locked():
                        await self._ping()
                    ping_at = trio.current_time() + PING_INTERVAL_SECONDS
                elif self._commits:
                    await self._commit_group()
                else:
                    self._writer_wakeup = trio.Event()
                    with trio.move_on_at(ping_at):
                        await self._writer_wakeup.wait()
        except DriverError as error:
            self._lose(error)

    async def _reconnect(self) -> None:
        last_cause = None
        while not self.connected:
            try:
                await self._connect()
            except (DriverError, SetupError) as error:
                if str(error) != last_cause:
                    last_cause = str(error)
                    log.warning("the database is not back yet", extra=fields(cause=error))
                await trio.sleep(RECONNECT_INTERVAL_SECONDS)
        log.warning("the database is back")

    async def run(self, running: trio.CancelScope, task_status: trio.TaskStatus[None]) -> None:
        """Connect and migrate, then commit and reconnect as needed until `running` is cancelled."""
        try:
            await self._connect()
        except DriverError as error:
            raise SetupError(f"Cannot open the database: {error}.") from None
        task_status.started()
        with running:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._lookups.run)
                while True:
                    try:
                        await self._write_until_lost()
                    finally:
                        await self._disconnect()
                    await self._reconnect()


@asynccontextmanager
async def database_on(driver: Driver) -> AsyncIterator[Database]:
    database = Database(driver)
    async with trio.open_nursery() as nursery:
        # Shielded, so that the last checkpoint can be written while everything else is cancelled.
        running = trio.CancelScope(shield=True)
        try:
            await nursery.start(database.run, running)
            yield database
        finally:
            running.cancel()


@asynccontextmanager
async def open_database(
    url: str | None, sqlite_path: Path, *, shared: bool = False
) -> AsyncIterator[Database]:
    """Open and lock the database. Only cluster nodes, which pass `shared`, can share the lock."""
    async with AsyncExitStack() as stack:
        driver: Driver
        if url is None:
            driver = SqliteDriver(sqlite_path)
        else:
            # Imported late: trio-asyncio patches asyncio, and users of SQLite do not need it.
            from nimbus.storage.drivers.postgres.driver import open_postgres

            driver = await stack.enter_async_context(open_postgres(url, shared=shared))
        yield await stack.enter_async_context(database_on(driver))
