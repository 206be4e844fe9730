"""A workspace's actor in a cluster, where other nodes can change the workspace at any time."""

from nimbus.actors.actor import Actor
from nimbus.actors.cluster.state_sync import StateSync
from nimbus.domain.errors import Problem


class ClusterActor(Actor):
    may_lag = True
    state_sync: StateSync
    _covered = 0  # calls that were already queued when the last catch-up began

    async def _catch_up_for_next_call(self) -> None:
        """Callers read the feed before they queue, so one catch-up covers all queued calls."""
        if self._covered:
            self._covered -= 1
        elif not self.state_sync.is_current:
            self._covered = self._mailbox.queued
            try:
                await self.state_sync.catch_up(self._state)
            except Problem:
                self._writer.distrust_state()
