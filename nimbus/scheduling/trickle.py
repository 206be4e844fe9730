"""Spreads a crowd of tasks that woke together over many passes of the event loop."""

from trio.lowlevel import ParkingLot, checkpoint, spawn_system_task


class Trickle:
    """Lets a few tasks go on in each pass, in order. It suits cheap work that may wait its turn."""

    def __init__(self, per_pass: int) -> None:
        self._per_pass = per_pass
        self._waiting = ParkingLot()
        self._is_flowing = False

    async def wait(self) -> None:
        if not self._is_flowing:
            self._is_flowing = True
            spawn_system_task(self._flow)
        await self._waiting.park()

    async def _flow(self) -> None:
        while self._waiting.unpark(count=self._per_pass):
            await checkpoint()
        self._is_flowing = False
