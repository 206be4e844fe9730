"""The database that all nodes share: one SQLite in memory, with PostgreSQL's feed and turns."""

import sqlite3
from pathlib import Path

import trio

from nimbus.storage.cluster import change_feed
from nimbus.storage.drivers.driver import ConnectionLost, RolledBack
from nimbus.storage.drivers.postgres.cluster_lock import SILENT_SECONDS
from nimbus.storage.drivers.sqlite import SqliteDriver

_TRIES_FOR_A_TURN = 10


class _Engine(SqliteDriver):
    """The product's own way to run statements, on one connection and with no thread."""

    def __init__(self, connection):
        super().__init__(Path("memory"))
        self._writer, self._idle_readers = connection, [connection]

    def _check_file(self):
        pass


class _StringAgg(list):
    def step(self, text, separator):
        self.append(text)
        self.separator = separator

    def finalize(self):
        return self.separator.join(self)


class Backend:
    """The server's end of a writing connection."""

    def __init__(self, on_lost=lambda: None):
        self.on_lost = on_lost
        self.is_open = True
        self.keeps_turn = 0
        self.silent_from = 0

    def check(self):
        if not self.is_open:
            raise ConnectionLost("the connection is closed")

    async def work(self, seconds):
        self.silent_from = trio.current_time() + seconds
        await trio.sleep(seconds)
        self.check()


class DatabaseServer:
    def __init__(self, trace, nursery, on_commit):
        self._trace = trace
        self._nursery = nursery
        self._on_commit = on_commit
        self.sql = sqlite3.connect(":memory:", isolation_level=None)
        self.sql.execute("PRAGMA foreign_keys = ON")
        self.sql.create_aggregate("string_agg", 2, _StringAgg)
        self.sql.create_function("pg_advisory_lock", 1, lambda _: self._keep_turn(1))
        self.sql.create_function("pg_advisory_unlock", 1, lambda _: self._keep_turn(-1))
        self._settings = {"nimbus.cluster": "on"}
        self.sql.create_function("set_config", 3, lambda k, v, _: self._settings.update({k: v}))
        self.sql.create_function("current_setting", 1, self._settings.get)
        self._engine = _Engine(self.sql)
        self.read = self._engine._read
        self.is_down = False
        self._backends = []
        self._holder = None
        self._waiting = {}

    async def install_feed(self, _database):
        self.sql.execute(
            "CREATE TABLE IF NOT EXISTS changes (version INTEGER PRIMARY KEY AUTOINCREMENT,"
            " workspace_id TEXT NOT NULL, subject TEXT NOT NULL)"
        )
        for table, concerned in change_feed.FEEDS.items():
            columns = [row[1] for row in self.sql.execute(f"PRAGMA table_info({table})")]
            differs = " OR ".join(f"OLD.{name} IS NOT NEW.{name}" for name in columns)
            update = f"UPDATE{change_feed._ONLY_COLUMNS.get(table, '')}"
            for event, row, condition in (
                ("INSERT", "NEW", "TRUE"),
                (update, "NEW", differs),
                ("DELETE", "OLD", "TRUE"),
            ):
                self.sql.execute(
                    f"CREATE TRIGGER IF NOT EXISTS feed_{table}_{event[:6]} AFTER {event}"
                    f" ON {table} WHEN ({condition}) AND current_setting('nimbus.cluster') = 'on'"
                    " BEGIN INSERT INTO changes"
                    f" (workspace_id, subject) {concerned.format(row=row)}; END"
                )

    def connect(self, on_lost):
        if self.is_down:
            raise ConnectionLost("the database is down")
        self._backends.append(Backend(on_lost))
        return self._backends[-1]

    def close(self, backend):
        backend.is_open, backend.keeps_turn = False, 0
        if backend in self._waiting:
            self._waiting.pop(backend).set()
        self.leave_turn(backend)

    def go_down(self, *, audibly):
        self.is_down = True
        backends, self._backends = [each for each in self._backends if each.is_open], []
        for backend in backends:
            self.close(backend)
            if audibly:
                backend.on_lost()

    def _keep_turn(self, more):
        self._holder.keeps_turn = max(0, self._holder.keeps_turn + more)

    def _pass_turn_on(self):
        if self._holder is None and self._waiting:
            self._holder = next(iter(self._waiting))
            self._holder.silent_from = trio.current_time()
            self._waiting.pop(self._holder).set()

    async def take_turn(self, backend):
        for _ in range(_TRIES_FOR_A_TURN):
            if self._holder is not backend:
                granted = self._waiting[backend] = trio.Event()
                self._pass_turn_on()
                with trio.move_on_after(1):
                    await granted.wait()
                self._waiting.pop(backend, None)
                backend.check()
            if self._holder is backend:
                return
            if self._holder and trio.current_time() > self._holder.silent_from + SILENT_SECONDS:
                self._trace.note("database", "ends the connection that is silent in its turn")
                self.close(self._holder)
        raise RolledBack("other nodes kept the turn to write")

    def leave_turn(self, backend):
        if self._holder is backend and not backend.keeps_turn:
            self._holder = None
            self._pass_turn_on()

    def commit(self, transactions, closing):
        refusals = self._engine._write(transactions, closing)
        if closing is not None:  # the schema is whole by then
            self._on_commit()
        return refusals

    def commit_after_losing(self, backend, seconds, transactions, closing):
        """The COMMIT was sent, and the connection broke before the server had finished it."""
        orphan = self._holder = Backend()
        self.close(backend)

        async def finish():
            await orphan.work(seconds)
            self.commit(transactions, closing)
            self.close(orphan)

        orphan.silent_from = trio.current_time() + seconds
        self._nursery.start_soon(finish)
