"""The SQLite driver: WAL mode, a full sync on commit, and a file lock against other servers."""

import fcntl
import os
import re
import sqlite3
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

import trio

from nimbus.domain.errors import Problem
from nimbus.storage.drivers.driver import (
    Closing,
    ConnectionLost,
    DatabaseInUse,
    DriverError,
    RolledBack,
    Row,
    Script,
    Statement,
    Transaction,
    closing_script,
)

T = TypeVar("T")

SAFETY_PRAGMAS = ("synchronous = FULL", "foreign_keys = ON")
_BUSY_SECONDS = 2
_WAL_NOT_WRITTEN = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE)
"""After these errors the WAL has no whole commit record. After a failed sync it may have one."""
_PARAMETER = re.compile(r"\$(\d+)")


def open_file(path: Path, mode: str, timeout: int, *, one_thread: bool) -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?mode={mode}"
    return sqlite3.connect(
        uri, timeout=timeout, isolation_level=None, check_same_thread=one_thread, uri=True
    )


@lru_cache(maxsize=256)
def _with_question_marks(sql: str) -> tuple[str, list[int]]:
    """Turn each $n into ?, and list its argument's index. Python 3.12 and 3.13 can warn of $n."""
    return _PARAMETER.sub("?", sql), [int(number) - 1 for number in _PARAMETER.findall(sql)]


def run_statement(connection: sqlite3.Connection, statement: Statement) -> sqlite3.Cursor:
    sql, order = _with_question_marks(statement.sql)
    return connection.execute(sql, [statement.arguments[place] for place in order])


def _run_script(connection: sqlite3.Connection, script: Script) -> None:
    with suppress(StopIteration):
        statement = next(script)
        while True:
            statement = script.send(run_statement(connection, statement).fetchall())


def _attempt(connection: sqlite3.Connection, transaction: Transaction) -> Problem | None:
    for statement in transaction:
        if statement.script is not None:
            _run_script(connection, statement.script())
            continue
        try:
            changed = run_statement(connection, statement).rowcount
        except sqlite3.IntegrityError as error:
            duplicate = error.sqlite_errorcode == sqlite3.SQLITE_CONSTRAINT_UNIQUE
            if not duplicate and error.sqlite_errorcode != sqlite3.SQLITE_CONSTRAINT_FOREIGNKEY:
                raise
            return statement.refusal(duplicate=duplicate)
        if statement.if_no_row and not changed:
            return statement.if_no_row()
    return None


def _all_or_nothing(connection: sqlite3.Connection, transaction: Transaction) -> Problem | None:
    to_run = [it for it in transaction if it.script or it.held_back is None]
    if len(to_run) == 1 and to_run[0].script is None:
        return _attempt(connection, to_run)  # a statement that is refused has changed nothing
    connection.execute("SAVEPOINT one")
    refusal = _attempt(connection, to_run)
    if refusal is not None:
        connection.execute("ROLLBACK TO one")
    connection.execute("RELEASE one")
    return refusal


class SqliteDriver:
    batches_lookups = True  # a hop to a thread costs ten times as much as reading one row

    def __init__(self, path: Path) -> None:
        self._path = path.absolute()
        self._lock: int | None = None
        self._inode: int | None = None
        self._writer: sqlite3.Connection | None = None
        self._idle_readers: list[sqlite3.Connection] = []

    async def _in_thread(self, work: Callable[[], T]) -> T:
        try:
            return await trio.to_thread.run_sync(work)
        except (sqlite3.Error, OSError) as error:
            raise DriverError(f"{self._path}: {error}") from None

    def _open(self) -> sqlite3.Connection:
        return open_file(self._path, "rw", _BUSY_SECONDS, one_thread=False)

    def _connect(self) -> None:
        self._lock = os.open(f"{self._path}.lock", os.O_RDWR | os.O_CREAT, 0o600)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DatabaseInUse from None
        # Only at start-up: an empty file in place of one that vanished would hide the loss.
        if self._inode is None and not self._path.exists():
            self._path.touch(0o600)
        self._writer = self._open()
        self._inode = self._path.stat().st_ino
        for pragma in ("journal_mode = WAL", *SAFETY_PRAGMAS):
            self._writer.execute(f"PRAGMA {pragma}")

    async def connect(self, on_lost: Callable[[], None]) -> None:
        await self._in_thread(self._connect)

    def _disconnect(self) -> None:
        connections, self._idle_readers = self._idle_readers, []
        if self._writer is not None:
            connections.append(self._writer)
            self._writer = None
        for connection in connections:
            with suppress(sqlite3.Error):
                connection.close()
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    async def disconnect(self) -> None:
        await self._in_thread(self._disconnect)

    def _check_file(self) -> None:
        """Raise if the file was moved or deleted. SQLite would write on, and report success."""
        with suppress(OSError):
            if self._path.stat().st_ino == self._inode:
                return
        raise ConnectionLost(f"{self._path} was moved or deleted")

    async def ping(self) -> None:
        await self._in_thread(self._check_file)

    def _read(self, queries: Sequence[Statement]) -> list[Sequence[Row]]:
        pool = self._idle_readers  # a reconnection drops this list and all its connections
        try:
            connection = pool.pop()
        except IndexError:
            connection = self._open()
        try:
            if len(queries) > 1:
                connection.execute("BEGIN")
            results: list[Sequence[Row]] = [
                run_statement(connection, query).fetchall() for query in queries
            ]
            connection.rollback()
        except BaseException:
            connection.close()
            raise
        pool.append(connection)
        return results

    async def read(self, queries: Sequence[Statement]) -> list[Sequence[Row]]:
        return await self._in_thread(lambda: self._read(queries))

    def _write(
        self, transactions: Sequence[Transaction], closing: Closing | None
    ) -> list[Problem | None]:
        connection = self._writer
        assert connection is not None
        self._check_file()
        refusals, is_committing = [], False
        try:
            connection.execute("BEGIN IMMEDIATE")
            for transaction in transactions:
                refusals.append(_all_or_nothing(connection, transaction))
            _run_script(connection, closing_script(closing, transactions, refusals))
            is_committing = True
            connection.execute("COMMIT")
        except sqlite3.OperationalError as error:
            if is_committing and error.sqlite_errorcode not in _WAL_NOT_WRITTEN:
                raise
            raise RolledBack(f"{self._path}: {error}") from None
        finally:
            connection.rollback()
        return refusals

    async def write(
        self, transactions: Sequence[Transaction], closing: Closing | None = None
    ) -> list[Problem | None]:
        return await self._in_thread(lambda: self._write(transactions, closing))
