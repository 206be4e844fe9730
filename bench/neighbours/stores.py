"""Plain SQL on either database, to seed in seconds what would take the API an hour."""

import sqlite3
from abc import ABC, abstractmethod
from contextlib import closing
from pathlib import Path

from tests.support.postgres import Postgres


def id_of_copy(original: str, number: str = "n") -> str:
    """The SQL for the id of a row's nth copy."""
    return f"'{original[:-8]}' || (10000000 + {number})"


class Store(ABC):
    new_digest: str  # SQL for 32 bytes that differ in each copy

    @abstractmethod
    def sql(self, statement: str) -> list[str]:
        """Run a statement, and return the first column."""

    @abstractmethod
    def columns(self, table: str) -> list[str]:
        """The names of the table's columns, or none if there is no such table."""

    @abstractmethod
    def finish_seeding(self) -> None:
        """Leave the database as if it had had these rows for a long time."""

    def copy(self, table: str, where: str, count: int, /, **changed: str) -> None:
        """Copy a row, with some columns given as SQL in which `n` is the number of the copy."""
        columns = self.columns(table)
        self.sql(
            "WITH RECURSIVE numbers (n) AS"
            f" (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < {count}),"
            f" original AS MATERIALIZED (SELECT * FROM {table} WHERE {where})"
            f" INSERT INTO {table} ({', '.join(columns)})"
            f" SELECT {', '.join(changed.get(name, name) for name in columns)}"
            " FROM original CROSS JOIN numbers"
        )

    def copy_by_id(self, table: str, original: str, count: int, /, **changed: str) -> None:
        self.copy(table, f"id = '{original}'", count, id=id_of_copy(original), **changed)


class SqliteStore(Store):
    new_digest = "randomblob(32)"

    def __init__(self, data_dir: Path) -> None:
        self._file = data_dir / "nimbus.sqlite3"

    def sql(self, statement: str) -> list[str]:
        with closing(sqlite3.connect(self._file, isolation_level=None)) as connection:
            connection.execute("PRAGMA cache_size = -500000")
            return [str(row[0]) for row in connection.execute(statement)]

    def columns(self, table: str) -> list[str]:
        return self.sql(f"SELECT name FROM pragma_table_info('{table}')")

    def finish_seeding(self) -> None:
        self.sql("PRAGMA wal_checkpoint(TRUNCATE)")


class PostgresStore(Store):
    new_digest = "sha256(convert_to(id || n, 'UTF8'))"

    def __init__(self, postgres: Postgres, url: str) -> None:
        self._postgres, self._url = postgres, url

    def sql(self, statement: str) -> list[str]:
        return self._postgres.sql(self._url, statement).splitlines()

    def columns(self, table: str) -> list[str]:
        return self.sql(
            f"SELECT column_name FROM information_schema.columns WHERE table_name = '{table}'"
            " AND table_schema = current_schema()"
        )

    def finish_seeding(self) -> None:
        self.sql("VACUUM ANALYZE")
        self.sql("CHECKPOINT")
