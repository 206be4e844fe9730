"""Turning usage counts into the statements that write audit rows, usage and login events."""

from collections.abc import Iterator, Sequence

import msgspec

from nimbus.domain.audit.chain import AuditRow
from nimbus.domain.audit.usage_counts import (
    ELSEWHERE,
    LOGIN_FAILED,
    RowTemplate,
    Source,
    SubjectUsage,
)
from nimbus.domain.ids import new_id
from nimbus.domain.limits.usage import ALLOWED
from nimbus.domain.webhooks.events import new_event, subscribers
from nimbus.flows.service.audit_entries import entries_of
from nimbus.storage.audit import usage
from nimbus.storage.audit.appending import append
from nimbus.storage.audit.failure_subjects import find_session_holder
from nimbus.storage.audit.usage import DAY, Cell, CountedKey, period_of
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Statement
from nimbus.storage.tables.deliveries import fan_out_many
from nimbus.storage.tables.webhooks import parse_subscriptions_of, subscriptions_in

ADDRESSES_PER_DAY = 200


def _rows(
    counted: SubjectUsage, about: RowTemplate, prefix: str | None = None
) -> Iterator[AuditRow]:
    for (source, outcome), count in counted.counts.items():
        details: dict[str, object] = {} if outcome == ALLOWED else {"reason": outcome}
        if count.scopes:
            details["scopes"] = sorted(count.scopes)
        if source is ELSEWHERE:
            details["other_addresses"] = True
        yield AuditRow(
            id=new_id("aud", count.first_at),
            workspace_id=counted.log_id or None,
            created_at=float(count.first_at),
            action=about.action,
            outcome="success" if outcome == ALLOWED else "failure",
            actor_type=about.actor_type,
            actor_id=about.actor_id,
            credential_id=about.credential_id,
            target_id=about.target_id,
            ip=None if source is None or source is ELSEWHERE else str(source),
            request_id=count.first_request_id.decode() if count.first_request_id else None,
            details=msgspec.json.encode(details).decode(),
            credential_prefix=prefix,
            occurrences=count.requests,
        )


def _address_name(source: Source, listed: set[str] | None) -> str:
    """Name an IP address for the usage table. `listed` holds the day's, if they near the cap."""
    if source is None or source is ELSEWHERE:
        return usage.UNKNOWN_ADDRESS if source is None else usage.OTHER_ADDRESSES
    name = str(source)
    if listed is not None and name not in listed:
        if len(listed) >= ADDRESSES_PER_DAY:
            return usage.OTHER_ADDRESSES
        listed.add(name)
    return name


def _add_cells(
    cells: dict[Cell, tuple[int, float]],
    key: CountedKey,
    counted: SubjectUsage,
    listed: set[str] | None,
) -> None:
    for (source, outcome), count in counted.counts.items():
        day = period_of(count.first_at, DAY)
        added: dict[Cell, int] = {
            (key.id, interval, period_of(count.first_at, seconds), outcome): count.requests
            for interval, seconds in usage.SECONDS.items()
        }
        added[key.id, "address", day, _address_name(source, listed)] = count.requests
        for scope, requests in count.scopes.items():
            added[key.id, "scope" if outcome == ALLOWED else "lacking scope", day, scope] = requests
        for cell, requests in added.items():
            before, last_at = cells.get(cell, (0, 0.0))
            cells[cell] = before + requests, float(max(last_at, count.last_at))


async def _login_events(
    database: Database, rows: Sequence[AuditRow], now: float
) -> list[Statement]:
    failed = [row for row in rows if row.action == LOGIN_FAILED]
    statements = []
    for log_id in {row.workspace_id for row in failed if row.workspace_id}:
        found = await database.read("usage counts", subscriptions_in(log_id))
        if webhook_ids := subscribers(parse_subscriptions_of(log_id, found), LOGIN_FAILED):
            own = [row for row in failed if row.workspace_id == log_id]
            events = []
            for entry in await entries_of(database, log_id, own):
                data = msgspec.to_builtins(entry)
                del data["sequence"], data["hash"]  # the commit assigns these
                events.append(new_event(log_id, LOGIN_FAILED, data, now))
            statements += fan_out_many(events, webhook_ids)
    return statements


async def statements_for(
    database: Database, usage_counts: Sequence[SubjectUsage], now: float
) -> list[Statement]:
    day = period_of(next(iter(usage_counts[0].counts.values())).first_at, DAY)
    digests = {counted.subject for counted in usage_counts if isinstance(counted.subject, bytes)}
    keys = await usage.keys_by_digest(database, digests, day)
    rows: list[AuditRow] = []
    cells: dict[Cell, tuple[int, float]] = {}
    listed: dict[str, set[str]] = {}
    for counted in usage_counts:
        subject, log_id = counted.subject, counted.log_id
        if isinstance(subject, RowTemplate):
            rows += _rows(counted, subject)
        elif isinstance(subject, str):
            holder = await find_session_holder(database, log_id, subject)
            about = RowTemplate(log_id, "request.refused", *holder, subject, subject)
            rows += _rows(counted, about)
        elif key := keys.get(subject):  # if not, the key's workspace was deleted
            about = RowTemplate(log_id, "api_key.used", "api_key", key.id, key.id, key.id)
            rows += _rows(counted, about, key.prefix)
            if key.workspace_id == log_id:
                may_fill = key.addresses_today + len(counted.counts) > ADDRESSES_PER_DAY
                if may_fill and key.id not in listed:
                    listed[key.id] = await usage.addresses_on(database, key.id, day)
                _add_cells(cells, key, counted, listed.get(key.id))
    rows.sort(key=lambda row: row.created_at)
    return [*usage.add_usage(cells), *map(append, rows), *await _login_events(database, rows, now)]
