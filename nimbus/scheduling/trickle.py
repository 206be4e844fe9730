"""Spreads a crowd that arrived together over many passes of the event loop."""

from collections import OrderedDict, deque
from collections.abc import Callable, Hashable

import trio
from trio.lowlevel import checkpoint, spawn_system_task

from nimbus.scheduling.fairness import current_pass


class Trickle:
    """Lets a few go on in each pass, round-robin between lanes. It suits cheap work."""

    def __init__(self, per_pass: int) -> None:
        self._per_pass = per_pass
        self._lanes = OrderedDict[Hashable, deque[Callable[[], None]]]()
        self._pass = self._room = -1

    def call(self, callback: Callable[[], None], lane_of: Callable[[], Hashable] = tuple) -> None:
        """Call back now or in a later pass. The lane is worked out only if it has to wait."""
        if not self._lanes:
            if self._pass != (this_pass := current_pass()):
                self._pass, self._room = this_pass, self._per_pass
            if self._room:
                self._room -= 1
                callback()
                return
        lane = lane_of()
        if not self._lanes:
            spawn_system_task(self._flow)
        self._lanes.setdefault(lane, deque()).append(callback)

    async def wait(self) -> None:
        self.call((turn := trio.Event()).set)
        await turn.wait()

    async def _flow(self) -> None:
        while True:
            self._pass, self._room = current_pass(), 0
            for _ in range(self._per_pass):
                lane, waiting = self._lanes.popitem(last=False)
                waiting.popleft()()
                if waiting:
                    self._lanes[lane] = waiting
                elif not self._lanes:
                    return
            await checkpoint()
