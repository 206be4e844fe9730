"""What is left of each limit, and what a workspace has used."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

from nimbus.actors.messages.limits import ListKeyDues, ListOwnDues, ReadLimits
from nimbus.domain import errors
from nimbus.domain.access.callers import Caller
from nimbus.domain.access.plan_settings import GIVE_THE_FILE
from nimbus.domain.limits.bucket import LimitStatus
from nimbus.domain.limits.plans import Due, Limit, per_minute
from nimbus.domain.limits.usage import Tallies, Tally
from nimbus.flows.service.service import Service
from nimbus.storage.tables.workspace_usage import find_tallies


class LimitReading(NamedTuple):
    limit: Limit
    status: LimitStatus | None  # None for a limit on each key or user, if the reader is not one


async def read_limits(service: Service, caller: Caller) -> tuple[str | None, list[LimitReading]]:
    """Return the plan of the workspace that the caller acts in, and the limits there.

    A key or a user gets the buckets that it pays in its home, and then the plan's limits. The
    operator's workspace must exist.
    """
    workspaces, here = service.workspaces, caller.workspace_id
    limits = await workspaces.ask(here, ReadLimits())
    if limits.is_plan_unknown:
        if caller.type == "operator":
            raise errors.conflict(f"The rules lack the plan {limits.plan!r}. {GIVE_THE_FILE}")
        raise errors.plan_unknown()
    of_plan: Sequence[Due]
    if caller.type == "operator":
        readings = [
            LimitReading(per_minute("key_rate_limit", "key", limits.key_rate_limit), None),
            LimitReading(per_minute("user_rate_limit", "user", limits.user_rate_limit), None),
        ]
        readings += await _read(service, here, limits.shared_due(here))
        shared = [each for each in limits.plan_limits if each.per == "workspace"]
        of_plan = [(each, each.subject_for(here)) for each in shared]
    else:
        own = await workspaces.ask(caller.home_id, ListOwnDues(caller))
        readings = _emptiest_of_each_name(await _read(service, caller.home_id, own))
        payer_id, is_key = caller.lineage_id or caller.subject, caller.session is None
        of_plan = limits.dues_of_plan(here, payer_id, is_key)
    counted = dict(await _read(service, here, of_plan))
    readings += [LimitReading(each, counted.get(each)) for each in limits.plan_limits]
    return limits.plan, readings


async def read_key_limits(service: Service, workspace_id: str, key_id: str) -> list[LimitReading]:
    """Return the plan's limits that count one of the workspace's keys apart from the others."""
    dues = await service.workspaces.ask(workspace_id, ListKeyDues(key_id))
    return await _read(service, workspace_id, dues) if dues else []


async def _read(service: Service, workspace_id: str, dues: Sequence[Due]) -> list[LimitReading]:
    statuses = await service.workspaces.read_statuses(workspace_id, dues)
    return [LimitReading(due[0], status) for due, status in zip(dues, statuses, strict=True)]


def _emptiest_of_each_name(readings: list[LimitReading]) -> list[LimitReading]:
    """A plan's ceiling has the name of the bucket that it bounds, and is shown as one with it."""
    by_name: dict[str, list[LimitReading]] = {}
    for reading in readings:
        by_name.setdefault(reading.limit.name, []).append(reading)
    return [
        min(alike, key=lambda each: each.status.remaining if each.status else 0)
        for alike in by_name.values()
    ]


async def read_tallies(
    service: Service, lane: Hashable, workspace_ids: Sequence[str], days: range
) -> dict[str, Tallies]:
    """Return the use of some workspaces. A cluster's lacks the other nodes' last two seconds."""
    # Memory first: an actor may leave at any time, but only after its tallies are stored.
    live = await service.workspaces.live_tallies(workspace_ids)
    found = await find_tallies(service.database, lane, workspace_ids, days)
    for workspace_id, tallies in live.items():
        stored = found[workspace_id]
        for place, tally in tallies.items():
            if place[0] in days and tally.requests > (stored.get(place) or Tally()).requests:
                stored[place] = tally
    return found
