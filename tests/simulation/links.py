"""One life of a node's connections to the database and the bucket store, and their faults."""

import trio

from nimbus.storage.cluster.redis_buckets import limits_unavailable
from nimbus.storage.drivers.driver import ConnectionLost, DriverError, RolledBack

_TOKEN = 60_000_000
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

    def _debt(self, name, limit, now_us):
        old_limit, debt, updated_us = self.stored.get(name, (0, 0, 0))
        return min(max(debt - (now_us - updated_us) * old_limit, 0), limit * _TOKEN)

    def charge(self, charges, now_us):
        found = []
        for charge, wanted in charges.items():
            limits = {(charge.home_id, charge.subject): charge.limit}
            if charge.cap:
                limits[charge.home_id] = charge.cap
            debts = {name: self._debt(name, limit, now_us) for name, limit in limits.items()}
            taken = min(wanted, *((limits[n] * _TOKEN - debts[n]) // _TOKEN for n in limits))
            for name, limit in limits.items():
                self.stored[name] = limit, debts[name] + taken * _TOKEN, now_us
            found.append((debts[charge.home_id, charge.subject], debts.get(charge.home_id, 0)))
        return now_us, found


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

    async def charge(self, charges):
        await self._travel()
        debts = self._server.charge(charges, int(self._clock() * 1_000_000))
        await self._travel()
        return debts
