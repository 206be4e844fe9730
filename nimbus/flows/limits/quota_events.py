"""Queues `workspace.quota_warning` and `workspace.quota_reached`, each once a period."""

from contextlib import suppress

import trio
from msgspec import Struct

from nimbus.domain.errors import Problem
from nimbus.domain.limits.alerts import QuotaAlert
from nimbus.domain.limits.plans import Per
from nimbus.domain.times import format_time
from nimbus.domain.webhooks.events import new_event, subscribers
from nimbus.flows.service.service import Service
from nimbus.storage.drivers.driver import Statement, changed_meanwhile
from nimbus.storage.tables.deliveries import fan_out
from nimbus.storage.tables.single_use import spend
from nimbus.storage.tables.webhooks import parse_subscriptions_of, subscriptions_in

_AT_EXIT_SECONDS = 2


class QuotaEventData(Struct, omit_defaults=True):
    workspace_id: str
    limit_name: str
    per: Per
    category: str | None
    window: str
    limit: int
    spent: int
    reset_at: str
    key_id: str | None = None  # set unless the quota is the whole workspace's
    user_id: str | None = None


def _data_of(alert: QuotaAlert) -> QuotaEventData:
    limit, reset_at = alert.limit, format_time(alert.ends_at)
    figures = limit.name, limit.per, limit.category, limit.window, limit.limit, alert.spent
    data = QuotaEventData(alert.workspace_id, *figures, reset_at)
    if limit.per != "workspace":
        setattr(data, "key_id" if alert.payer_id.startswith("key_") else "user_id", alert.payer_id)
    return data


async def _statements_for(service: Service, alert: QuotaAlert) -> list[Statement]:
    workspace_id = alert.workspace_id
    rows = await service.database.read("quota events", subscriptions_in(workspace_id))
    webhook_ids = subscribers(parse_subscriptions_of(workspace_id, rows), alert.type)
    event = new_event(workspace_id, alert.type, _data_of(alert), service.clock())
    return [spend(alert.name, alert.ends_at, changed_meanwhile), *fan_out(event, webhook_ids)]


async def queue_quota_events(service: Service) -> None:
    """An alert stays in the queue until its event is known to be stored."""
    alerts = service.quota_alerts
    while alert := alerts.next_in_turn():
        try:
            await service.database.commit(await _statements_for(service, alert))
        except Problem as problem:
            if problem.status != 409:  # which means that it was sent before
                raise
        alerts.remove(alert)


async def queue_last_quota_events(service: Service) -> None:
    """Call this at exit, since no later request may come to note the events again."""
    with trio.move_on_after(_AT_EXIT_SECONDS) as scope, suppress(Problem):
        scope.shield = True
        await queue_quota_events(service)
