"""Audit rows as the API shows them."""

from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
from msgspec import Struct

from nimbus.domain.audit.chain import AuditRow, Outcome
from nimbus.domain.times import format_time
from nimbus.storage.audit.search import names_by_id
from nimbus.storage.database import Database

_TARGET_TYPES = {
    "ws": "workspace",
    "usr": "user",
    "key": "api_key",
    "ses": "session",
    "cont": "contact",
    "wh": "webhook",
    "dlv": "delivery",
    "evt": "event",
    "inv": "invitation",
    "sso": "sso_connection",
    "app": "oauth_app",
}


class AuditActor(Struct, gc=False):
    """`name` is a member's address or a key's name, as it is now."""

    type: str
    id: str | None
    name: str | None
    credential_id: str | None
    credential_prefix: str | None


class AuditTarget(Struct, gc=False):
    type: str | None
    id: str | None
    name: str | None


class AuditEntry(Struct):
    id: str
    sequence: int
    created_at: str
    action: str
    outcome: Outcome
    count: int
    actor: AuditActor
    target: AuditTarget
    ip: str | None
    request_id: str | None
    details: dict[str, Any]
    adopted_at: str | None
    hash: str


def _entry(row: AuditRow, names: dict[str, str]) -> AuditEntry:
    actor_id, target_id = row.actor_id, row.target_id
    target_type = _TARGET_TYPES.get(target_id.partition("_")[0])
    credential = row.credential_id, row.credential_prefix
    return AuditEntry(
        id=row.id,
        sequence=row.sequence,
        created_at=format_time(row.created_at),
        action=row.action,
        outcome=row.outcome,
        count=row.occurrences,
        actor=AuditActor(row.actor_type, actor_id or None, names.get(actor_id), *credential),
        target=AuditTarget(target_type, target_id or None, names.get(target_id)),
        ip=row.ip,
        request_id=row.request_id,
        details=msgspec.json.decode(row.details),
        adopted_at=format_time(row.adopted_at),
        hash=(row.hash or b"").hex(),
    )


async def lazy_entries_of(
    database: Database, log_id: str, rows: Sequence[AuditRow]
) -> Iterator[AuditEntry]:
    """Each row is decoded only when it is asked for, so that the caller can pace the work."""
    ids = (each for row in rows for each in (row.actor_id, row.target_id))
    names = await names_by_id(database, log_id, ids)
    return (_entry(row, names) for row in rows)


async def entries_of(database: Database, log_id: str, rows: Sequence[AuditRow]) -> list[AuditEntry]:
    return list(await lazy_entries_of(database, log_id, rows))
