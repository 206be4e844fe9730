"""A batch of concurrent deliveries to one webhook: claiming, sending, and storing the outcomes."""

import random
import sys

import trio

from nimbus.domain.access.owners import RequiredRights
from nimbus.domain.webhooks.records import (
    JITTER,
    Delivery,
    DeliveryAttempt,
    Webhook,
    delivery_after,
    webhook_after,
)
from nimbus.flows.service.service import Service
from nimbus.flows.webhooks.disabling import disable_webhook
from nimbus.flows.webhooks.sender import ATTEMPT_SECONDS, Sender
from nimbus.scheduling.fairness import FairGate
from nimbus.storage.tables.deliveries import (
    DELIVERIES,
    Queue,
    bodies_of,
    claim,
    due_deliveries,
    note_outcome,
)
from nimbus.storage.tables.owners import upheld_claims
from nimbus.storage.tables.webhooks import WEBHOOKS, note_health, require_unedited, webhook_by_id

CLAIM_SECONDS = 2 * ATTEMPT_SECONDS
_random = random.SystemRandom()  # leaves an embedding application's seeded generator alone


def _commit_gate(_: Service) -> FairGate:
    """All writes wait for a commit, so a workspace's webhooks get one place in it between them."""
    return FairGate(sys.maxsize, waiting_per_lane=sys.maxsize, most_lanes=sys.maxsize)


class DeliveryBatch:
    def __init__(self, service: Service, webhook: Webhook, deliveries: list[Delivery]) -> None:
        self._service = service
        self._webhook = webhook
        self.deliveries = deliveries

    async def _attempt_all(self, bodies: dict[str, str]) -> list[tuple[Delivery, DeliveryAttempt]]:
        sender, results = self._service.part(Sender), []

        async def attempt(delivery: Delivery) -> None:
            event_id = delivery.event_id
            results.append(
                (delivery, await sender.attempt(self._webhook, event_id, bodies[event_id]))
            )

        async with trio.open_nursery() as nursery:
            for delivery in self.deliveries:
                nursery.start_soon(attempt, delivery)
        return results

    async def run(self) -> None:
        """Send the batch. Raises 409 if another process claimed part, or the webhook was edited."""
        service, webhook, database = self._service, self._webhook, self._service.database
        lane = ("deliveries", webhook.workspace_id)
        needed = RequiredRights(webhook.workspace_id, webhook.owner_id, webhook.scopes)
        rows = await database.read(lane, bodies_of(self.deliveries))
        async with service.part(_commit_gate).turn(webhook.workspace_id):
            if is_upheld := await upheld_claims(database, lane, [needed], service.clock()):
                until = service.clock() + CLAIM_SECONDS
                claims = [claim(delivery, until) for delivery in self.deliveries]
                await database.commit([require_unedited(webhook), *claims])
        if not is_upheld:
            await disable_webhook(service, webhook, "owner_lost_access")
            return
        results = await self._attempt_all({row[0]: row[1] for row in rows})
        now = service.clock()
        outcomes = [
            note_outcome(delivery_after(delivery, attempt, now, _random.uniform(-JITTER, JITTER)))
            for delivery, attempt in results
        ]
        after = webhook_after(webhook, [attempt for _, attempt in results])
        async with service.part(_commit_gate).turn(webhook.workspace_id):
            await database.commit([*outcomes, note_health(after)] if after != webhook else outcomes)
        if after.disabled_reason is not None:
            await disable_webhook(service, after, after.disabled_reason)


async def next_batch(service: Service, queue: Queue, most: int) -> DeliveryBatch | None:
    now = service.clock()
    webhooks, due = await service.database.read_all(
        ("deliveries", queue.workspace_id),
        [
            webhook_by_id(queue.workspace_id, queue.webhook_id),
            due_deliveries(queue.webhook_id, now, most),
        ],
    )
    for webhook in WEBHOOKS.parse(webhooks):
        if due and webhook.active and webhook.held_until <= now:
            return DeliveryBatch(service, webhook, DELIVERIES.parse(due))
    return None
