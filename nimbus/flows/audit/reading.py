"""Reading an audit log: one page of it, or all of it as a stream."""

from collections.abc import AsyncGenerator, Iterator

from nimbus.actors.messages.verdicts import ConfirmCaller
from nimbus.domain.access.callers import Caller
from nimbus.domain.scopes import ADMIN, require_scopes
from nimbus.flows.service.audit_entries import AuditEntry, lazy_entries_of
from nimbus.flows.service.service import Service
from nimbus.scheduling.pacing import Pacer
from nimbus.storage.audit.search import Position, Search, scan
from nimbus.storage.database import Database

ROWS_PER_PIECE = 40
"""A row's details can reach 50 KB, as for a key of 1,000 workspaces, so this is 2 MB at most."""
LARGEST_PAGE = 1024 * 1024
_BYTES_BESIDES_DETAILS = 1024


async def read_page(
    database: Database, search: Search, size: int, pacer: Pacer
) -> tuple[list[AuditEntry], Position | None]:
    """Return a page, which ends early if it is large, and its last position if more follow."""
    entries: list[AuditEntry] = []
    remaining: Search | None = search
    position, bytes_left = None, LARGEST_PAGE
    while remaining is not None:
        wanted = min(ROWS_PER_PIECE, size + 1 - len(entries))
        rows, remaining = await scan(database, remaining, wanted)
        found = await lazy_entries_of(database, search.log_id, rows)
        for row in rows:
            bytes_left -= len(row.details.encode()) + _BYTES_BESIDES_DETAILS
            if len(entries) == size or (entries and bytes_left < 0):
                return entries, position
            entries.append(next(found))
            position = row.created_at, row.sequence
            await pacer.pace()
    return entries, None


async def _confirm_reader(service: Service, caller: Caller) -> None:
    if caller.type != "operator":
        current = await service.confirm_at_home(caller)
        if caller.workspace_id != caller.home_id:
            current = await service.workspaces.ask(caller.workspace_id, ConfirmCaller(current))
        require_scopes(current.scopes, [ADMIN])


async def stream_entries(
    service: Service, caller: Caller, search: Search
) -> AsyncGenerator[Iterator[AuditEntry], None]:
    """Yield the entries in batches. The caller's rights are checked again before each batch.

    A search that finds nothing for long yields empty batches, so that it too can be stopped.
    """
    remaining: Search | None = search
    while remaining is not None:
        rows, remaining = await scan(service.database, remaining, ROWS_PER_PIECE)
        entries = await lazy_entries_of(service.database, search.log_id, rows)
        await _confirm_reader(service, caller)
        if rows or remaining is not None:
            yield entries
        del rows, entries  # before the next are read
