"""SQL that lets a ticket or a code be spent only once, across restarts and nodes."""

from collections.abc import Callable

from nimbus.domain.errors import Problem
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Statement


def spend(identifier: str, expires_at: float, if_spent: Callable[[], Problem]) -> Statement:
    sql = "INSERT INTO spent (id, expires_at) VALUES ($1, $2)"
    return Statement(sql, (identifier, float(expires_at)), if_duplicate=if_spent)


async def is_spent(database: Database, identifier: str) -> bool:
    query = Statement("SELECT 1 FROM spent WHERE id = $1", (identifier,))
    return bool(await database.read(("spent", identifier), query))
