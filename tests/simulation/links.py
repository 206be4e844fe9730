"""One life of a node's connections to the database and the bucket store, and their faults."""

from copy import copy

import trio

from nimbus.domain.limits.bucket import Meter
from nimbus.domain.limits.quota import Quota
from nimbus.storage.cluster.redis_buckets import limits_unavailable
from nimbus.storage.drivers.driver import ConnectionLost, DriverError, RolledBack

_FAILS = "commit fails"
_FAILS_AFTER = "commit happens but fails"
_CUT_AFTER = "commit happens but is cut off"
_LANDS_LATE = "commit is cut off but lands later"
_COMMIT_FAULTS = (_FAILS, _FAILS_AFTER, _CUT_AFTER, _LANDS_LATE)
SPELLS = ("slow", "failing reads", *_COMMIT_FAULTS)
"""While one lasts, it strikes some of the calls."""


class Weather:
    """How storage behaves at the moment, and when it has misbehaved."""

    def __init__(self, dice, usual_seconds):
        self.dice = dice
        self._usual_seconds = usual_seconds
        self.spells = []
        self.troubles = []  # the start and end of each

    def trouble(self, seconds):
        now = trio.current_time()
        self.troubles.append((now, now + seconds))

    def was_calm(self, start, end):
        return all(until < start or end < since for since, until in self.troubles)

    def calm_since(self, before, seconds):
        """The start of the last calm of that length."""
        start = before - seconds
        while not self.was_calm(start, start + seconds):
            start -= 0.25
        return start

    def strikes(self, spell):
        return spell in self.spells and self.dice.random() < 0.3

    def delay(self):
        if self.strikes("slow"):
            self.trouble(seconds := self.dice.choice((0.1, 0.5, 4)) * self.dice.random())
            return seconds
        return self.dice.choice((0, 1, 1, 1, 10)) * self.dice.random() * self._usual_seconds


class SimulatedDriver:
    """Like PostgreSQL's, it lets no cancellation into a call, and a failed commit ends its turn."""

    batches_lookups = True

    def __init__(self, server, weather, note):
        self._server = server
        self._weather = weather
        self._note = note
        self._backend = None
        self.is_cut = False

    def cut(self):
        self.is_cut = True
        if self._backend is not None:
            self._server.close(self._backend)

    async def _travel(self):
        with trio.CancelScope(shield=True):
            await trio.sleep(self._weather.delay())

    async def connect(self, on_lost):
        await self._travel()
        if self.is_cut:
            raise ConnectionLost("the node was killed")
        self._backend = self._server.connect(on_lost)

    async def disconnect(self):
        if self._backend is not None:
            self._server.close(self._backend)

    async def ping(self):
        await self._backend.work(0)

    async def read(self, queries):
        await self._travel()
        if self.is_cut or self._server.is_down or self._weather.strikes("failing reads"):
            raise DriverError("the read failed")
        rows = self._server.read(queries)
        await self._travel()
        return rows

    async def write(self, transactions, closing=None):
        server, backend, weather = self._server, self._backend, self._weather
        fault = next(filter(weather.strikes, _COMMIT_FAULTS), None)
        with trio.CancelScope(shield=True):
            backend.check()
            await server.take_turn(backend)
            try:
                await backend.work(weather.delay())
                if fault:
                    weather.trouble(1)
                    self._note(f"a {fault}")
                if fault == _FAILS:
                    backend.keeps_turn = 0
                    raise weather.dice.choice((DriverError, RolledBack))(fault)
                if fault == _LANDS_LATE:
                    seconds = weather.dice.random()
                    server.commit_after_losing(backend, seconds, transactions, closing)
                    raise ConnectionLost(fault)
                refusals = server.commit(transactions, closing)
            finally:
                server.leave_turn(backend)
            if fault == _CUT_AFTER:
                server.close(backend)
            await self._travel()
        backend.check()
        if fault:
            backend.keeps_turn = 0
            server.leave_turn(backend)
            raise DriverError(fault)
        return refusals


class BucketServer:
    """What the script does in Redis."""

    def __init__(self):
        self.stored = {}
        self.is_down = False

    def _counter(self, charge, due, known, now_us):
        (limit, subject), workspace_id = due, charge.workspace_id
        counter = self.stored.setdefault((workspace_id, subject), limit.counter())
        if limit.is_quota and (seen := known(workspace_id, subject)).progress > counter.progress:
            counter = self.stored[workspace_id, subject] = Quota(*seen.figures)
        counter.advance(limit.limit, now_us, limit.window_us, limit.burst)
        return counter

    def charge(self, bills, known, node_us, server_us):
        """Buckets go by the server's time, and quotas by the node's."""
        found = []
        for charge, wanted in bills:
            dues = [
                (
                    due[0],
                    charge.cost if due[0].counts_cost else charge.fee,
                    self._counter(charge, due, known, node_us if due[0].is_quota else server_us),
                )
                for due in charge.dues
            ]
            found.append([copy(counter) for _, _, counter in dues])
            rooms = [each.remaining() // price if price else wanted for _, price, each in dues]
            real = [
                room for room, (limit, _, _) in zip(rooms, dues, strict=True) if not limit.shadow
            ]
            for (_, price, counter), room in zip(dues, rooms, strict=True):
                counter.use(price * min(wanted, room, *real), 0)
            for counter in found[-1]:
                if isinstance(counter, Meter):
                    counter.updated_us = node_us
        return found


class SimulatedBuckets:
    def __init__(self, server, weather, driver, clock):
        self._server = server
        self._weather = weather
        self._driver = driver
        self._clock = clock

    async def _travel(self):
        await trio.sleep(self._weather.delay())
        if self._server.is_down or self._driver.is_cut:
            raise limits_unavailable()

    async def charge(self, bills, known, now_us):
        await self._travel()
        counters = self._server.charge(bills, known, now_us, int(self._clock() * 1_000_000))
        await self._travel()
        return counters
