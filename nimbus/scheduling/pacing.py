"""Divides long work into turns that are measured by the time they take, not by their items.

Items differ in cost by a factor of a thousand, so no count of them suits every tenant. Work that
has used up its turn waits at one turnstile with all other long work. The event loop runs at most
one such turn on each pass, however many tasks have long work, and their lanes take turns. Work that
is known only by a client's address has a second turnstile, since a flood can have thousands.
"""

import math
import sys
from collections.abc import Awaitable, Callable, Hashable, Iterable, Iterator
from time import perf_counter
from typing import Any, NamedTuple, TypeVar

from trio.lowlevel import RunVar, checkpoint

from nimbus.scheduling.fairness import Turnstile

T = TypeVar("T")

TURN_SECONDS = 0.0005
PASSES_BETWEEN_TURNS = 6


class _Turns:
    """Leaves a few passes between two turns, unless other work has meanwhile taken as long as one.

    A write, or a verdict in a cluster, takes dozens of short passes, and would meet a turn in each.
    """

    def __init__(self) -> None:
        self._turnstile = Turnstile(waiting_per_lane=sys.maxsize)
        self._began_at = -math.inf

    def take(self, lane: Hashable) -> Awaitable[None]:
        return self._turnstile.pass_through(lane, self._rest)

    async def _rest(self) -> None:
        for _ in range(PASSES_BETWEEN_TURNS):
            if not TURN_SECONDS / 2 < perf_counter() - self._began_at < 2 * TURN_SECONDS:
                break
            await checkpoint()
        self._began_at = perf_counter()


_TURNS = RunVar[tuple[_Turns, _Turns]]("turns of long work")


class Stranger(NamedTuple):
    """The lane of a client whose workspace is not known."""

    address: Hashable


def _turns_for(lane: Hashable) -> _Turns:
    try:
        turns = _TURNS.get()
    except LookupError:
        _TURNS.set(turns := (_Turns(), _Turns()))
    return turns[type(lane) is Stranger]


class Pacer:
    """Paces one piece of work. Work that fits in one turn never yields, so it cannot be cancelled.

    The lane is whose work it is, usually a workspace's id.
    """

    __slots__ = ("_ends_at", "_lane")

    def __init__(self, lane: Hashable) -> None:
        self._lane = lane
        self._ends_at = perf_counter() + TURN_SECONDS

    @property
    def is_due(self) -> bool:
        return perf_counter() >= self._ends_at

    async def pace(self) -> None:
        """Let others run if this turn is used up. Call it between small steps of the work."""
        if self.is_due:
            await checkpoint()
            await _turns_for(self._lane).take(self._lane)
            self._ends_at = perf_counter() + TURN_SECONDS

    async def each(self, items: Iterable[T], step: Callable[[T], object]) -> None:
        """Do a step for each item. Nothing may change `items` meanwhile."""
        for item in items:
            step(item)
            if perf_counter() >= self._ends_at:
                await self.pace()

    async def run(self, steps: Iterable[object]) -> None:
        """Drive a generator that does a little work for each item."""
        await self.each(steps, id)


def emptying(tables: list[dict[Any, Any]]) -> Iterator[None]:
    """Free dicts, nested ones too, in steps. Dropping 100,000 records at once would take long."""
    while tables:
        table = tables.pop()
        while table:
            if type(value := table.popitem()[1]) is dict:
                tables.append(value)
            del value
            yield
