"""A fair queue that is bounded by how long a newcomer would wait, and not by its length."""

import sys
from collections.abc import Hashable

import trio

from nimbus.domain.errors import overloaded
from nimbus.scheduling.fairness import FairGate

_NEWEST_WEIGHT = 0.05


class TimedGate(FairGate):
    """Raises a 503 at once if, at the pace of the recent turns, the wait would be too long.

    That is an estimate, so a caller that needs a firm bound adds a deadline.
    """

    def __init__(
        self, slots: int, *, slots_per_lane: int, longest_wait_seconds: float, turn_seconds: float
    ) -> None:
        """`turn_seconds` is the time between turns that is assumed until it has been measured."""
        super().__init__(
            slots,
            waiting_per_lane=sys.maxsize,
            most_lanes=sys.maxsize,
            slots_per_lane=slots_per_lane,
        )
        self._longest_wait_seconds = longest_wait_seconds
        self._turn_seconds = turn_seconds
        self._last_turn_at = 0.0
        self._waiting = 0

    @property
    def lanes_waiting(self) -> int:
        return len(self._ready)

    async def acquire(self, name: Hashable) -> None:
        lane = self._lanes.get(name)
        rounds = 1 + (len(lane.waiting) if lane else 0)
        turns_ahead = min(self._waiting, rounds * (self.lanes_waiting + 1) - 1)
        if turns_ahead * self._turn_seconds > self._longest_wait_seconds:
            raise overloaded()
        if not self._waiting:
            self._last_turn_at = trio.current_time()
        self._waiting += 1
        try:
            await super().acquire(name)
        finally:
            self._waiting -= 1

    def release(self, name: Hashable) -> None:
        if self._waiting:  # or the time since the last turn would include idleness
            now = trio.current_time()
            self._turn_seconds += _NEWEST_WEIGHT * (now - self._last_turn_at - self._turn_seconds)
            self._last_turn_at = now
        super().release(name)
