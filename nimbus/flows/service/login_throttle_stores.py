"""Where wrong passwords are counted: in memory on one node, in the database on several."""

from nimbus.domain.accounts.login_throttle import THROTTLES, LoginThrottle, keys_of, wait_seconds
from nimbus.domain.credentials.sealing import Sealer
from nimbus.storage.database import Database
from nimbus.storage.tables.throttles import (
    count_once_more,
    delete_throttle,
    read_throttles,
)


def _row_name(sealer: Sealer, key: object) -> str:
    """The row names are digests, because people type their password into the e-mail field."""
    return sealer.digest("wrong passwords", repr(key).encode()).hex()


def known_row_name(sealer: Sealer, email: str, address: int) -> str:
    return _row_name(sealer, ("has logged in", email, address))


class InMemory:
    def __init__(self) -> None:
        self._throttle = LoginThrottle()

    async def wait_seconds(self, email: str, address: int, now: float, is_known: bool) -> int:
        return self._throttle.wait_seconds(email, address, now, is_known)

    async def record(self, email: str, address: int, now: float, *, succeeded: bool) -> None:
        self._throttle.record(email, address, now, succeeded=succeeded)


class InDatabase:
    """Each node can let one extra failed login through. The next wait is longer to make up."""

    def __init__(self, database: Database, sealer: Sealer) -> None:
        self._database = database
        self._sealer = sealer

    def _names(self, email: str, address: int) -> list[str]:
        return [_row_name(self._sealer, key) for key in keys_of(email, address)]

    async def wait_seconds(self, email: str, address: int, now: float, is_known: bool) -> int:
        counts, known = self._names(email, address), known_row_name(self._sealer, email, address)
        stored = await read_throttles(self._database, ("login", address), [*counts, known])
        return wait_seconds([stored.get(name) for name in counts], is_known or known in stored, now)

    async def record(self, email: str, address: int, now: float, *, succeeded: bool) -> None:
        counts = self._names(email, address)
        if succeeded:
            changes = [delete_throttle(counts[0])]
        else:
            pairs = zip(counts, THROTTLES, strict=True)
            changes = [count_once_more(name, throttle, now) for name, throttle in pairs]
        await self._database.commit(changes)


WrongPasswords = InMemory | InDatabase
