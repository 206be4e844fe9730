"""The PostgreSQL driver: asyncpg through trio-asyncio, with one switch to asyncio for each batch.

The connection that writes also holds the advisory lock. A process that has lost the lock therefore
cannot write, and once it has the lock back, its last commit has either happened or never will.
The nodes of a cluster share that lock, which keeps a single node out, and take turns to write.
A connection that reads is used only once it has seen the writer's lock on its own server.
"""

import asyncio
import logging
import math
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar

import asyncpg
import trio
import trio_asyncio

from nimbus.domain.errors import Problem, SetupError
from nimbus.logs import fields
from nimbus.storage.drivers.driver import (
    Closing,
    ConnectionLost,
    DatabaseInUse,
    DriverError,
    ReadOnly,
    Row,
    Statement,
    Transaction,
)
from nimbus.storage.drivers.postgres.cluster_lock import BEGIN_READING
from nimbus.storage.drivers.postgres.commits import commit_group
from nimbus.storage.drivers.postgres.primary import Timeline, open_primary
from nimbus.storage.drivers.postgres.sessions import (
    Session,
    SharedBackends,
    Standby,
    describe_error,
    fetch_row,
    open_session,
    refuse_pooler,
    settings_sql,
    state_of,
)
from nimbus.storage.drivers.postgres.url import PostgresUrl, read_url

log = logging.getLogger(__name__)

T = TypeVar("T")

_LOCK_ID = int.from_bytes(b"nimbus")
_LOCK_WAIT = "1s"  # enough for the backend of a process that was just killed to notice
_PING_SECONDS = 3
_CALL_SECONDS = 15
_SLOW_COMMIT_SECONDS = 0.5
_ROWS_PER_TURN = 1000
_SESSION_SETTINGS = settings_sql(
    {
        # Shorter than our own timeout, so a slow statement costs neither connection nor lock.
        "statement_timeout": "10s",
        # Compiling a statement can take 100 ms, for which a write would hold up all the others.
        "jit": "off",
        # These free the lock of a vanished machine, well after a live one would have noticed.
        "tcp_keepalives_idle": "20",
        "tcp_keepalives_interval": "5",
        "tcp_keepalives_count": "3",
    }
)
_SEES_THE_LOCK = (
    "SELECT true FROM pg_locks WHERE locktype = 'advisory' AND granted"
    " AND pg_postmaster_start_time() = $1 AND pid = $2"
)
_END_OLD_BACKENDS = (
    "SELECT count(pg_terminate_backend(pid)) FROM pg_stat_activity"
    " WHERE application_name = $1 AND pid <> pg_backend_pid()"
)
_MOVED = "PostgreSQL: the host no longer leads to the server on which Nimbus holds its lock"


class _CommitUnderWay(NamedTuple):
    began: float
    ping_seconds: float
    limit: trio.CancelScope


async def _as_tuples(records: list[asyncpg.Record]) -> list[Row]:
    """Convert and free a long result in pieces, since this runs on the event loop."""
    rows: list[Row] = []
    records.reverse()
    while records:
        if rows:
            await asyncio.sleep(0)
        rows += map(tuple, reversed(records[-_ROWS_PER_TURN:]))
        del records[-_ROWS_PER_TURN:]
    return rows


