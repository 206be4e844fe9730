"""SQL for checkpoints, which save the ledgers, and for their crash-recovery journal.

Meters are stored in `checkpoints`. Quotas and tallies have tables of their own.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from operator import attrgetter
from typing import Any

import msgpack

from nimbus.domain.ids import ID_BODY_LENGTH
from nimbus.domain.limits.bucket import TOKEN, Meter
from nimbus.domain.limits.quota import Quota
from nimbus.domain.limits.usage import Tally, parse_tally_subject
from nimbus.storage.bulk import for_rows
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Row, Script, Statement, placeholders
from nimbus.storage.tables.quotas import put_quotas
from nimbus.storage.tables.workspace_usage import put_tallies

Entry = tuple[str, str, Sequence[Any]]
"""A workspace's id, a subject, and the figures of its meter, quota or tally."""

_FIGURES: dict[type, "attrgetter[Any]"] = {
    # Nimbus 0.1.0 stored the first five.
    Meter: attrgetter("limit", "debt", "updated_us", "uses", "last_used_at", "window_us", "burst"),
    Quota: attrgetter("figures"),
    Tally: attrgetter("requests", "cost"),
}

CLEAR_JOURNAL = Statement("DELETE FROM checkpoint_journal")
_DELETE_ORPHANS = Statement(
    "DELETE FROM checkpoints WHERE NOT EXISTS (SELECT 1 FROM workspaces WHERE id = workspace_id)"
)
_READ_SOME = (
    "SELECT workspace_id, subject, meter FROM checkpoints"
    " WHERE (workspace_id, subject) IN (VALUES {})"
)
_UPSERT = (
    "INSERT INTO checkpoints (workspace_id, subject, meter) VALUES {}"
    " ON CONFLICT (workspace_id, subject) DO UPDATE SET meter = excluded.meter"
)
_ROWS_PER_UPSERT = (256, 16, 1)
_KEY_ID = f"substr(subject, 1, {len('key_') + ID_BODY_LENGTH})"
_LIVE_KEY = "(SELECT 1 FROM api_keys WHERE {} = {} AND revoked_at IS NULL LIMIT 1)"
# With EXISTS, PostgreSQL may read the keys and sessions of all workspaces into a hash table.
_HAS_LIVE_OWNER = (
    "CASE substr(subject, 1, 3) WHEN 'key' THEN"
    f" coalesce({_LIVE_KEY.format('id', _KEY_ID)}, {_LIVE_KEY.format('lineage_id', _KEY_ID)})"
    " WHEN 'ses' THEN (SELECT 1 FROM sessions WHERE id = subject) ELSE 1 END = 1"
)


def entries_of(workspace_id: str, held: Mapping[str, Meter | Quota | Tally]) -> Iterator[Entry]:
    """Yield an entry for each subject. Its figures are copied only when the entry is taken."""
    return ((workspace_id, subject, _FIGURES[type(each)](each)) for subject, each in held.items())


def _meter_of(packed: bytes) -> Meter:
    limit, debt, updated_us, uses, last_used_at, *shape = msgpack.unpackb(packed)
    window_us, burst = shape or (TOKEN, 0)
    return Meter(limit, debt, updated_us, window_us, burst, uses, last_used_at)


def append_to_journal(number: int, entries: Sequence[Entry]) -> Statement:
    sql = "INSERT INTO checkpoint_journal (number, meters) VALUES ($1, $2)"
    return Statement(sql, (number, msgpack.packb(entries)))


async def replay_journal(database: Database) -> None:
    """Bring the checkpoints up to date with what a process that crashed had journalled."""
    query = Statement("SELECT meters FROM checkpoint_journal ORDER BY number")
    if rows := await database.read("checkpoints", query):
        latest = {(entry[0], entry[1]): entry for row in rows for entry in msgpack.unpackb(row[0])}
        await database.commit([*save_entries(latest.values()), _DELETE_ORPHANS, CLEAR_JOURNAL])


def save_entries(entries: Iterable[Entry]) -> list[Statement]:
    pack = msgpack.Packer().pack
    meters: list[Row] = []
    quotas: list[Row] = []
    tallies: list[Row] = []
    for workspace_id, subject, figures in entries:
        if len(figures) >= 5:
            meters.append((workspace_id, subject, pack(figures)))
        elif place := parse_tally_subject(subject):
            tallies.append((workspace_id, *place, *figures))
        else:
            quotas.append((workspace_id, subject, *figures))
    saved_meters = for_rows(_UPSERT, meters, _ROWS_PER_UPSERT)
    return [*saved_meters, *put_quotas(quotas), *put_tallies(tallies)]


def add_uses(shares: Mapping[tuple[str, str], Meter]) -> Statement:
    """Add this node's counts of uses, by workspace and subject, to the stored totals."""

    def script() -> Script:
        sums = {name: copy(share) for name, share in shares.items()}
        for query in for_rows(_READ_SOME, list(shares)):
            for workspace_id, subject, packed in (yield query):
                stored, share = _meter_of(packed), sums[workspace_id, subject]
                share.uses += stored.uses
                share.last_used_at = max(share.last_used_at or 0, stored.last_used_at or 0)
        entries = ((*name, _FIGURES[Meter](meter)) for name, meter in sums.items())
        for statement in save_entries(entries):
            _ = yield statement

    return Statement("", script=script)


def parse_meters(rows: Iterable[Row]) -> dict[str, Meter]:
    return {subject: _meter_of(packed) for subject, packed in rows}


def live_meters(workspace_id: str) -> Statement:
    sql = f"SELECT subject, meter FROM checkpoints WHERE workspace_id = $1 AND {_HAS_LIVE_OWNER}"
    return Statement(sql, (workspace_id,))


def live_quotas(workspace_id: str) -> Statement:
    sql = "SELECT subject, spent, day, spent_earlier FROM quotas WHERE workspace_id = $1"
    return Statement(f"{sql} AND {_HAS_LIVE_OWNER}", (workspace_id,))


def meters_of(workspace_id: str, subjects: Sequence[str]) -> Statement:
    return Statement(
        "SELECT subject, meter FROM checkpoints"
        f" WHERE workspace_id = $1 AND subject IN ({placeholders(len(subjects), 2)})",
        (workspace_id, *subjects),
    )
