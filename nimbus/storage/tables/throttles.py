"""SQL for throttles. The database counts, so a throttle holds across restarts and nodes."""

import math
from collections.abc import Hashable, Sequence

from nimbus.domain.errors import rate_limited
from nimbus.domain.limits.throttle import Throttle
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Statement, placeholders

_PUT_THROTTLE = "INSERT INTO throttles (name, clear_at) VALUES ($1, $2)"
_PUT_THROTTLE += " ON CONFLICT (name) DO UPDATE SET clear_at ="


def count_once_more(name: str, throttle: Throttle, now: float) -> Statement:
    """`Throttle.after_use` in SQL, so that nodes which count at once lose nothing."""
    later = "throttles.clear_at + $3"
    sql = f"{_PUT_THROTTLE} CASE WHEN {later} > $2 THEN {later} ELSE $2 END"
    return Statement(sql, (name, throttle.after_use(None, now), float(throttle.every_seconds)))


def set_throttle(name: str, clear_at: float) -> Statement:
    return Statement(f"{_PUT_THROTTLE} $2", (name, clear_at))


def delete_throttle(name: str) -> Statement:
    return Statement("DELETE FROM throttles WHERE name = $1", (name,))


def _among(sql: str, values: Sequence[str]) -> Statement:
    """Pad the list, since each length is another prepared statement in the driver's cache."""
    padded = [*values, *list(values[:1]) * (-len(values) % 16 if len(values) > 4 else 0)]
    return Statement(f"{sql} IN ({placeholders(len(padded))})", padded)


async def read_throttles(
    database: Database, lane: Hashable, names: Sequence[str]
) -> dict[str, float]:
    query = _among("SELECT name, clear_at FROM throttles WHERE name", names)
    return {row[0]: row[1] for row in await database.read(lane, query)}


async def first_workspaces(
    database: Database, lane: Hashable, emails: Sequence[str]
) -> dict[str, str | None]:
    """Return the oldest workspace of each account, which is the lane that its logins wait in."""
    oldest = "SELECT MIN(workspace_id) FROM members WHERE user_id = users.id"
    query = _among(f"SELECT login_name, ({oldest}) FROM users WHERE login_name", emails)
    return {row[0]: row[1] for row in await database.read(lane, query)}


class StoredThrottle(Throttle):
    """A throttle that counts each subject's uses in the database."""

    def charge(self, subject: str, now: float) -> Statement:
        """The statement refuses its whole transaction with 429 once the burst is used up."""
        once_more = count_once_more(f"{self.what}/{subject}", self, now)
        return Statement(
            f"{once_more.sql} WHERE throttles.clear_at <= $4",
            (*once_more.arguments, now + self.tolerance_seconds),
            if_no_row=lambda: rate_limited(math.ceil(self.every_seconds), self.what),
        )

    def refund(self, subject: str) -> Statement:
        sql = "UPDATE throttles SET clear_at = clear_at - $2 WHERE name = $1"
        return Statement(sql, (f"{self.what}/{subject}", float(self.every_seconds)))

    def forgive(self, subject: str) -> Statement:
        return delete_throttle(f"{self.what}/{subject}")


ACCOUNT_CHANGES = StoredThrottle("changes to this account", burst=30, every_seconds=60)
"""Bounds the changes that send mail to the account."""
