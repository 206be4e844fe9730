"""The quota events that are yet to be sent.

Each request near the end of a quota notes the event again, and not only the one that crosses the
line. So a crash before the event is stored does not lose it. Storage lets it out once a period.
"""

from collections import deque

from msgspec import Struct

from nimbus.domain.limits.plans import Limit
from nimbus.domain.limits.quota import Quota
from nimbus.domain.lru_cache import LruCache

WARNING, REACHED = "workspace.quota_warning", "workspace.quota_reached"
_MOST_WAITING = 100_000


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
    def __init__(self) -> None:
        self.waiting: deque[QuotaAlert] = deque()
        self._noted = LruCache[tuple[str, str, str, int], bool](_MOST_WAITING)

    def note(
        self, type: str, workspace_id: str, subject: str, limit: Limit, quota: Quota, payer_id: str
    ) -> None:
        name = type, workspace_id, subject, quota.ends_at
        if not self._noted.get(name) and len(self.waiting) < _MOST_WAITING:
            self._noted.put(name, True)
            self.waiting.append(QuotaAlert(*name, limit, quota.spent, payer_id))
