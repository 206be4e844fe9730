"""Routes messages in a cluster: reads the change feed, asks the actor, then charges in Redis."""

from collections.abc import Awaitable, Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

import trio

from nimbus.actors.actor import Actor
from nimbus.actors.cluster.actor import ClusterActor
from nimbus.actors.cluster.feed_reader import FeedReader
from nimbus.actors.cluster.known_quotas import KnownQuotas
from nimbus.actors.cluster.shared_buckets import SharedBuckets
from nimbus.actors.cluster.state_sync import StateSync
from nimbus.actors.cluster.unsaved_uses import UnsavedUses
from nimbus.actors.cluster.writer import ClusterWriter
from nimbus.actors.mailbox import Call
from nimbus.actors.messages.verdicts import JudgeMany
from nimbus.actors.registry import Workspaces
from nimbus.actors.state.ledger import Ledger
from nimbus.actors.state.loading import ActorContext
from nimbus.actors.state.message_types import Change, Message
from nimbus.actors.state.workspace_state import WorkspaceState
from nimbus.actors.supervisor import Supervisor
from nimbus.domain.access.callers import Verdict
from nimbus.domain.errors import Problem, StorageUnavailable, unavailable
from nimbus.domain.limits.bucket import LimitStatus, Meter
from nimbus.domain.limits.charging import Charge
from nimbus.domain.limits.plans import Due
from nimbus.domain.limits.usage import Tallies
from nimbus.storage.cluster.change_feed import DELETED, EVERYTHING, Changed
from nimbus.storage.cluster.redis_buckets import BucketStore

R = TypeVar("R")

STALE_SECONDS = 2.5
"""A verdict that takes longer, as on a paused node, may be out of date, so it becomes a 503."""
PROBE_SECONDS = 1


class _EmptyLedger(Ledger):
    """A ledger that holds nothing, because a cluster's buckets and quotas are in Redis."""

    charges = False

    def touch(self, subject: str, kind: Callable[[], Any] = Meter) -> Any:
        return kind()


class _ClusterSupervisor(Supervisor):
    def __init__(self, context: ActorContext, workspace_id: str, feed: FeedReader) -> None:
        super().__init__(context, workspace_id, lambda _: None)
        self.ledger = _EmptyLedger(lambda: None)
        self.feed, self.state_sync = feed, StateSync(context)

    async def _load(self, first: Call) -> Actor:
        self.state_sync.forget()
        return await super()._load(first)

    def _new_actor(self, state: WorkspaceState, generation: int) -> Actor:
        writer = ClusterWriter(self._context, self.mailbox, state, generation)
        writer.feed, writer.state_sync = self.feed, self.state_sync
        actor = ClusterActor(self._context, self.mailbox, state, writer)
        actor.state_sync = self.state_sync
        return actor


class ClusterWorkspaces(Workspaces):
    replies_are_final = False

    def __init__(self, context: ActorContext, buckets: BucketStore, per_node_if_down: bool) -> None:
        super().__init__(context)
        self.feed = FeedReader(context.database, self._note_change)
        self.uses = UnsavedUses(context.database, context.clock, context.alerts)
        self._quotas = KnownQuotas(context.database, context.clock)
        self.shared_buckets = SharedBuckets(
            buckets, self._quotas, self.uses, context.clock, per_node_if_down
        )
        self.on_settings_change: Callable[[], None] = lambda: None

    def _new_supervisor(self, workspace_id: str) -> Supervisor:
        return _ClusterSupervisor(self._context, workspace_id, self.feed)

    def _note_change(self, changed: Changed) -> None:
        homes = [changed.workspace_id]
        if changed.workspace_id == DELETED:
            for workspace_id in changed.subjects:
                self._context.accounts.deleted.add(workspace_id)
        elif changed.workspace_id.startswith("usr_"):
            homes = self._context.accounts.holders_of(user_id := changed.workspace_id)
            if user_id in changed.subjects:
                self._context.accounts.note_change(user_id)
        elif not {changed.workspace_id, EVERYTHING}.isdisjoint(changed.subjects):
            self.on_settings_change()
        for home_id in homes:
            if isinstance(supervisor := self._live.get(home_id), _ClusterSupervisor):
                supervisor.state_sync.note(changed.subjects)

    def _time_limit(self) -> trio.CancelScope:
        """A request may need the feed several times, but waits for a silent database only once."""
        now = trio.current_time()
        if self.feed.is_stalled(now):
            raise StorageUnavailable
        return trio.CancelScope(deadline=now + STALE_SECONDS)

    async def ask(
        self, workspace_id: str, message: Message[R], urgent_for: Hashable | None = None
    ) -> R:
        if isinstance(message, Change):  # its caller must learn the outcome, however late
            await self.feed.sync()
            return await super().ask(workspace_id, message, urgent_for)
        with self._time_limit() as limit:
            await self.feed.sync()
            reply = await super().ask(workspace_id, message, urgent_for)
            if isinstance(reply, Verdict):
                if reply.pending_charge is not None:
                    await self.shared_buckets.settle((reply,))
            elif isinstance(message, JudgeMany):
                await self.shared_buckets.settle(message.verdicts)
            if trio.current_time() <= limit.deadline:
                return reply
        raise StorageUnavailable if self.feed.is_stalled(trio.current_time()) else unavailable()

    async def refresh_accounts(self, user_ids: Iterable[str]) -> None:
        """Does nothing, because the change feed updates the actors on every node."""

    async def tell_holders(self, user_id: str, message: Change[None]) -> None:
        """Does nothing either."""

    async def catch_up(self) -> None:
        # No request waits for the first read, and a slow one must not fail the start.
        with self._time_limit() if self.feed.has_begun else trio.CancelScope() as limit:
            await self.feed.sync()
        if limit.cancelled_caught:
            raise StorageUnavailable

    async def live_meters(self, workspace_id: str, subjects: Sequence[str]) -> dict[str, Meter]:
        """Save this node's uses and return nothing, since only storage has the sum of all nodes."""
        await self.uses.save(workspace_id)
        return {}

    async def live_tallies(self, workspace_ids: Sequence[str]) -> dict[str, Tallies]:
        await self.uses.save(*workspace_ids)
        return {}

    async def read_statuses(self, workspace_id: str, dues: Sequence[Due]) -> list[LimitStatus]:
        return await self.shared_buckets.read(workspace_id, dues) if dues else []

    async def charge_address(self, charge: Charge) -> Verdict:
        verdict = Verdict(None, pending_charge=charge)
        await self.shared_buckets.settle((verdict,))
        return verdict

    async def probe(self) -> None:
        """Check the database and Redis each second. This also keeps an idle node up to date."""
        while True:
            try:
                await self.catch_up()
                await self.shared_buckets.settle(())
                self.is_ready = True
            except Problem:
                self.is_ready = False
            await trio.sleep(PROBE_SECONDS)

    def _duties(self) -> list[Callable[[], Awaitable[None]]]:
        batchers = self.feed.run, self.shared_buckets.run, self._quotas.run
        return [*batchers, self.uses.run, self.sweep, self.probe]

    async def _save(self) -> None:
        await self.uses.save()
