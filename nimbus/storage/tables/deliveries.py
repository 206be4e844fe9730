"""SQL for webhook events, and for the queue and log of their deliveries."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from nimbus.domain.ids import new_id
from nimbus.domain.webhooks.events import Event
from nimbus.domain.webhooks.records import Delivery
from nimbus.storage.bulk import for_rows
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Statement, changed_meanwhile, placeholders
from nimbus.storage.table import Table, Window

DELIVERY_WAKEUP = "deliveries"
ABANDONED_WAKEUP = "abandoned deliveries"
DELIVERIES = Table("deliveries", Delivery, json_columns=["history"])

_ROWS_DELETED_AT_ONCE = 200
# This query skips from webhook to webhook in the index, so a backlog does not make it slower.
_WAITING = """
WITH RECURSIVE waiting (id) AS (
    SELECT min(webhook_id) FROM deliveries WHERE due_at IS NOT NULL
    UNION ALL
    SELECT (
        SELECT webhook_id FROM deliveries WHERE due_at IS NOT NULL AND webhook_id > waiting.id
        ORDER BY webhook_id, due_at LIMIT 1
    ) FROM waiting WHERE waiting.id IS NOT NULL
)
"""
_DUE = f"""{_WAITING}
SELECT * FROM (
    SELECT webhooks.id, workspace_id, held_until, (
        SELECT min(due_at) FROM deliveries WHERE webhook_id = webhooks.id AND due_at IS NOT NULL
    ) AS due_at FROM waiting CROSS JOIN webhooks WHERE webhooks.id = waiting.id AND active
) AS queues WHERE due_at <= $1 AND held_until <= $1
"""
_ABANDONED = f"""{_WAITING}
SELECT id FROM waiting
WHERE id IS NOT NULL AND NOT EXISTS (SELECT 1 FROM webhooks WHERE webhooks.id = waiting.id)
"""


class Queue(NamedTuple):
    """A webhook with deliveries to make."""

    due_at: float
    webhook_id: str
    workspace_id: str


def new_delivery(webhook_id: str, event_id: str, event_type: str, now: float) -> Delivery:
    return Delivery(new_id("dlv", now), webhook_id, event_id, event_type, now, now)


def insert_event(event: Event, provided: Statement | None = None) -> Statement:
    """Insert unless the workspace is gone or `provided` (arguments from $5) finds no row."""
    sql = (
        "INSERT INTO events (id, workspace_id, created_at, body)"
        " SELECT $1, id, $3, $4 FROM workspaces WHERE id = $2"
    )
    values = (event.id, event.workspace_id, float(event.created_at), event.body)
    if provided is None:
        return Statement(sql, values)
    return Statement(f"{sql} AND EXISTS ({provided.sql})", (*values, *provided.arguments))


def enqueue(delivery: Delivery) -> Statement:
    """Queue the delivery, unless its event is missing or its webhook was turned off meanwhile."""
    now = float(delivery.created_at)
    return Statement(
        "INSERT INTO deliveries (id, webhook_id, event_id, event_type, created_at, due_at)"
        " SELECT $1, $2, id, $4, $5, $6 FROM events WHERE id = $3"
        " AND EXISTS (SELECT 1 FROM webhooks WHERE id = $2 AND active)",
        (delivery.id, delivery.webhook_id, delivery.event_id, delivery.event_type, now, now),
        wakes=DELIVERY_WAKEUP,
    )


def fan_out(
    event: Event, webhook_ids: Iterable[str], provided: Statement | None = None
) -> list[Statement]:
    """Store the event, and queue a delivery to each webhook. With no webhooks, store nothing."""
    queued = [
        enqueue(new_delivery(each, event.id, event.type, event.created_at)) for each in webhook_ids
    ]
    return [insert_event(event, provided), *queued] if queued else []


def fan_out_many(events: Sequence[Event], webhook_ids: Sequence[str]) -> list[Statement]:
    """Like `fan_out`, with many deliveries to a statement, as PostgreSQL answers each in turn."""
    sql = (
        "INSERT INTO deliveries (id, webhook_id, event_id, event_type, created_at, due_at)"
        " SELECT column1, column2, id, column4, created_at, created_at"
        " FROM (VALUES {}) AS queued CROSS JOIN events WHERE id = column3"
        " AND EXISTS (SELECT 1 FROM webhooks WHERE webhooks.id = column2 AND active)"
    )
    rows = [
        (new_id("dlv", event.created_at), webhook_id, event.id, event.type)
        for event in events
        for webhook_id in webhook_ids
    ]
    queued = [each._replace(wakes=DELIVERY_WAKEUP) for each in for_rows(sql, rows)]
    return [*map(insert_event, events), *queued] if queued else []


async def queues_due_by(database: Database, time: float) -> list[Queue]:
    rows = await database.read("deliveries", Statement(_DUE, (float(time),)))
    return [Queue(max(held, due), webhook, workspace) for webhook, workspace, held, due in rows]


def due_deliveries(webhook_id: str, now: float, most: int) -> Statement:
    condition = "webhook_id = $1 AND due_at <= $2 ORDER BY due_at LIMIT $3"
    return DELIVERIES.select(condition, webhook_id, float(now), most)


def bodies_of(deliveries: Sequence[Delivery]) -> Statement:
    sql = f"SELECT id, body FROM events WHERE id IN ({placeholders(len(deliveries))})"
    return Statement(sql, [delivery.event_id for delivery in deliveries])


def claim(delivery: Delivery, until: float) -> Statement:
    """Count an attempt and postpone the delivery, so that it is retried after a crash."""
    return Statement(
        "UPDATE deliveries SET due_at = $3, attempts = attempts + 1"
        " WHERE id = $1 AND attempts = $2 AND due_at IS NOT NULL",
        (delivery.id, delivery.attempts, float(until)),
        if_no_row=changed_meanwhile,
    )


def note_outcome(delivery: Delivery) -> Statement:
    """Store an attempt's outcome, unless the claim has expired and another attempt has begun."""
    update = DELIVERIES.update(delivery, ["attempts", "due_at", "status", "history"])
    return Statement(f"{update.sql} AND attempts = $2", update.arguments)


