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

_TRIES_WITH_THE_LOCK = 3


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
        author_id = self._by.caller.user_id if self._by.caller else None
        return [raise_version(self.state.id, self.checked_at, author_id), *super().transaction()]

    def apply(self) -> None:
        if not self.size:  # a stored change reaches memory through the change feed instead
            super().apply()

    async def finish(self) -> None:
        """Does nothing, since only stored changes have effects that take turns."""


class ClusterWriter(Writer):
    feed: FeedReader
    state_sync: StateSync
    _checked_at = 0

    def _may_share(self, call: Call) -> bool:
        """Each transaction raises the workspace's version, which would refuse the next one."""
        return False

    def _new_draft(self, by: Author, earlier: Sequence[Draft]) -> Draft:
        draft = _VersionedDraft(self._state, self._context, by, self._clock(), earlier)
        draft.state_sync, draft.checked_at = self.state_sync, self._checked_at
        return draft

    async def _write(self, group: Group) -> None:
        (call,) = group.calls
        try:
            await self.feed.sync()
            await self._try_writing(group)
            for tries_left in reversed(range(_TRIES_WITH_THE_LOCK)):
                if not isinstance(group.refusals.get(call), Outdated):
                    return
                await self.feed.sync()
                await self.state_sync.catch_up(self._state)  # not while others wait to write
                # A node that writes without pause would win every race, so hold the write lock.
                async with self._database.keeping_turn():
                    await self.feed.sync()
                    if not (tries_left and self.state_sync.is_far_behind):
                        await self._try_writing(group)
        except Problem as problem:
            group.refusals[call] = problem

    async def _try_writing(self, group: Group) -> None:
        group.drafts.clear()
        group.refusals.clear()
        self._checked_at = self.feed.version
        await self.state_sync.catch_up(self._state)
        await super()._write(group)
