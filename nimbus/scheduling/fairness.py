"""Fair queues, which share a few slots round-robin between tenants."""

from collections import deque
from collections.abc import Awaitable, Callable, Hashable

import trio
from trio.lowlevel import (
    Abort,
    RunVar,
    Task,
    add_instrument,
    checkpoint,
    checkpoint_if_cancelled,
    current_task,
    reschedule,
    wait_task_rescheduled,
)

from nimbus.domain.errors import overloaded


class _Lane:
    __slots__ = ("name", "slots_held", "waiting")

    def __init__(self, name: Hashable) -> None:
        self.name = name
        self.waiting: deque[Task] = deque()
        self.slots_held = 0


class FairGate:
    """Hands out slots round-robin between lanes, `slots_per_lane` at a time to each.

    However much a busy lane has queued, another lane waits for at most one of its turns.
    """

    def __init__(
        self, slots: int, *, waiting_per_lane: int, most_lanes: int, slots_per_lane: int = 1
    ) -> None:
        self._slots_per_lane = slots_per_lane
        self._free_slots = slots
        self._waiting_per_lane = waiting_per_lane
        self._most_lanes = most_lanes
        self._lanes: dict[Hashable, _Lane] = {}
        # An ordered set of the lanes that may have a slot. It is empty whenever a slot is free.
        self._ready: dict[_Lane, None] = {}

    def turn(self, name: Hashable) -> "_Turn":
        """Wait for a slot, or raise a 503 if the lane is full. Cancelling gives up the place.

        A free slot is taken without yielding to other tasks, but never by a cancelled task.
        """
        return _Turn(self, name)

    async def acquire(self, name: Hashable) -> None:
        await checkpoint_if_cancelled()
        lane = self._lanes.get(name)
        if lane is None:
            if len(self._lanes) >= self._most_lanes:
                raise overloaded()
            lane = self._lanes[name] = _Lane(name)
        if self._free_slots and lane.slots_held < self._slots_per_lane:
            lane.slots_held += 1
            self._free_slots -= 1
            return
        if len(lane.waiting) >= self._waiting_per_lane:
            raise overloaded()
        task = current_task()

        def give_up(_: object) -> Abort:
            lane.waiting.remove(task)
            self._file(lane)
            return Abort.SUCCEEDED

        lane.waiting.append(task)
        self._file(lane)
        await wait_task_rescheduled(give_up)

    def release(self, name: Hashable) -> None:
        lane = self._lanes[name]
        lane.slots_held -= 1
        self._file(lane)
        if not self._ready:
            self._free_slots += 1
            return
        chosen = next(iter(self._ready))
        del self._ready[chosen]
        chosen.slots_held += 1
        reschedule(chosen.waiting.popleft())
        self._file(chosen)

    def _file(self, lane: _Lane) -> None:
        """List the lane as ready if it can use a slot, and forget it once it is unused."""
        if not lane.waiting:
            self._ready.pop(lane, None)
            if not lane.slots_held:
                del self._lanes[lane.name]
        elif lane.slots_held < self._slots_per_lane:
            self._ready.setdefault(lane)


class _Turn:
    __slots__ = ("_gate", "_name")

    def __init__(self, gate: FairGate, name: Hashable) -> None:
        self._gate = gate
        self._name = name

    async def __aenter__(self) -> None:
        await self._gate.acquire(self._name)

    async def __aexit__(self, *_: object) -> None:
        self._gate.release(self._name)


class _PassCounter(trio.abc.Instrument):
    """Counts the passes of the event loop, each of which begins with one poll for I/O."""

    count = 0

    def after_io_wait(self, timeout: float) -> None:
        self.count += 1


_PASS_COUNTER = RunVar[_PassCounter]("pass counter")


def current_pass() -> int:
    try:
        return _PASS_COUNTER.get().count
    except LookupError:
        _PASS_COUNTER.set(counter := _PassCounter())
        add_instrument(counter)
        return counter.count


class Turnstile:
    """Lets one task through on each pass of the event loop, round-robin between lanes.

    Put it before work that costs as much as many verdicts, so that a burst stalls nobody else.
    A lane that is alone here gets no longer turns, since other tenants' verdicts do not come here.
    """

    def __init__(self, waiting_per_lane: int) -> None:
        self._gate = FairGate(1, waiting_per_lane=waiting_per_lane, most_lanes=100_000)
        self._last_used_pass = -1

    async def pass_through(
        self, lane: Hashable, rest: Callable[[], Awaitable[None]] | None = None
    ) -> None:
        """The first task of a pass goes on without yielding, unless others are waiting.

        `rest` is awaited while the turnstile is held, so it keeps all lanes waiting.
        """
        await self._gate.acquire(lane)
        try:
            if self._last_used_pass == current_pass():
                await checkpoint()
            if rest is not None:
                await rest()
            self._last_used_pass = current_pass()
        finally:
            self._gate.release(lane)
