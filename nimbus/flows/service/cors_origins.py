"""A cache of all workspaces' CORS origins, for requests whose workspace is not known."""

from collections.abc import Awaitable, Callable
from contextlib import suppress

import trio

from nimbus.domain.errors import Problem
from nimbus.storage.database import Database
from nimbus.storage.tables.workspaces import listed_origins


class CorsOrigins:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._origins: set[str] = set()
        self._changes = 0
        self.catch_up: Callable[[], Awaitable[None]] | None = None  # with other nodes' changes
        self._loaded_at: tuple[int, int] | None = None
        self._loading = trio.Lock()

    def note_change(self) -> None:
        self._changes += 1

    def _version(self) -> tuple[int, int]:
        return self._database.generation, self._changes

    async def includes(self, origin: str) -> bool:
        """Reload the cache only after a change. If the database is down, use the cached list."""
        if self.catch_up is not None:
            try:
                await self.catch_up()
            except Problem:  # a reload would wait for the same database, with no timeout
                return origin in self._origins
        if self._loaded_at != self._version() and self._database.connected:
            async with self._loading:
                if self._loaded_at != (version := self._version()):
                    with suppress(Problem):
                        self._origins = await listed_origins(self._database)
                        self._loaded_at = version
        return origin in self._origins
