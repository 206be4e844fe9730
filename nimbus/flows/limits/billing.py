"""Every workspace's use in a month, a page at a time."""

from collections.abc import AsyncGenerator
from typing import NamedTuple

from nimbus.domain.limits.quota import DAY_SECONDS
from nimbus.domain.limits.usage import Tallies
from nimbus.domain.records import Workspace
from nimbus.flows.limits.reading import read_tallies
from nimbus.flows.service.service import Service
from nimbus.storage.tables.workspaces import find_deleted, find_workspaces, past_and_present_ids

WORKSPACES_PER_PAGE = 48
_LANE = "billing"  # not the operator's lane, where a revocation may be waiting


class WorkspaceUse(NamedTuple):
    workspace_id: str
    workspace: Workspace | None  # None if it was deleted and the audit log has forgotten it
    deleted_at: float | None
    tallies: Tallies


async def stream_use(service: Service, days: range) -> AsyncGenerator[list[WorkspaceUse], None]:
    """Yield the workspaces by id. Those that were deleted before the first day are left out."""
    database, after, start = service.database, "", days.start * DAY_SECONDS
    while ids := await past_and_present_ids(database, _LANE, after, WORKSPACES_PER_PAGE):
        # In this order, a workspace that is deleted meanwhile is found by one read or the other.
        present = {each.id: each for each in await find_workspaces(database, _LANE, ids)}
        deleted = await find_deleted(database, _LANE, [each for each in ids if each not in present])
        tallies = await read_tallies(service, _LANE, ids, days)
        page = []
        for each in ids:
            workspace, deleted_at = deleted.get(each, (present.get(each), None))
            if each in present or tallies[each] or (deleted_at or -1) >= start:
                page.append(WorkspaceUse(each, workspace, deleted_at, tallies[each]))
        yield page
        after = ids[-1]
