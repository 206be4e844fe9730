"""What this node knows of each quota, which it sends to Redis with every charge.

Redis may lose its data, or come back with old data, and cannot tell. So the script takes the newer
of its own count and the node's. The node's is the last that Redis reported, or what the other nodes
have stored if that is more. A busy node reads that again too, since Redis may have reported a count
that had just been lost.
"""

import math
from collections.abc import Iterable

import trio

from nimbus.domain.limits.charging import Charge
from nimbus.domain.limits.quota import MOST_DAYS_AHEAD, Quota, day_of
from nimbus.domain.lru_cache import LruCache
from nimbus.domain.times import Clock
from nimbus.scheduling.batching import Batcher
from nimbus.storage.database import Database
from nimbus.storage.tables.quotas import find_quotas

FRESH_SECONDS = 2
_MOST_KNOWN = 200_000

_Name = tuple[str, str]  # a workspace's id and a subject


class KnownQuotas:
    def __init__(self, database: Database, clock: Clock) -> None:
        self._database = database
        self._clock = clock
        self._known = LruCache[_Name, tuple[Quota, float]](_MOST_KNOWN)
        # Apart from the batches for Redis, so that no other verdict waits for this read.
        self._reads = Batcher[list[_Name]](self._read)
        self.run = self._reads.run

    def get(self, workspace_id: str, subject: str) -> Quota:
        return (self._known.get((workspace_id, subject)) or (Quota(),))[0]

    def put(self, workspace_id: str, subject: str, quota: Quota) -> None:
        name = workspace_id, subject
        _, read_at = self._known.get(name) or (None, -math.inf)
        self._known.put(name, (quota, read_at))

    async def refresh(self, charges: Iterable[Charge]) -> None:
        oldest = trio.current_time() - FRESH_SECONDS
        stale = [
            name
            for charge in charges
            for limit, subject in charge.dues
            if limit.counter is Quota
            if (known := self._known.get(name := (charge.workspace_id, subject))) is None
            or known[1] < oldest
        ]
        if stale:
            await self._reads.submit(stale)

    async def _read(self, batch: list[list[_Name]]) -> None:
        names = list({name for some in batch for name in some})
        read_at = trio.current_time()
        stored = await find_quotas(self._database, names)
        last_day = day_of(self._clock()) + MOST_DAYS_AHEAD
        for name in names:
            both = stored.get(name, Quota()), self.get(*name)
            # A count that a wrong clock has dated far ahead must not hide a later one.
            newest = max(both, key=lambda each: (0 < each.day <= last_day, each.progress))
            self._known.put(name, (newest, read_at))
