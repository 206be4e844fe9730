"""Saves the buckets and usage counts of all workspaces in batches."""

from contextlib import suppress

import trio

from nimbus.actors.supervisor import Supervisor
from nimbus.domain.errors import Problem
from nimbus.storage.checkpoints import save_meters
from nimbus.storage.database import Database

INTERVAL_SECONDS = 1
_METERS_PER_COMMIT = 1024


class Checkpointer:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._unsaved: dict[Supervisor, None] = {}

    def note_unsaved(self, supervisor: Supervisor) -> None:
        self._unsaved[supervisor] = None

    async def run(self) -> None:
        while True:
            await trio.sleep(INTERVAL_SECONDS)
            with suppress(Problem):  # storage has logged it, and the next round tries again
                await self.save()

    async def save(self) -> None:
        supervisors, self._unsaved = self._unsaved, {}
        meters = [
            (supervisor.workspace_id, subject, meter)
            for supervisor in supervisors
            for subject, meter in supervisor.ledger.begin_checkpoint().items()
        ]
        saved = False
        try:
            # Several commits, so that changes get their turn in between.
            for start in range(0, len(meters), _METERS_PER_COMMIT):
                await self._database.commit(save_meters(meters[start : start + _METERS_PER_COMMIT]))
            saved = True
        finally:
            for supervisor in supervisors:
                supervisor.ledger.end_checkpoint(saved=saved)
