"""Counts each client's refusals, and delays the responses to a flood so that it costs little."""

import random
from collections.abc import Hashable

import trio

from nimbus.scheduling.trickle import Trickle

FREE_REFUSALS_PER_SECOND = 100
LONGEST_HOLD_SECONDS = 0.9


class RefusalCounts:
    def __init__(self) -> None:
        self._second = 0
        self._counts: dict[Hashable, int] = {}
        self._previous: dict[Hashable, int] = {}

    def is_repeated(self, client: Hashable) -> bool:
        """Count a refusal, and tell whether this second or the last has had too many."""
        second = int(trio.current_time())
        if second != self._second:
            self._previous = self._counts if second == self._second + 1 else {}
            self._second, self._counts = second, {}
        count = self._counts[client] = self._counts.get(client, 0) + 1
        return max(count, self._previous.get(client, 0)) > FREE_REFUSALS_PER_SECOND


async def delay_refusal(trickle: Trickle) -> None:
    # The delay is random, or a flood's connections would all retry at the same moment.
    await trio.sleep(LONGEST_HOLD_SECONDS * random.uniform(0.5, 1))
    await trickle.wait()
