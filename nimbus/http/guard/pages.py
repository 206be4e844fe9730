"""Builds a page of any list: read in pieces, viewed in turns, and ended by its encoded size."""

from collections.abc import Awaitable, Callable, Hashable, Sequence
from typing import Any, Protocol, TypeVar

from msgspec import Raw

from nimbus.domain.lru_cache import LruCache
from nimbus.flows.service.service import Service
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.turns import pacer_of
from nimbus.http.wire import formats
from nimbus.http.wire.paging import Page, PageQuery
from nimbus.storage.table import Window

LARGEST_PAGE = 1024 * 1024
_BYTES_PER_READ = 256 * 1024
_MOST_ROWS_PER_READ, _ROWS_OF_A_FIRST_READ = 64, 16


class _HasId(Protocol):
    @property
    def id(self) -> str: ...


R = TypeVar("R")
S = TypeVar("S", bound=_HasId)
T = TypeVar("T", bound=_HasId)


def _rows_per_read(_: Service) -> LruCache[Hashable, int]:
    """For each list, as many as suited the items that were last read from it."""
    return LruCache(10_000)


async def read_page(
    exchange: Exchange,
    query: PageQuery,
    read: Callable[[Window], Awaitable[Sequence[R]]],
    view: Callable[[R], T],
    is_shown: Callable[[T], bool] = lambda _: True,
) -> Page[T]:
    """`read` returns the window's records, and one more if there is one.

    Only the console gets views in `results`. The API gets them encoded, since a megabyte of views
    can hold so many objects that the garbage collector would stall every tenant.
    """
    rows_per_read, pacer = exchange.service.part(_rows_per_read), pacer_of(exchange)
    name = (exchange.caller.lane, exchange.route_path)
    encode = formats.encoder_for(exchange.headers.get(b"accept"))
    results: list[Any] = []
    cursor, items_left, bytes_left = query.cursor, query.page_size, LARGEST_PAGE
    while True:
        wanted = min(items_left + 1, rows_per_read.get(name) or _ROWS_OF_A_FIRST_READ)
        records, largest = await read(Window(cursor, wanted - 1)), 0
        for record in records:
            if pacer.is_due:
                await pacer.pace()
            if not items_left:
                return Page(results, cursor)
            size = len(encoded := encode(item := view(record)))
            if size > largest:
                largest, fitting = size, _BYTES_PER_READ // size
                rows_per_read.put(name, min(fitting + 1, _MOST_ROWS_PER_READ))
            if size > bytes_left and results:
                return Page(results, cursor)
            if is_shown(item):
                results.append(item if exchange.on_page else Raw(encoded))
            cursor, items_left, bytes_left = item.id, items_left - 1, bytes_left - size
        if len(records) < wanted:
            return Page(results, None)


async def page_of(
    exchange: Exchange, query: PageQuery, records: Sequence[S], view: Callable[[S], T]
) -> Page[T]:
    """Like `read_page`, for a short list that is in memory, in the order of its ids."""

    async def read(window: Window) -> list[S]:
        return [each for each in records if each.id > window.after][: window.size + 1]

    return await read_page(exchange, query, read, view)
