"""Remembers which IP addresses have logged in to an account, and which keep failing.

A stranger learns nothing from it: the query is the same whether or not the account exists.
"""

from contextlib import suppress

from msgspec import Struct

from nimbus.domain.errors import Problem
from nimbus.domain.limits.throttle import Throttle
from nimbus.domain.lru_cache import LruCache
from nimbus.flows.service.login_throttle_stores import known_row_name
from nimbus.flows.service.passwords import Standing
from nimbus.flows.service.service import Service
from nimbus.scheduling.batching import Batcher
from nimbus.scheduling.fairness import FairGate
from nimbus.storage.tables.throttles import first_workspaces, read_throttles, set_throttle

_DAY = 86_400
_KNOWN_SECONDS = 30 * _DAY
_FAILURES = Throttle("wrong passwords before an IP address goes last", 2, 600)
_LONGEST_FAILING_SECONDS = 1800
_NEW, _FAILING = Standing("new addresses"), Standing("failing addresses")
_LANE = "known addresses"


class _Lookup(Struct):
    email: str
    row_name: str
    known_until: float = 0.0
    workspace_id: str = ""


class KnownAddresses:
    def __init__(self, service: Service) -> None:
        self._service = service
        # A flood's lookups share queries and one lane, so they hold up no tenant's reads.
        self._lookups = Batcher(self._look_up)
        self._places = FairGate(64, waiting_per_lane=1024, most_lanes=100_000, slots_per_lane=4)
        self._known = LruCache[tuple[str, int], _Lookup](10_000)
        self.recent = LruCache[int, bool](10_000)
        """Addresses that this node has found to be known, to whichever account."""
        self._failures_clear_at = LruCache[int, float](100_000)

    async def _look_up(self, batch: list[_Lookup]) -> None:
        database = self._service.database
        stored = await read_throttles(database, _LANE, [lookup.row_name for lookup in batch])
        if known := [lookup for lookup in batch if lookup.row_name in stored]:
            homes = await first_workspaces(database, _LANE, [lookup.email for lookup in known])
            for lookup in known:
                lookup.known_until = stored[lookup.row_name]
                lookup.workspace_id = homes.get(lookup.email) or ""

    def _renewed_today(self, email: str, address: int) -> _Lookup | None:
        lookup = self._known.get((email, address))
        if lookup and lookup.known_until > self._service.clock() + _KNOWN_SECONDS - _DAY:
            return lookup
        return None

    async def standing_of(self, email: str | None, address: int) -> Standing:
        """A known address waits in its tenant's lane, so a tenant with many gains nothing."""
        now = self._service.clock()
        if email is not None:
            if (lookup := self._renewed_today(email, address)) is None:
                lookup = _Lookup(email, known_row_name(self._service.sealer, email, address))
                async with self._places.turn(address):
                    await self._lookups.submit_and_run(lookup)
            if lookup.known_until > now:
                self._known.put((email, address), lookup)
                self.recent.put(address, True)
                return Standing(lookup.workspace_id, is_known=True)
        is_failing = _FAILURES.wait_seconds(self._failures_clear_at.get(address), now)
        return _FAILING if is_failing else _NEW

    async def note_success(self, email: str, address: int) -> None:
        """Write at most once a day. The login does not depend on it, so a failure is ignored."""
        if self._renewed_today(email, address) is None:
            service = self._service
            name = known_row_name(service.sealer, email, address)
            with suppress(Problem):
                await service.database.commit(
                    [set_throttle(name, service.clock() + _KNOWN_SECONDS)]
                )
                await self.standing_of(email, address)  # caches it, ahead of any flood's lookups

    def note_failure(self, address: int) -> None:
        now = self._service.clock()
        clear_at = _FAILURES.after_use(self._failures_clear_at.get(address), now)
        self._failures_clear_at.put(address, min(clear_at, now + _LONGEST_FAILING_SECONDS))
