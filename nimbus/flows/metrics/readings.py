"""Taking readings of this process's metrics, and collecting those of the other workers."""

import time

import msgspec
import trio

from nimbus.domain.metrics import Metrics
from nimbus.flows.metrics.loop_watch import LoopWatch
from nimbus.flows.metrics.worker_exchange import WorkerExchange
from nimbus.flows.service.service import Service
from nimbus.log_queue import dropped_log_lines

_PUBLISH_SECONDS = 2
_STALE_SECONDS = 10


class Reading(msgspec.Struct):
    taken_at: float
    """A time on the machine's monotonic clock, which all workers share."""
    metrics: Metrics
    database_up: bool
    ready: bool
    actors: int
    mailbox_calls: int
    deepest_mailbox: int
    cpu_seconds: float
    dropped_log_lines: int
    longest_hold_seconds: float


class Readings:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._exchange: WorkerExchange | None = None

    def _take(self) -> Reading:
        service = self._service
        depths = service.workspaces.mailbox_depths()
        return Reading(
            time.monotonic(),
            service.database.metrics,
            service.database.connected,
            service.database.is_ready and service.workspaces.is_ready,
            len(depths),
            sum(depths),
            max(depths, default=0),
            time.process_time(),
            dropped_log_lines(),
            service.part(LoopWatch).longest_hold_seconds(),
        )

    async def publish_periodically(self, exchange: WorkerExchange) -> None:
        self._exchange = exchange
        while True:
            exchange.post(msgspec.msgpack.encode(self._take()))
            await trio.sleep(_PUBLISH_SECONDS)

    def by_worker(self) -> dict[int, Reading | None]:
        """Return each worker's reading, or None for a worker that has no recent one."""
        exchange, own = self._exchange, self._take()
        if exchange is None:
            return {1: own}
        # Publish first, or the next scrape, at another worker, could see our counters decrease.
        exchange.post(msgspec.msgpack.encode(own))
        readings: dict[int, Reading | None] = dict.fromkeys(range(1, exchange.workers + 1))
        for number in readings:
            if payload := exchange.read(number):
                reading = msgspec.msgpack.decode(payload, type=Reading)
                if own.taken_at - reading.taken_at < _STALE_SECONDS:
                    readings[number] = reading
        return readings | {exchange.own_number: own}
