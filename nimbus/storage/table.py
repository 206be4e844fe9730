"""Maps a record type to a table whose columns have the names of its fields."""

from collections.abc import Callable, Iterable, Mapping
from typing import Generic, NamedTuple, TypeVar

import msgspec

from nimbus.domain.errors import Problem
from nimbus.storage.drivers.driver import Row, Statement, changed_meanwhile, placeholders

R = TypeVar("R", bound=msgspec.Struct)


class Window(NamedTuple):
    """One page of a list that is ordered by id."""

    after: str
    size: int


class Table(Generic[R]):
    def __init__(
        self,
        name: str,
        record: type[R],
        *,
        json_columns: Iterable[str] = (),
        derived_columns: Mapping[str, Callable[[R], str]] | None = None,
        if_duplicate: Callable[[], Problem] | None = None,
        visible_if: str = "",
        read_as: Mapping[str, str] = {},
        inserted_as: Mapping[str, str] = {},
    ) -> None:
        """The last three are SQL: which rows count, and the values that some columns have instead.

        They let a table be read as if its pending bulk changes were done.
        """
        self._name = name
        self._record = record
        self._json_columns = tuple(json_columns)
        self._derived_columns = derived_columns or {}
        self._if_duplicate = if_duplicate
        self._columns = record.__struct_fields__
        self._if_visible = visible_if and f" AND {visible_if}"
        stored = (*self._columns, *self._derived_columns)
        self.source = name
        """What to put after FROM to read the table as `select` does."""
        if visible_if or read_as:
            shown = {column: column for column in stored} | dict(read_as)
            listed = ", ".join(f"{sql} AS {column}" for column, sql in shown.items())
            self.source = f"(SELECT {listed} FROM {name} WHERE {visible_if or 'TRUE'}) AS {name}"
        self._select = f"SELECT {', '.join(self._columns)} FROM {self.source} WHERE "
        self._given = [column for column in stored if column not in inserted_as]
        values = ", ".join([placeholders(len(self._given)), *inserted_as.values()])
        self._insert = (
            f"INSERT INTO {name} ({', '.join([*self._given, *inserted_as])}) VALUES ({values})"
        )

    def _values(self, record: R) -> dict[str, object]:
        values = msgspec.structs.asdict(record)
        for column in self._json_columns:
            if values[column] is not None:
                values[column] = msgspec.json.encode(values[column]).decode()
        return values | {name: derive(record) for name, derive in self._derived_columns.items()}

    def parse_row(self, row: Row) -> R:
        values = dict(zip(self._columns, row, strict=True))
        for column in self._json_columns:
            if values[column] is not None:
                values[column] = msgspec.json.decode(values[column])
        # Not strict, because SQLite has integers for booleans.
        return msgspec.convert(values, self._record, strict=False)

    def parse(self, rows: Iterable[Row]) -> list[R]:
        return list(map(self.parse_row, rows))

    def select(self, condition: str, *arguments: object) -> Statement:
        return Statement(self._select + condition, arguments)

    def select_stored(self, condition: str, *arguments: object) -> Statement:
        """Like `select`, but for the rows as they are stored, hidden ones too."""
        columns = ", ".join(self._columns)
        return Statement(f"SELECT {columns} FROM {self._name} WHERE {condition}", arguments)

    def look_up(self, condition: str, *arguments: object) -> Statement:
        """Like `select`, for a condition that names at most one row, by a unique index.

        Validate the arguments first: a lookup that fails also fails the others in its batch.
        """
        return Statement(self._select + condition, arguments, is_lookup=True)

    def select_window(self, window: Window, condition: str, *arguments: object) -> Statement:
        """Select one row more than the window's size, to tell whether another page follows."""
        taken = len(arguments)
        return self.select(
            f"{condition} AND id > ${taken + 1} ORDER BY id LIMIT ${taken + 2}",
            *arguments,
            window.after,
            window.size + 1,
        )

    def insert(self, record: R) -> Statement:
        values = self._values(record)
        given = tuple(map(values.__getitem__, self._given))
        return Statement(self._insert, given, if_duplicate=self._if_duplicate)

    def update(
        self,
        record: R,
        only: Iterable[str] | None = None,
        if_gone: Callable[[], Problem] = changed_meanwhile,
    ) -> Statement:
        """Update by id. This is never an upsert, so that a deleted row cannot come back."""
        values = self._values(record)
        identifier = values.pop("id")
        columns = list(values if only is None else only)
        assignments = ", ".join(f"{name} = ${number}" for number, name in enumerate(columns, 2))
        return Statement(
            f"UPDATE {self._name} SET {assignments} WHERE id = $1{self._if_visible}",
            (identifier, *(values[name] for name in columns)),
            if_gone,
            self._if_duplicate,
        )

    def delete(self, identifier: str) -> Statement:
        return Statement(f"DELETE FROM {self._name} WHERE id = $1", (identifier,))
