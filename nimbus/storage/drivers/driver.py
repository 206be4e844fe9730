"""Statements, errors and the interfaces of the drivers. All SQL has $1-style parameters."""

from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

from nimbus.domain.errors import Problem, SetupError, conflict

Row = Sequence[Any]


class Statement(NamedTuple):
    sql: str
    arguments: Sequence[object] = ()
    # These two make the error with which the statement's whole transaction is rolled back.
    if_no_row: Callable[[], Problem] | None = None
    if_duplicate: Callable[[], Problem] | None = None
    wakes: str | None = None  # the name of the wakeup to set after the commit
    held_back: Any = None  # goes to the group's `Closing`, and `sql` is not run
    script: "Callable[[], Script] | None" = None  # is run instead of `sql`
    untimed: bool = False  # on the first statement, lifts all timeouts from the transaction
    is_lookup: bool = False  # true of a query for one row by a unique index

    def refusal(self, *, duplicate: bool) -> Problem:
        """Return the error for a unique or foreign key constraint that this statement broke."""
        return self.if_duplicate() if duplicate and self.if_duplicate else changed_meanwhile()


Transaction = Sequence[Statement]
Script = Generator[Statement, Sequence[Row], None]
"""A generator that yields statements and is sent the rows of each. It may run on another thread."""
Closing = Callable[[list[Any]], Script]
"""Makes the last script of a group commit from the accepted transactions' `held_back` values."""


def closing_script(
    closing: Closing | None, transactions: Sequence[Transaction], refusals: Sequence[Problem | None]
) -> Script:
    held_back = [
        statement.held_back
        for transaction, refusal in zip(transactions, refusals, strict=True)
        for statement in transaction
        if refusal is None and statement.held_back is not None
    ]
    if held_back:
        assert closing is not None
        yield from closing(held_back)


def placeholders(count: int, first: int = 1) -> str:
    return ", ".join(f"${number}" for number in range(first, first + count))


def changed_meanwhile() -> Problem:
    return conflict("Something that this depends on was just changed. Read it again and retry.")


class DriverError(Exception):
    """The database failed. The message is for the log."""


class ConnectionLost(DriverError):
    """The connection or the lock is gone, so other processes may have changed the database."""


class RolledBack(DriverError):
    """A write failed, and it is certain that no part of it was committed."""


class ReadOnly(DriverError):
    """The database answers, but takes no writes."""


class DatabaseInUse(SetupError):
    def __init__(self) -> None:
        super().__init__(
            "Another Nimbus process is using this database. Stop it first: "
            "two would miss each other's revocations, unless both have a redis_url. "
            "A command can reach it with --url."
        )


class Driver(Protocol):
    """A driver has one writing connection, which holds the lock, and a few reading ones."""

    batches_lookups: bool
    """Whether waiting lookups are better sent together in one `read` than side by side."""

    async def connect(self, on_lost: Callable[[], None]) -> None:
        """Take the lock. Once this returns, no earlier commit is still under way."""

    async def disconnect(self) -> None: ...

    async def ping(self) -> None:
        """Raise ConnectionLost if the lock is gone, or ReadOnly if the database takes no writes."""

    async def read(self, queries: Sequence[Statement]) -> list[Sequence[Row]]:
        """Run the queries on one snapshot of the database on which the lock is held."""

    async def write(
        self, transactions: Sequence[Transaction], closing: Closing | None = None
    ) -> list[Problem | None]:
        """Commit the transactions together and durably. Return the refusal of each, or None."""


class BlockingConnection(Protocol):
    """A connection that is in one transaction throughout, and saves nothing without `commit`."""

    def execute(self, sql: str, *arguments: object) -> Sequence[Row]: ...

    def stream(self, sql: str) -> Iterator[Row]: ...

    def insert(self, table: str, columns: Sequence[str], rows: Sequence[Row]) -> None: ...

    def table_names(self) -> set[str]: ...

    def lock_tables(self, tables: Sequence[str]) -> None:
        """Keep a migration from changing these tables while the snapshot is read."""

    def refuse_orphans(self) -> None:
        """Raise if a row refers to a missing row, since a backup with it could not be restored."""

    def commit(self) -> None: ...
