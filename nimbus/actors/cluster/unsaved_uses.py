"""Counts this node's share of all use, and adds it to the stored totals every two seconds.

That covers each credential's requests and each workspace's tallies. The quotas that Redis has just
reported are stored in the same transaction, so that they outlive Redis's data.
"""

import secrets
import sys
from contextlib import suppress

import trio

from nimbus.actors.state.ledger import Ledger
from nimbus.domain.errors import Problem
from nimbus.domain.limits.alerts import QuotaAlerts
from nimbus.domain.limits.bucket import Meter
from nimbus.domain.limits.quota import Quota
from nimbus.domain.limits.usage import Tally, parse_tally_subject
from nimbus.domain.times import Clock
from nimbus.scheduling.fairness import FairGate
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Row, Statement, changed_meanwhile
from nimbus.storage.tables.checkpoints import add_uses
from nimbus.storage.tables.quotas import put_quotas
from nimbus.storage.tables.single_use import spend
from nimbus.storage.tables.workspace_usage import add_tallies

SAVE_SECONDS = 2
_ENTRIES_PER_COMMIT = 480

_Share = tuple[str, str, object]  # a workspace's id, a subject, and its meter, quota or tally


def _statements(shares: list[_Share]) -> list[Statement]:
    meters: dict[tuple[str, str], Meter] = {}
    quotas: list[Row] = []
    tallies: list[Row] = []
    for workspace_id, subject, entry in shares:
        if isinstance(entry, Meter):
            meters[workspace_id, subject] = entry
        elif isinstance(entry, Quota):
            quotas.append((workspace_id, subject, *entry.figures))
        elif isinstance(entry, Tally) and (place := parse_tally_subject(subject)):
            tallies.append((workspace_id, *place, entry.requests, entry.cost))
    return [add_uses(meters), *put_quotas(quotas), *add_tallies(tallies)]


class UnsavedUses:
    def __init__(self, database: Database, clock: Clock, alerts: QuotaAlerts) -> None:
        self._database = database
        self._clock = clock
        self._alerts = alerts
        self._unsaved: dict[str, Ledger] = {}
        self._taken: list[_Share] = []
        self._in_doubt: list[Statement] = []  # retried until it is known to be committed
        # This orders the node's saves, and workspaces take turns at it. No actor ever waits here.
        self._saving = FairGate(1, waiting_per_lane=sys.maxsize, most_lanes=sys.maxsize)

    def ledger_of(self, workspace_id: str) -> Ledger:
        """Return a ledger that starts empty at each save. Do not keep it across an await."""
        ledger = self._unsaved.get(workspace_id)
        if ledger is None:
            ledger = self._unsaved[workspace_id] = Ledger(lambda: None, self._alerts)
        return ledger

    async def _commit_taken(self) -> None:
        while self._in_doubt or self._taken:
            if not self._in_doubt:
                once = spend(secrets.token_hex(16), self._clock(), changed_meanwhile)
                self._in_doubt = [once, *_statements(self._taken[:_ENTRIES_PER_COMMIT])]
                del self._taken[:_ENTRIES_PER_COMMIT]
            try:
                await self._database.commit(self._in_doubt)
            except Problem as problem:
                if problem.status != 409:
                    raise
            self._in_doubt = []

    async def save(self, *workspace_ids: str) -> None:
        """Store the unsaved uses of the named workspaces, or of all if none is named."""
        async with self._saving.turn(workspace_ids):
            await self._commit_taken()
            for workspace_id in workspace_ids or list(self._unsaved):
                if (ledger := self._unsaved.pop(workspace_id, None)) is not None:
                    self._taken += [(workspace_id, *each) for each in ledger.take_changed().items()]
                    if len(self._taken) >= _ENTRIES_PER_COMMIT:
                        await self._commit_taken()
            await self._commit_taken()

    async def run(self) -> None:
        while True:
            await trio.sleep(SAVE_SECONDS)
            with suppress(Problem):  # storage has logged it
                await self.save()
