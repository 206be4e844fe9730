"""The audit row that is committed with every change."""

from collections.abc import Mapping

import msgspec

from nimbus.domain.callers import Author
from nimbus.domain.ids import new_id
from nimbus.storage.driver import Statement
from nimbus.storage.table import placeholders

_INSERT = (
    "INSERT INTO audit_log (id, workspace_id, created_at, action, outcome, actor_type, actor_id,"
    f" credential_id, target_id, ip, request_id, details) VALUES ({placeholders(12)})"
)


def audit_row(
    workspace_id: str | None,
    now: float,
    by: Author,
    action: str,
    target_id: str,
    details: Mapping[str, object],
) -> Statement:
    """With no caller (a login or a refresh), the actor is the `user_id` among the details."""
    actor: tuple[object, ...] = ("user", details.get("user_id"), None)
    if by.caller is not None:
        actor = (by.caller.type, by.caller.subject, by.caller.credential_id)
    head = (new_id("aud", now), workspace_id, now, action, "success")
    tail = (target_id, by.ip, by.request_id, msgspec.json.encode(details).decode())
    return Statement(_INSERT, (*head, *actor, *tail))
