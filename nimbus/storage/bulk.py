"""Splits work on many rows into statements of a few fixed sizes, which drivers keep prepared."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache

from nimbus.storage.drivers.driver import Row, Statement, placeholders

_SIZES = (48, 8, 1)  # an old SQLite takes at most 999 arguments


@cache
def _with_values(sql: str, rows: int, columns: int) -> str:
    firsts = range(1, rows * columns + 1, columns)
    return sql.format(", ".join(f"({placeholders(columns, first)})" for first in firsts))


def for_rows(sql: str, rows: Sequence[Row], sizes: Sequence[int] = _SIZES) -> Iterator[Statement]:
    """Yield statements that cover all the rows. `sql` has {} where the list after VALUES goes."""
    start = 0
    for size in sizes:
        while start + size <= len(rows):
            arguments = [value for row in rows[start : start + size] for value in row]
            yield Statement(_with_values(sql, size, len(rows[0])), arguments)
            start += size


def rows_after(query: Statement, column: str, after: str, most: int) -> Statement:
    """Select the next rows of a query that ends in its condition, by a column with an index."""
    following = f"{column} > ${len(query.arguments) + 1} ORDER BY {column} LIMIT {most}"
    return Statement(f"{query.sql} AND {following}", (*query.arguments, after))


def for_each_of(sql: str, values: Iterable[object], *first: object) -> Iterator[Statement]:
    """Yield statements that cover all the values. `sql` has IN ({}), and `first` are $1 onwards."""
    listed = list(values)
    for start in range(0, len(listed), _SIZES[0]):
        some = listed[start : start + _SIZES[0]]
        size = min(size for size in _SIZES if size >= len(some))
        some += some[-1:] * (size - len(some))
        yield Statement(sql.format(placeholders(size, len(first) + 1)), (*first, *some))
