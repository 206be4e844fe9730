"""How many of one workspace's changes may go into a commit together."""

from collections import deque
from collections.abc import Hashable, Mapping

LARGEST_COMMIT = 64
"""In transactions, of all workspaces together."""
LARGEST_SHARE = 32


class CommitShares:
    """A workspace gets at most twice as many as any other that is writing, so a flood gains little.

    Workspaces that all write in bulk let each other's shares double, until the commit is full.
    """

    def __init__(self) -> None:
        # Two, because a workspace often plans its changes while another's are being committed.
        self._recent: deque[Mapping[Hashable, int]] = deque(maxlen=2)

    def note(self, sizes: Mapping[Hashable, int]) -> None:
        """Record how many transactions each workspace had in a commit."""
        if sizes:
            self._recent.append(sizes)

    def share_of(self, lane: Hashable, others_waiting: int) -> int:
        others = {name: size for sizes in self._recent for name, size in sizes.items()}
        others.pop(lane, None)
        equal_part = LARGEST_COMMIT // (max(len(others), others_waiting) + 1)
        return max(1, min(LARGEST_SHARE, equal_part, *(2 * size for size in others.values())))
