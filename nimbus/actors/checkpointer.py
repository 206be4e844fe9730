"""Saves the buckets, quotas and usage counts of all workspaces in batches.

Writing a row for each meter in use would cost a verdict more the more credentials there are. So
each second the changed meters go into a journal, many to a row, and their own rows are brought up
to date less often. Only the start after a crash reads the journal.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator

import trio

from nimbus.actors.state.ledger import Entries, Ledger
from nimbus.actors.supervisor import Supervisor
from nimbus.domain.errors import Problem
from nimbus.storage.database import Database
from nimbus.storage.tables.checkpoints import (
    CLEAR_JOURNAL,
    Entry,
    append_to_journal,
    entries_of,
    save_entries,
)
from nimbus.storage.tables.workspace_usage import parse_tallies, tallies_since

JOURNAL_SECONDS = 1
SAVE_SECONDS = 30
_METERS_PER_COMMIT = 1024  # so that verdicts and changes get their turn in between


class Checkpointer:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._changed: dict[Supervisor, None] = {}
        self._unsaved: dict[Supervisor, None] = {}
        self._row_numbers = itertools.count()
        self._save_at = trio.current_time() + SAVE_SECONDS

    def note_change(self, supervisor: Supervisor) -> None:
        self._changed[supervisor] = None

    def save_soon(self) -> None:
        self._save_at = trio.current_time()

    async def run(self) -> None:
        while True:
            await trio.sleep(JOURNAL_SECONDS)
            try:
                await self._load_earlier_tallies()
                await self._journal()
                if trio.current_time() >= self._save_at:
                    await self._save_journalled()
            except Problem:  # storage has logged it
                self.save_soon()

    async def save(self) -> None:
        """Save every changed meter. Call this only after `run` has stopped."""
        await self._load_earlier_tallies()
        self._take_changed()
        await self._save_journalled()

    async def _load_earlier_tallies(self) -> None:
        """A clock that is set far back leads to days whose tallies the actors did not load."""
        for supervisor in [each for each in self._changed if each.ledger.early]:
            ledger = supervisor.ledger
            while ledger.early:
                first_day, _ = min(ledger.early)
                query = tallies_since(supervisor.workspace_id, first_day)
                rows = await self._database.read("checkpoints", query)
                ledger.load_tallies(first_day, parse_tallies(rows))

    def _take_changed(self) -> list[Supervisor]:
        changed = self._changed
        self._changed = {each: None for each in changed if each.ledger.early}
        self._unsaved |= changed
        return list(changed)

    async def _journal(self) -> None:
        for batch in _batches(self._take_changed(), Ledger.take_changed):
            await self._database.commit([append_to_journal(next(self._row_numbers), batch)])

    async def _save_journalled(self) -> None:
        supervisors, self._unsaved = self._unsaved, {}
        saved = False
        try:
            for batch in _batches(supervisors, Ledger.begin_save):
                await self._database.commit(save_entries(batch))
            if supervisors:
                await self._database.commit([CLEAR_JOURNAL])
            saved = True
            self._save_at = trio.current_time() + SAVE_SECONDS
        finally:
            for supervisor in supervisors:
                supervisor.ledger.end_save(saved=saved)
            if not saved:
                self._unsaved |= supervisors


def _batches(
    supervisors: Iterable[Supervisor], take: Callable[[Ledger], Entries]
) -> Iterator[list[Entry]]:
    """Lazy, so that each batch is gathered just before it is written."""
    entries = itertools.chain.from_iterable(
        entries_of(supervisor.workspace_id, take(supervisor.ledger)) for supervisor in supervisors
    )
    while batch := list(itertools.islice(entries, _METERS_PER_COMMIT)):
        yield batch
