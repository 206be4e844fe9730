"""A workspace's writer in a cluster: a change commits only if no other node wrote first."""

from collections.abc import Sequence

from nimbus.actors.cluster.feed_reader import FeedReader
from nimbus.actors.cluster.state_sync import StateSync
from nimbus.actors.mailbox import Call
from nimbus.actors.state.draft import Draft
from nimbus.actors.writer import Group, Writer
from nimbus.domain.access.callers import Author
from nimbus.domain.errors import Problem
from nimbus.storage.cluster.change_feed import Outdated, raise_version
from nimbus.storage.drivers.driver import Row, Statement, Transaction


class _VersionedDraft(Draft):
    state_sync: StateSync
    checked_at: int

    async def _fetch(self, queries: Sequence[Statement]) -> list[Sequence[Row]]:
        before = self.state_sync.catch_ups
        rows = await super()._fetch(queries)
        if self.state_sync.catch_ups != before:  # the state changed while the plan was reading
            raise Outdated
        return rows

    def transaction(self) -> Transaction:
        return [raise_version(self.state.id, self.checked_at), *super().transaction()]

    def apply(self) -> None:
        if not self.size:  # a stored change reaches memory through the change feed instead
            super().apply()


class ClusterWriter(Writer):
    feed: FeedReader
    state_sync: StateSync
    _checked_at = 0

    def _may_share(self, call: Call) -> bool:
        """Each transaction raises the workspace's version, which would refuse the next one."""
        return False

    def _new_draft(self, by: Author, earlier: Sequence[Draft]) -> Draft:
        draft = _VersionedDraft(self._state, self._database, by, self._clock(), earlier)
        draft.state_sync, draft.checked_at = self.state_sync, self._checked_at
        return draft

    async def _write(self, group: Group) -> None:
        (call,) = group.calls
        try:
            await self._try_writing(group)
            if isinstance(group.refusals.get(call), Outdated):
                group.drafts.clear()
                group.refusals.clear()
                # A node that writes without pause would win every race, so hold the write lock.
                async with self._database.keeping_turn():
                    await self._try_writing(group)
        except Problem as problem:
            group.refusals[call] = problem

    async def _try_writing(self, group: Group) -> None:
        await self.feed.sync()
        self._checked_at = self.feed.version
        await self.state_sync.catch_up(self._state)
        await super()._write(group)
