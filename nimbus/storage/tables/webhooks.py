"""SQL for webhooks."""

from collections.abc import Iterable

import msgspec

from nimbus.domain.webhooks.events import Subscriptions
from nimbus.domain.webhooks.records import Webhook
from nimbus.storage.drivers.driver import Row, Statement, changed_meanwhile, placeholders
from nimbus.storage.table import Table

WEBHOOKS = Table("webhooks", Webhook, json_columns=["event_subscriptions", "scopes"])

_SUBSCRIPTIONS = "SELECT workspace_id, id, event_subscriptions FROM webhooks WHERE active AND"


def webhook_by_id(workspace_id: str, webhook_id: str) -> Statement:
    return WEBHOOKS.select("workspace_id = $1 AND id = $2", workspace_id, webhook_id)


def due_notices() -> Statement:
    return WEBHOOKS.select("notice_due ORDER BY id")


def count_webhooks(workspace_id: str) -> Statement:
    return Statement("SELECT count(*) FROM webhooks WHERE workspace_id = $1", (workspace_id,))


def subscriptions_in(*workspace_ids: str) -> Statement:
    listed = placeholders(len(workspace_ids))
    return Statement(f"{_SUBSCRIPTIONS} workspace_id IN ({listed})", workspace_ids)


def delete_webhooks_of(workspace_id: str) -> Statement:
    return Statement("DELETE FROM webhooks WHERE workspace_id = $1", (workspace_id,))


def parse_subscriptions_of(workspace_id: str, rows: Iterable[Row]) -> dict[str, Subscriptions]:
    return {
        webhook_id: tuple(msgspec.json.decode(names))
        for home_id, webhook_id, names in rows
        if home_id == workspace_id
    }


def hand_over_webhooks(owner_id: str, successor_id: str) -> Statement:
    sql = "UPDATE webhooks SET owner_id = $2 WHERE owner_id = $1"
    return Statement(sql, (owner_id, successor_id))


def require_unedited(webhook: Webhook) -> Statement:
    return Statement(
        "UPDATE webhooks SET revision = $2 WHERE id = $1 AND revision = $2",
        (webhook.id, webhook.revision),
        if_no_row=changed_meanwhile,
    )


def note_health(webhook: Webhook) -> Statement:
    """Store the webhook's failures and pause, unless it was edited meanwhile."""
    return Statement(
        "UPDATE webhooks SET failures = $3, failing_since = $4, held_until = $5"
        " WHERE id = $1 AND revision = $2",
        (webhook.id, webhook.revision, webhook.failures, webhook.failing_since, webhook.held_until),
    )
