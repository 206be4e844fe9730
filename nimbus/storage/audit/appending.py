"""Appends rows to the audit log, and chains them by their hashes.

A row is held back until the end of its group commit, when it is known which transactions were
accepted. Their rows are chained to the logs' heads, which are read under a lock in the same commit.
No process caches a head, so a refusal, a lost commit or another node cannot fork a log.
"""

from collections.abc import Mapping, Sequence
from copy import copy

import msgspec
from msgspec.structs import astuple, replace

from nimbus.domain.access.callers import Author
from nimbus.domain.audit.chain import NO_WORKSPACE, AuditRow, ChainKey, ChainPosition
from nimbus.domain.ids import new_id
from nimbus.storage.bulk import for_each_of, for_rows
from nimbus.storage.drivers.driver import Script, Statement

SYSTEM = "system"
COLUMNS = ", ".join(AuditRow.__struct_fields__)

_INSERT = f"INSERT INTO audit_log ({COLUMNS}) VALUES {{}}"
_PUT_HEADS = "INSERT INTO audit_heads VALUES {} ON CONFLICT (log_id) DO UPDATE SET"
_LOCK_HEADS = f"{_PUT_HEADS} sequence = audit_heads.sequence"
_MOVE_HEADS = f"{_PUT_HEADS} sequence = excluded.sequence, link = excluded.link"
_READ_HEADS = "SELECT log_id, sequence, link FROM audit_heads WHERE log_id IN ({})"
_READ_PREFIXES = "SELECT id, prefix FROM api_keys WHERE id IN ({})"
# These actions change stored data, but are recorded as failures.
_REFUSALS = ("session.refresh_token_reused", "session.code_reused")


def append(row: AuditRow) -> Statement:
    return Statement(_INSERT, held_back=row)


def audit_row(
    workspace_id: str | None,
    now: float,
    by: Author,
    action: str,
    target_id: str,
    details: Mapping[str, object],
) -> Statement:
    """Append a row. Its actor is the caller, else `details["user_id"]`, else Nimbus itself."""
    caller, user_id = by.caller, str(details.get("user_id") or SYSTEM)  # as for a login
    row = AuditRow(
        id=new_id("aud", now),
        workspace_id=workspace_id or None,
        created_at=float(now),
        action=action,
        outcome="failure" if action in _REFUSALS else "success",
        actor_type=caller.type if caller else SYSTEM if user_id == SYSTEM else "user",
        actor_id=caller.subject if caller else user_id,
        credential_id=caller.credential_id if caller else None,
        target_id=target_id,
        ip=by.ip,
        request_id=by.request_id,
        details=msgspec.json.encode(details).decode(),
    )
    return append(row)


def audit_model(now: float, by: Author, action: str, **details: object) -> AuditRow:
    """Return a row that lacks only its log and its target, for `append_like`."""
    model: AuditRow = audit_row(None, now, by, action, "", details).held_back
    return model


def append_like(
    model: AuditRow, workspace_id: str | None, target_id: str, **details: object
) -> Statement:
    """Append a copy of the model. Any `details` replace the model's."""
    row = replace(model, id=new_id("aud", model.created_at), workspace_id=workspace_id)
    row.target_id = target_id
    if details:
        row.details = msgspec.json.encode(details).decode()
    return append(row)


def _add_prefixes(rows: Sequence[AuditRow]) -> Script:
    lacking = [row for row in rows if row.actor_type == "api_key" and not row.credential_prefix]
    prefixes: dict[str, str] = {}
    for query in for_each_of(_READ_PREFIXES, {row.actor_id for row in lacking}):
        prefixes |= {row[0]: row[1] for row in (yield query)}
    for row in lacking:
        row.credential_prefix = prefixes.get(row.actor_id)


def chain_rows(key: ChainKey, held_back: Sequence[AuditRow | list[AuditRow]]) -> Script:
    """Hash and insert a group's held-back rows. A list holds the rows that a script has made."""
    listed = (each if isinstance(each, list) else [each] for each in held_back)
    rows = [copy(row) for some in listed for row in some]
    yield from _add_prefixes(rows)
    # The heads are locked last and in sorted order, so that two nodes cannot deadlock over them.
    log_ids = sorted({row.workspace_id or NO_WORKSPACE for row in rows})
    for lock in for_rows(_LOCK_HEADS, [(log_id, 0, b"") for log_id in log_ids]):
        _ = yield lock
    heads: dict[str, tuple[int, bytes]] = {}
    for query in for_each_of(_READ_HEADS, log_ids):
        heads |= {log_id: (sequence, link) for log_id, sequence, link in (yield query)}
    for row in rows:
        log_id = row.workspace_id or NO_WORKSPACE
        sequence, link = heads[log_id]
        row.sequence = sequence + 1
        row.hash = key.hash(link, row)
        heads[log_id] = row.sequence, key.link(log_id, ChainPosition(row.sequence, row.hash))
    for statement in (
        *for_rows(_INSERT, [astuple(row) for row in rows]),
        *for_rows(_MOVE_HEADS, [(log_id, *head) for log_id, head in heads.items()]),
    ):
        _ = yield statement


def in_log(log_id: str) -> str:
    """Return the SQL condition for a log's rows. Pass the log's id as $1."""
    return "workspace_id = $1" if log_id else "workspace_id IS NULL AND $1 = ''"
