"""Throttles wrong passwords without letting a stranger lock the owner out.

No count of an account's failures alone ever refuses anyone. Failures from many addresses only
make the account stricter with each address that has itself failed on it.
"""

import math
from collections.abc import Hashable

from nimbus.domain.recent import Recent

_REMEMBERED = 100_000


class _Failures:
    """Counts per key, of which one is forgiven every `forgive_seconds`."""

    def __init__(self, forgive_seconds: float) -> None:
        self._forgive_seconds = forgive_seconds
        self._clear_at: Recent[Hashable, float] = Recent(_REMEMBERED)

    def add(self, key: Hashable, now: float) -> None:
        self._clear_at.put(key, max(self._clear_at.get(key) or now, now) + self._forgive_seconds)

    def forgive(self, key: Hashable) -> None:
        self._clear_at.discard(key)

    def wait_seconds(self, key: Hashable, allowed: int, now: float) -> float:
        """How long until one more failure would be within `allowed`."""
        clear_at = self._clear_at.get(key) or now
        return max(0.0, clear_at - (allowed - 1) * self._forgive_seconds - now)


class LoginThrottle:
    PER_ACCOUNT_AND_ADDRESS = 10
    PER_ADDRESS = 100
    PER_ACCOUNT = 30

    def __init__(self) -> None:
        self._by_pair = _Failures(forgive_seconds=120)
        self._by_address = _Failures(forgive_seconds=6)
        self._by_account = _Failures(forgive_seconds=120)
        self._has_logged_in: Recent[tuple[str, int], bool] = Recent(_REMEMBERED)

    def wait_seconds(self, email: str, address: int, now: float) -> int:
        """Whole seconds until this attempt may be hashed; 0 if it may be now."""
        pair = (email, address)
        wait = self._by_pair.wait_seconds(pair, self.PER_ACCOUNT_AND_ADDRESS, now)
        if not self._has_logged_in.get(pair):
            under_attack = self._by_account.wait_seconds(email, self.PER_ACCOUNT, now)
            wait = max(
                wait,
                self._by_address.wait_seconds(address, self.PER_ADDRESS, now),
                min(under_attack, self._by_pair.wait_seconds(pair, 1, now)),
            )
        return math.ceil(wait)

    def record(self, email: str, address: int, now: float, *, succeeded: bool) -> None:
        pair = (email, address)
        if succeeded:
            self._by_pair.forgive(pair)
            self._has_logged_in.put(pair, True)
        else:
            self._by_pair.add(pair, now)
            self._by_address.add(address, now)
            self._by_account.add(email, now)
