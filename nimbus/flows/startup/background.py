"""The periodic tasks of a running server. A command that only opens the database runs none."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

import trio

from nimbus.flows.audit.pruning import prune
from nimbus.flows.bulk.clean_up import clean_up_all
from nimbus.flows.limits.quota_events import queue_last_quota_events, queue_quota_events
from nimbus.flows.mail.key_notices import warn_of_expiring_keys
from nimbus.flows.mail.sending import send_due_mail
from nimbus.flows.mail.transports import choose_transport
from nimbus.flows.metrics.loop_watch import LoopWatch
from nimbus.flows.service.periodic import PeriodicTask
from nimbus.flows.service.service import Service
from nimbus.flows.webhooks.disabling import send_due_notices
from nimbus.flows.webhooks.dispatcher import POLL_SECONDS, Dispatcher
from nimbus.storage.tables.bulk_changes import BULK_WAKEUP
from nimbus.storage.tables.deliveries import (
    ABANDONED_WAKEUP,
    DELIVERY_WAKEUP,
    drop_abandoned_queues,
    prune_events,
)
from nimbus.storage.tables.mail import MAIL_WAKEUP
from nimbus.storage.tables.owners import NOTICE_WAKEUP, end_owned_by_expired
from nimbus.storage.tables.pruning import clear_expired_rows

PRUNING_WAKEUP = "old deliveries"
_DAY = 86_400
_FURTHER_DAYS_IF_PENDING = 7


async def _prune_deliveries(service: Service) -> None:
    cutoff = service.clock() - service.settings.delivery_retention_days * _DAY
    await prune_events(service.database, cutoff, cutoff - _FURTHER_DAYS_IF_PENDING * _DAY)


@asynccontextmanager
async def open_background_tasks(service: Service) -> AsyncIterator[None]:
    """Run the tasks until exit cancels them. Work they had claimed is retried after a restart."""
    database, clock = service.database, service.clock
    tasks = [
        PeriodicTask(MAIL_WAKEUP, 20, partial(send_due_mail, choose_transport(service.settings))),
        PeriodicTask("key notices", 900, warn_of_expiring_keys),
        PeriodicTask("lapsed", 3600, lambda _: clear_expired_rows(database, clock())),
        PeriodicTask("expired owners", 60, lambda _: end_owned_by_expired(database, clock())),
        PeriodicTask("signing keys", 1, lambda _: service.key_ring.reload_if_in_doubt()),
        PeriodicTask("usage counts", 5, lambda _: service.recorder.write_due()),
        PeriodicTask("quota events", 1, queue_quota_events),
        PeriodicTask(BULK_WAKEUP, 5, clean_up_all),
        PeriodicTask("pruning", 3600, prune),
        PeriodicTask(DELIVERY_WAKEUP, POLL_SECONDS, lambda _: Dispatcher(service).run()),
        PeriodicTask(NOTICE_WAKEUP, 60, send_due_notices),
        PeriodicTask(PRUNING_WAKEUP, 3600, _prune_deliveries),
        PeriodicTask(ABANDONED_WAKEUP, 3600, lambda _: drop_abandoned_queues(database)),
    ]
    try:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(service.part(LoopWatch).run)
            for task in tasks:
                nursery.start_soon(task.repeat, service)
            try:
                yield
            finally:
                nursery.cancel_scope.cancel()
    finally:
        await queue_last_quota_events(service)
