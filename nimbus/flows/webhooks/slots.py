"""Limits on concurrent deliveries, which share the slots fairly between workspaces.

A receiver that hangs keeps its slot until the timeout, so round-robin is not enough: some slots
must stay free. A slot is given only while the total in use is below a ceiling, which is highest for
a workspace's first slot. A workspace with nothing in flight waits only if some 256 others hang.
"""

from collections import Counter

FOR_A_WORKSPACES_FIRST = 512
FOR_A_WEBHOOKS_FIRST = 256
FOR_FURTHER_ONES = 128
PER_WEBHOOK = 8
FURTHER_PER_WORKSPACE = 16
PER_WORKSPACE = 40
"""More than its webhooks can take. But a deleted one keeps its slots until its attempts end."""


class Slots:
    def __init__(self) -> None:
        self._held: Counter[str] = Counter()
        self._total = 0

    def take(self, workspace_id: str) -> int:
        """Reserve slots for one webhook's batch, and return how many. That may be 0."""
        held = self._held[workspace_id]
        if self._total >= (FOR_A_WEBHOOKS_FIRST if held else FOR_A_WORKSPACES_FIRST):
            return 0
        if held >= PER_WORKSPACE:
            return 0
        room = min(PER_WEBHOOK, FOR_FURTHER_ONES - self._total, FURTHER_PER_WORKSPACE - held)
        taken = max(1, room)
        self._held[workspace_id] += taken
        self._total += taken
        return taken

    def give_back(self, workspace_id: str, count: int) -> None:
        self._total -= count
        self._held[workspace_id] -= count
        if not self._held[workspace_id]:
            del self._held[workspace_id]
