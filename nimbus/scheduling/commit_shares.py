"""How many of one workspace's changes may go into a commit together.

Every other workspace's write, even a revocation, waits for the commit that is under way. So a share
is bounded by the time that it adds to a commit, as well as by what other workspaces get.
"""

import math
from collections import deque
from collections.abc import Hashable, Mapping

LARGEST_COMMIT = 64
"""In transactions, of all workspaces together."""
LARGEST_SHARE = 32
FIRST_SHARE = 8
ADDED_SECONDS = 0.015
"""How much longer than a commit of one transaction a shared one should take."""


class CommitShares:
    """A workspace gets at most twice as many as any other had in the last two commits.

    Workspaces that all write in bulk let each other's shares double, until the commit is full.
    """

    def __init__(self) -> None:
        # Two, because a workspace often plans its changes while another's are being committed.
        self._recent: deque[Mapping[Hashable, int]] = deque(maxlen=2)
        self._seconds_for_one = 0.0  # mostly the disk's sync, which sharing does not lengthen
        self._in_time = LARGEST_SHARE  # how many would have fitted in ADDED_SECONDS

    def note(self, sizes: Mapping[Hashable, int], transactions: int, seconds: float) -> None:
        """Record a commit: how many transactions each workspace had, and all of them."""
        if sizes:
            self._recent.append(sizes)
        if transactions == 1:
            # It falls at once and rises slowly, so one slow transaction cannot lift the bound.
            self._seconds_for_one = min(seconds, 0.8 * self._seconds_for_one + 0.2 * seconds)
            self._in_time = max(self._in_time, 2)
        elif sizes:
            added = max(seconds - self._seconds_for_one, ADDED_SECONDS / LARGEST_SHARE)
            fitting = transactions * ADDED_SECONDS / added
            self._in_time = math.ceil(fitting) if fitting > transactions else int(fitting)

    def share_of(self, lane: Hashable, others_waiting: int) -> int:
        others = {name: size for sizes in self._recent for name, size in sizes.items()}
        growth = max(FIRST_SHARE, 2 * others.pop(lane, 0))
        equal_part = LARGEST_COMMIT // (max(len(others), others_waiting) + 1)
        twice_others = (2 * size for size in others.values())
        return max(1, min(LARGEST_SHARE, self._in_time, growth, equal_part, *twice_others))