class PostgresDriver:
    batches_lookups = False  # each query would wait for the round trips of those before it

    def __init__(self, url: PostgresUrl, loop: Any, *, shared: bool) -> None:
        self._shared = shared
        self._url = url
        self._loop = loop
        self._name = f"nimbus-{secrets.token_hex(8)}"
        self._writer: Session | None = None
        self._idle_readers: list[asyncpg.Connection] = []
        self._on_termination: Callable[[Any], None] = lambda _: None
        self._calls: set[trio.CancelScope] = set()
        self._commit: _CommitUnderWay | None = None
        self._timelines: set[Timeline] = set()
        self._has_connected = False
        self._finished_reads = 0

    async def _in_asyncio(
        self, work: Callable[[], Awaitable[T]], failure: type[DriverError], limit: trio.CancelScope
    ) -> T:
        """Run `work` within `limit`. Shield that, unless cancelling also drops the connection."""
        began = trio.current_time()
        self._calls.add(limit)
        with limit:
            try:
                result: T = await trio_asyncio.aio_as_trio(work, loop=self._loop)()
            except (DriverError, SetupError):
                raise
            except (Exception, asyncio.CancelledError) as error:
                raise failure(describe_error(error)) from None
            finally:
                self._calls.remove(limit)
            return result
        raise failure(f"PostgreSQL gave no answer in {trio.current_time() - began:.0f} s")

    async def connect(self, on_lost: Callable[[], None]) -> None:
        async def open_writer() -> Session:
            self._writer = await open_primary(self._url, self._name, self._timelines)
            if self._has_connected:
                # After a network fault, our old backends may hold the lock and connection slots.
                async with asyncio.timeout(_CALL_SECONDS):
                    await fetch_row(self._writer.connection, _END_OLD_BACKENDS, self._name)
            await refuse_pooler(self._url, self._writer)
            return self._writer

        async def take_lock(writer: asyncpg.Connection) -> None:
            await writer.execute(_SESSION_SETTINGS)
            take = "pg_advisory_lock_shared" if self._shared else "pg_advisory_lock"
            try:
                await writer.execute(
                    f"SET LOCAL lock_timeout = '{_LOCK_WAIT}'; SELECT {take}({_LOCK_ID})"
                )
            except asyncpg.LockNotAvailableError:
                raise DatabaseInUse from None
            self._on_termination = lambda _: on_lost()
            writer.add_termination_listener(self._on_termination)

        # `open_writer` has a timeout for each step, since testing a distant pooler takes long.
        session = await self._in_asyncio(open_writer, ConnectionLost, trio.CancelScope())
        limit = trio.move_on_after(_CALL_SECONDS)
        await self._in_asyncio(partial(take_lock, session.connection), ConnectionLost, limit)
        if not self._timelines and not self._has_connected:
            log.warning("PostgreSQL withholds its timeline, so a former primary would go unnoticed")
        self._has_connected = True

    async def disconnect(self) -> None:
        async def close() -> None:
            connections, self._idle_readers = self._idle_readers, []
            if self._writer is not None:
                self._writer.connection.remove_termination_listener(self._on_termination)
                connections.append(self._writer.connection)
                self._writer = None
            for connection in connections:
                connection.terminate()

        for limit in self._calls:  # or reads would keep waiting for the server that we are leaving
            limit.cancel()
        await self._in_asyncio(close, DriverError, trio.move_on_after(_CALL_SECONDS, shield=True))

    async def _should_leave_read_only_server(self) -> bool:
        """True if other nodes may be writing to another host, or the one host has a new primary."""
        if len(self._url.hosts) > 1:
            return True
        with suppress(DriverError, TimeoutError):
            async with asyncio.timeout(_PING_SECONDS / 2):
                session = await open_primary(self._url, "nimbus-check", self._timelines)
            session.connection.terminate()
            return True
        return False

    async def ping(self) -> None:
        async def check() -> None:
            assert self._writer is not None
            state = await state_of(self._writer.connection)
            if state.backend != self._writer.state.backend:  # the pooler's mode was changed
                raise ConnectionLost(str(SharedBackends()))
            if state.is_read_only:
                leaving = await self._should_leave_read_only_server()
                failure = ConnectionLost if leaving else ReadOnly
                raise failure("PostgreSQL: the server has turned read-only")

        await self._in_asyncio(
            check, ConnectionLost, trio.move_on_after(_PING_SECONDS, shield=True)
        )

    async def _open_reader(self) -> asyncpg.Connection:
        if (writer := self._writer) is None:
            raise DriverError("PostgreSQL: the connection was closed")
        try:
            reader, _, state = await open_session(self._url, writer.host, self._name)
        except Standby:
            raise ConnectionLost(_MOVED) from None
        except SetupError as error:
            raise DriverError(str(error)) from None
        try:
            if state.backend == writer.state.backend:
                raise ConnectionLost(str(SharedBackends()))
            await reader.execute(_SESSION_SETTINGS)
            if not await reader.fetchval(_SEES_THE_LOCK, *writer.state.backend):
                raise ConnectionLost(_MOVED)
        except BaseException:
            reader.terminate()
            raise
        return reader

    async def _fetch(self, queries: Sequence[Statement]) -> list[Sequence[Row]]:
        pool = self._idle_readers
        while pool and pool[-1].is_closed():
            pool.pop()
        connection = pool.pop() if pool else await self._open_reader()
        results: list[Sequence[Row]] = []
        try:
            if len(queries) > 1:
                await connection.execute(BEGIN_READING)
            for query in queries:
                rows = await connection.fetch(query.sql, *query.arguments)
                results.append(await _as_tuples(rows))
            if len(queries) > 1:
                await connection.execute("COMMIT")
        except BaseException:
            connection.terminate()
            raise
        self._finished_reads += 1
        if pool is self._idle_readers:
            pool.append(connection)
        else:
            connection.terminate()
        return results

    async def read(self, queries: Sequence[Statement]) -> list[Sequence[Row]]:
        limit = trio.move_on_after(_CALL_SECONDS, shield=True)
        return await self._in_asyncio(partial(self._fetch, queries), DriverError, limit)

    async def write(
        self, transactions: Sequence[Transaction], closing: Closing | None = None
    ) -> list[Problem | None]:
        untimed = any(transaction[0].untimed for transaction in transactions if transaction)

        async def commit() -> list[Problem | None]:
            assert self._writer is not None
            writer = self._writer.connection
            try:
                return await commit_group(
                    writer, transactions, closing, shared=self._shared, untimed=untimed
                )
            except asyncio.CancelledError:
                if untimed:  # or the server would go on with the statement, and keep the lock
                    with suppress(Exception):
                        await writer.close(timeout=_PING_SECONDS)
                raise

        limit = trio.move_on_after(math.inf if untimed else _CALL_SECONDS, shield=not untimed)
        ping_seconds = _CALL_SECONDS if untimed else _PING_SECONDS
        self._commit = _CommitUnderWay(trio.current_time(), ping_seconds, limit)
        try:
            return await self._in_asyncio(commit, ConnectionLost, limit)
        finally:
            self._commit = None

    async def watch_commits(self, watching: trio.CancelScope) -> None:
        """During a slow commit, ping a reader instead of the busy writer. Give up if that fails."""

        async def ping_reader() -> None:
            with suppress(asyncpg.PostgresError):  # "too many connections" is an answer too
                await self._fetch([Statement("SELECT 1")])

        with watching:
            while True:
                await trio.sleep(_SLOW_COMMIT_SECONDS)
                commit = self._commit
                if commit and trio.current_time() > commit.began + _SLOW_COMMIT_SECONDS:
                    finished_before = self._finished_reads
                    try:
                        limit = trio.move_on_after(commit.ping_seconds)
                        await self._in_asyncio(ping_reader, DriverError, limit)
                    except DriverError:
                        # In a small pool, the ping may have queued behind a read that got through.
                        if self._finished_reads == finished_before:
                            commit.limit.cancel()


def _log_background_error(_: object, context: dict[str, Any]) -> None:
    """Log the error. trio-asyncio would raise it, and end the process over a lost connection."""
    error = context.get("exception")
    cause = describe_error(error) if error else None
    log.warning("an asyncio task failed in the background", extra=fields(cause=cause))


@asynccontextmanager
async def open_postgres(url: str, *, shared: bool) -> AsyncIterator[PostgresDriver]:
    target = read_url(url)
    async with trio_asyncio.open_loop() as loop, trio.open_nursery() as nursery:
        loop.set_exception_handler(_log_background_error)
        driver = PostgresDriver(target, loop, shared=shared)
        watching = trio.CancelScope(shield=True)  # it must still watch the last checkpoint
        nursery.start_soon(driver.watch_commits, watching)
        try:
            yield driver
        finally:
            watching.cancel()
