"""SQL for the checkpoints of buckets and usage counts."""

from collections.abc import Iterable, Sequence

import msgpack

from nimbus.domain.bucket import Meter
from nimbus.storage.driver import Row, Statement
from nimbus.storage.table import placeholders

_ROWS_PER_STATEMENT = 256


def _upsert(rows: int) -> str:
    values = ", ".join(f"({placeholders(3, first)})" for first in range(1, 3 * rows, 3))
    return (
        f"INSERT INTO checkpoints (workspace_id, subject, meter) VALUES {values}"
        " ON CONFLICT (workspace_id, subject) DO UPDATE SET meter = excluded.meter"
    )


# A few sizes only, so that the drivers' caches of prepared statements hold them all.
_UPSERTS = {rows: _upsert(rows) for rows in (_ROWS_PER_STATEMENT, 16, 1)}


def save_meters(meters: Iterable[tuple[str, str, Meter]]) -> list[Statement]:
    """Takes (workspace id, subject, meter), and copies each meter as it is now."""
    pack = msgpack.Packer().pack
    arguments: list[object] = []
    for workspace_id, subject, meter in meters:
        figures = (meter.limit, meter.debt, meter.updated_us, meter.uses, meter.last_used_at)
        arguments += (workspace_id, subject, pack(figures))
    statements = []
    start = 0
    for rows, sql in _UPSERTS.items():
        while start + 3 * rows <= len(arguments):
            statements.append(Statement(sql, arguments[start : start + 3 * rows]))
            start += 3 * rows
    return statements


def parse_meters(rows: Iterable[Row]) -> dict[str, Meter]:
    return {subject: Meter(*msgpack.unpackb(packed)) for subject, packed in rows}


def live_meters(workspace_id: str) -> Statement:
    return Statement(
        "SELECT subject, meter FROM checkpoints WHERE workspace_id = $1"
        " AND (subject = $1 OR subject LIKE 'usr%'"
        " OR EXISTS (SELECT 1 FROM api_keys WHERE id = subject AND revoked_at IS NULL)"
        " OR EXISTS (SELECT 1 FROM sessions WHERE id = subject))",
        (workspace_id,),
    )


def meters_of(workspace_id: str, subjects: Sequence[str]) -> Statement:
    return Statement(
        "SELECT subject, meter FROM checkpoints"
        f" WHERE workspace_id = $1 AND subject IN ({placeholders(len(subjects), 2)})",
        (workspace_id, *subjects),
    )


def delete_meters(workspace_id: str) -> Statement:
    return Statement("DELETE FROM checkpoints WHERE workspace_id = $1", (workspace_id,))
