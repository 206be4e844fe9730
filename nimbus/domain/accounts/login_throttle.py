"""Throttles wrong passwords without letting a stranger lock the owner out.

An account's failures alone never refuse anyone. When they come from many IP addresses, each
address that has itself failed on the account must wait, unless it has logged in to it before.
"""

import math
from collections.abc import Hashable, Sequence

from nimbus.domain.limits.throttle import Throttle
from nimbus.domain.lru_cache import LruCache

_REMEMBERED = 100_000
_BY_PAIR = Throttle("wrong passwords of one account from one IP address", 10, 120)
_BY_ADDRESS = Throttle("wrong passwords from one IP address", 100, 6)
_BY_ACCOUNT = Throttle("wrong passwords of one account", 30, 120)
_UNDER_ATTACK = _BY_PAIR._replace(burst=1)
THROTTLES = (_BY_PAIR, _BY_ADDRESS, _BY_ACCOUNT)


def keys_of(email: str, address: int) -> tuple[Hashable, ...]:
    """The keys under which a failure is counted, in the order of THROTTLES."""
    return (email, address), address, email


def wait_seconds(clear_at: Sequence[float | None], has_logged_in: bool, now: float) -> int:
    """Whole seconds until the next password may be checked, or 0 if it may be checked now."""
    pair, address, account = clear_at
    wait = _BY_PAIR.wait_seconds(pair, now)
    if not has_logged_in:
        strict_wait = _UNDER_ATTACK.wait_seconds(pair, now)
        under_attack = min(_BY_ACCOUNT.wait_seconds(account, now), strict_wait)
        wait = max(wait, _BY_ADDRESS.wait_seconds(address, now), under_attack)
    return math.ceil(wait)


class LoginThrottle:
    def __init__(self) -> None:
        self._clear_at = [LruCache[Hashable, float](_REMEMBERED) for _ in THROTTLES]
        self._has_logged_in = LruCache[Hashable, bool](_REMEMBERED)

    def wait_seconds(self, email: str, address: int, now: float, is_known: bool = False) -> int:
        keys = keys_of(email, address)
        clear_at = [held.get(key) for held, key in zip(self._clear_at, keys, strict=True)]
        return wait_seconds(clear_at, is_known or bool(self._has_logged_in.get(keys[0])), now)

    def record(self, email: str, address: int, now: float, *, succeeded: bool) -> None:
        keys = keys_of(email, address)
        if succeeded:
            self._clear_at[0].discard(keys[0])
            self._has_logged_in.put(keys[0], True)
        else:
            for held, key, throttle in zip(self._clear_at, keys, THROTTLES, strict=True):
                held.put(key, throttle.after_use(held.get(key), now))
