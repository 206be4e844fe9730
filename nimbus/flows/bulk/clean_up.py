"""Commits the slices of bulk changes: the first before the answer, the rest in the background.

One owner's changes are done in order, so a workspace's deletion never takes away keys whose
revocation is yet to be logged. Owners take turns, a slice each. Any node may do any slice.
"""

from collections.abc import Awaitable, Callable, Hashable
from contextlib import suppress

import trio

from nimbus.domain.errors import Problem
from nimbus.flows.bulk import announcements, slices
from nimbus.flows.service.service import Service
from nimbus.storage.tables.bulk_changes import (
    BULK_WAKEUP,
    BulkChange,
    Kind,
    finish,
    move_on,
    oldest_of,
    owners_with_work,
)

SLICES_BEFORE_THE_ANSWER = 4
_NEXT_SLICE: dict[Kind, Callable[[Service, Hashable, BulkChange], Awaitable[slices.Slice]]] = {
    "end_sessions": slices.end_sessions,
    "clear_two_factor": slices.clear_two_factor,
    "revoke_keys": slices.revoke_keys,
    "set_creator_role": slices.set_creator_role,
    "drop_links": slices.delete_dependents,
    "delete": slices.delete_dependents,
    "announce": announcements.next_slice,
}


async def _do_slice(service: Service, lane: Hashable, change: BulkChange) -> bool:
    """Return False if another task or node has done it first."""
    done = await _NEXT_SLICE[change.kind](service, lane, change)
    transaction = [move_on(change, done.reached), *done.statements]
    if done.is_last:
        transaction += slices.quietly(service, [finish(change)])
    with trio.CancelScope(shield=True):
        try:
            await service.database.commit(transaction)
        except Problem as problem:
            if problem.status == 409:
                return False
            raise
        finally:
            await service.workspaces.refresh_accounts(done.changed_users)
    return True


async def clean_up_some(service: Service, owner_id: str) -> None:
    """Call this before answering a bulk change, so that one of ordinary size is done by then."""
    lane = ("bulk", owner_id)
    with suppress(Problem):  # the change holds anyway
        for _ in range(SLICES_BEFORE_THE_ANSWER):
            if (change := await oldest_of(service.database, lane, owner_id)) is None:
                return
            await _do_slice(service, lane, change)
    service.database.wake(BULK_WAKEUP)


async def clean_up_all(service: Service) -> None:
    left_to_others: set[str] = set()
    while owners := sorted({*await owners_with_work(service.database)} - left_to_others):
        for owner_id in owners:
            began = trio.current_time()
            change = await oldest_of(service.database, BULK_WAKEUP, owner_id)
            if change is not None and not await _do_slice(service, BULK_WAKEUP, change):
                left_to_others.add(owner_id)
            # Resting as long as it works leaves half of the writer's time to everyone else.
            await trio.sleep(min(trio.current_time() - began, 0.1))