def delivery_by_id(webhook_id: str, delivery_id: str) -> Statement:
    return DELIVERIES.select("webhook_id = $1 AND id = $2", webhook_id, delivery_id)


def count_deliveries_of_event(delivery: Delivery) -> Statement:
    """Count the event's deliveries to the webhook. `|| ''` avoids a scan of the webhook's log."""
    sql = "SELECT count(*) FROM deliveries WHERE event_id = $1 AND webhook_id || '' = $2"
    return Statement(sql, (delivery.event_id, delivery.webhook_id))


def newest_deliveries(webhook_id: str, window: Window, status: str | None) -> Statement:
    """Select one row more than the window's size, to tell whether another page follows."""
    condition, arguments = "webhook_id = $2", [webhook_id]
    for test, value in (("status =", status), ("id <", window.after)):
        if value:
            arguments.append(value)
            condition += f" AND {test} ${len(arguments) + 1}"
    return DELIVERIES.select(f"{condition} ORDER BY id DESC LIMIT $1", window.size + 1, *arguments)


async def _delete_deliveries(database: Database, condition: str, *arguments: object) -> None:
    some = f"SELECT id FROM deliveries WHERE {condition} LIMIT {_ROWS_DELETED_AT_ONCE}"
    while await database.read("pruning", Statement(some, arguments)):
        sql = f"DELETE FROM deliveries WHERE id IN ({some})"
        await database.commit([Statement(sql, arguments)])


async def drop_abandoned_queues(database: Database) -> None:
    """Delete the pending deliveries of deleted webhooks, which slow each search for due ones."""
    for (webhook_id,) in await database.read("pruning", Statement(_ABANDONED)):
        await _delete_deliveries(database, "webhook_id = $1 AND due_at IS NOT NULL", webhook_id)


async def prune_events(database: Database, finished_before: float, pending_before: float) -> None:
    """Delete old events and their deliveries in batches. Keep an event while any delivery stays."""
    unwanted = (  # with NOT EXISTS, PostgreSQL may read all deliveries each time
        "created_at < $1 AND (SELECT 1 FROM deliveries WHERE event_id = events.id AND"
        " (deliveries.created_at >= $1 OR (due_at IS NOT NULL AND deliveries.created_at >= $2))"
        " LIMIT 1) IS NULL"
    )
    limits, reached = (float(finished_before), float(pending_before)), 0.0
    find = f"SELECT id, created_at FROM events WHERE {unwanted} AND created_at >= $3"
    find += f" ORDER BY created_at LIMIT {_ROWS_DELETED_AT_ONCE}"
    while rows := await database.read("pruning", Statement(find, (*limits, reached))):
        ids, arguments = placeholders(len(rows), 3), (*limits, *(row[0] for row in rows))
        found = f"FROM events WHERE id IN ({ids}) AND {unwanted}"
        # Deliveries go first, since the cascade would delete any number of them in one commit.
        await _delete_deliveries(database, f"event_id IN (SELECT id {found})", *arguments)
        await database.commit([Statement(f"DELETE {found}", arguments)])
        reached = rows[-1][1]
