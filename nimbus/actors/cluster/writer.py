"""A workspace's writer in a cluster: a change commits only if no other node wrote first."""

from collections.abc import Sequence

from nimbus.actors.cluster.feed_reader import FeedReader
from nimbus.actors.cluster.state_sync import StateSync
from nimbus.actors.mailbox import Call
from nimbus.actors.state.draft import Draft
from nimbus.actors.writer import Writer
from nimbus.domain.errors import StorageUnavailable
from nimbus.storage.cluster.change_feed import Outdated, raise_version
from nimbus.storage.drivers.driver import Row, Statement


class _VersionedDraft(Draft):
    state_sync: StateSync
    checked_at: int

    async def read(self, *queries: Statement) -> list[Sequence[Row]]:
        before = self.state_sync.catch_ups
        rows = await super().read(*queries)
        if self.state_sync.catch_ups != before:  # the state changed while the plan was reading
            raise Outdated
        return rows

    async def commit(self, generation: int) -> None:
        if self._statements:
            self._preconditions.append(raise_version(self.state.id, self.checked_at))
            self._effects = []  # the change reaches memory through the change feed instead
        await super().commit(generation)


class ClusterWriter(Writer):
    feed: FeedReader
    state_sync: StateSync

    async def _write(self, call: Call) -> object:
        try:
            return await self._try_writing(call)
        except Outdated:
            pass
        # A node that writes without pause would win every race, so retry with the write lock held.
        async with self._database.keeping_turn():
            return await self._try_writing(call)

    async def _try_writing(self, call: Call) -> object:
        await self.feed.sync()
        checked_at = self.feed.version
        await self.state_sync.catch_up(self._state)
        if self.generation != self._database.generation:
            raise StorageUnavailable
        draft = _VersionedDraft(self._state, self._database, call.message.by, self._clock())
        draft.state_sync, draft.checked_at = self.state_sync, checked_at
        reply = await call.message.plan(draft)
        await draft.commit(self.generation)
        return reply
