"""The quota events that are yet to be sent.

Each request near the end of a quota notes the event again, and not only the one that crosses the
line. So a crash before the event is stored does not lose it. Storage lets it out once a period.
"""

from collections import OrderedDict, deque

from msgspec import Struct

from nimbus.domain.limits.plans import Limit
from nimbus.domain.limits.quota import Quota
from nimbus.domain.lru_cache import LruCache

WARNING, REACHED = "workspace.quota_warning", "workspace.quota_reached"
_MOST_WAITING = 100_000
_MOST_OF_ONE_WORKSPACE = 5_000  # one that finds no room is noted again by its next request


class QuotaAlert(Struct, frozen=True, gc=False):
    type: str
    workspace_id: str
    subject: str
    ends_at: int
    limit: Limit
    spent: int
    payer_id: str  # the key or user whose request it was

    @property
    def name(self) -> str:
        """The same on every node, for all requests of the period."""
        return f"{self.type}/{self.workspace_id}/{self.subject}/{self.ends_at}"


class QuotaAlerts:
    """Each workspace has a queue, and they take turns, so that a long one delays no other."""

    def __init__(self) -> None:
        self._queues = OrderedDict[str, deque[QuotaAlert]]()
        self._waiting = 0
        self._noted = LruCache[tuple[str, str, str, int], bool](_MOST_WAITING)

    def note(
        self, type: str, workspace_id: str, subject: str, limit: Limit, quota: Quota, payer_id: str
    ) -> None:
        name = type, workspace_id, subject, quota.ends_at
        if self._noted.get(name):
            return
        queue = self._queues.setdefault(workspace_id, deque())
        # A workspace's first alert always has room, however many the others have.
        if not queue or (len(queue) < _MOST_OF_ONE_WORKSPACE and self._waiting < _MOST_WAITING):
            self._noted.put(name, True)
            self._waiting += 1
            queue.append(QuotaAlert(*name, limit, quota.spent_in_period, payer_id))

    def next_in_turn(self) -> QuotaAlert | None:
        """Return the next workspace's oldest alert, which stays queued until `remove`."""
        if (workspace_id := next(iter(self._queues), None)) is None:
            return None
        self._queues.move_to_end(workspace_id)
        return self._queues[workspace_id][0]

    def remove(self, alert: QuotaAlert) -> None:
        queue = self._queues[alert.workspace_id]
        queue.remove(alert)
        self._waiting -= 1
        if not queue:
            del self._queues[alert.workspace_id]
