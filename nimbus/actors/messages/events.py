"""Webhook events that are sent on request: tests, replays, and those a guarded API publishes."""

from typing import Any

from nimbus.actors.messages.webhooks import webhook_to_change
from nimbus.actors.state.draft import Draft
from nimbus.actors.state.message_types import Change
from nimbus.domain import errors
from nimbus.domain.scopes import require_scopes
from nimbus.domain.webhooks.events import TEST_EVENT, Event, new_event, scope_to_publish
from nimbus.domain.webhooks.records import Delivery, Webhook
from nimbus.storage.tables.deliveries import (
    DELIVERIES,
    count_deliveries_of_event,
    delivery_by_id,
    enqueue,
    fan_out,
    insert_event,
    new_delivery,
)
from nimbus.storage.tables.throttles import StoredThrottle

MOST_REPLAYS = 50  # per event and webhook, since each replay keeps the earlier ones stored
_TESTS = StoredThrottle("test events", burst=30, every_seconds=10)
_REPLAYS = StoredThrottle("replays", burst=1000, every_seconds=1)


def _queue(draft: Draft, webhook: Webhook, event_id: str, event_type: str) -> Delivery:
    if not webhook.active:
        raise errors.conflict("This webhook is turned off. Turn it on first.")
    delivery = new_delivery(webhook.id, event_id, event_type, draft.now)
    draft.write(enqueue(delivery)._replace(if_no_row=lambda: errors.not_found("delivery")))
    return delivery


class SendTestEvent(Change[Delivery]):
    webhook_id: str

    async def plan(self, draft: Draft) -> Delivery:
        webhook, home_id = await webhook_to_change(draft, self.webhook_id), draft.state.id
        data = {"id": webhook.id, "workspace_id": home_id, "name": webhook.name}
        event = new_event(home_id, TEST_EVENT, data, draft.now)
        draft.write(_TESTS.charge(home_id, draft.now), insert_event(event))
        draft.audit("webhook.tested", webhook.id, event_id=event.id)
        return _queue(draft, webhook, event.id, event.type)


class ReplayDelivery(Change[Delivery]):
    """Queues the same event as a new delivery, so the log keeps the outcome of the first one."""

    webhook_id: str
    delivery_id: str

    async def plan(self, draft: Draft) -> Delivery:
        webhook = await webhook_to_change(draft, self.webhook_id)
        (rows,) = await draft.read(delivery_by_id(webhook.id, self.delivery_id))
        if not rows:
            raise errors.not_found("delivery")
        (earlier,) = DELIVERIES.parse(rows)
        (counted,) = await draft.read(count_deliveries_of_event(earlier))
        if counted[0][0] > MOST_REPLAYS:
            raise errors.conflict(
                f"An event is replayed {MOST_REPLAYS} times at most. Send a test event instead."
            )
        draft.write(_REPLAYS.charge(draft.state.id, draft.now))
        draft.audit("webhook.replayed", webhook.id, event_id=earlier.event_id)
        return _queue(draft, webhook, earlier.event_id, earlier.event_type)


class PublishEvent(Change[Event]):
    type: str
    data: dict[str, Any]
    on_behalf_of: str | None = None  # the user or key whose request an embedding application serves
    shares_commit = True

    async def plan(self, draft: Draft) -> Event:
        require_scopes(draft.caller.scopes, [scope_to_publish(draft.state.scopes, self.type)])
        event = new_event(draft.workspace.id, self.type, self.data, draft.now)
        draft.write(*fan_out(event, draft.subscribers(event.type)))
        details = {"on_behalf_of": self.on_behalf_of} if self.on_behalf_of else {}
        draft.audit("event.published", event.id, type=event.type, **details)
        return event
