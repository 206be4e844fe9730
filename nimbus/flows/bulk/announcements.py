"""Tells each of a user's workspaces of a change to the account: an audit row, and any event."""

from collections.abc import Hashable

from msgspec.structs import replace

from nimbus.domain.access.views import member_view
from nimbus.domain.audit.chain import AuditRow
from nimbus.domain.records import Member, User
from nimbus.domain.scopes import Role
from nimbus.domain.webhooks.events import new_event
from nimbus.flows.bulk.slices import ROWS_PER_SLICE, Slice, find_subscribers, while_small
from nimbus.flows.service.service import Service
from nimbus.scheduling.pacing import Pacer
from nimbus.storage.audit.appending import append_like
from nimbus.storage.drivers.driver import Statement
from nimbus.storage.tables.bulk_changes import Announcement, BulkChange, begin
from nimbus.storage.tables.deliveries import fan_out
from nimbus.storage.tables.members import homes_of

_HOMES_PER_CHANGE = 500  # each slice reads its change's whole list
_IS_STILL_MEMBER = "SELECT 1 FROM members WHERE workspace_id = $2 AND user_id = $5"


async def announce(
    service: Service,
    user_id: str,
    audit: AuditRow,
    only_in: str | None,
    event: tuple[str, User] | None,
) -> list[Statement]:
    """Return the statements that tell the first workspaces, and bulk changes for the others."""
    lane = object()  # its own, so that no flood can delay a revocation
    rows = [] if only_in else await service.database.read(lane, homes_of(user_id))
    if not rows:
        return [append_like(audit, only_in, user_id)]
    news = Announcement([])
    if event is not None:
        news = Announcement([], event[0], event[1].email, event[1].disabled)

    def change_for(start: int) -> BulkChange:
        homes = [(row[0], row[1], row[2]) for row in rows[start : start + _HOMES_PER_CHANGE]]
        some = replace(news, homes=homes)
        return BulkChange("announce", user_id, user_id, audit.created_at, audit, announcement=some)

    first = await next_slice(service, lane, change_for(0))
    statements = first.statements
    starts = range(int(first.reached), len(rows), _HOMES_PER_CHANGE)
    await Pacer(user_id).each(starts, lambda start: statements.extend(begin(change_for(start))))
    return statements


async def next_slice(service: Service, lane: Hashable, change: BulkChange) -> Slice:
    news, audit, user_id = change.announcement, change.audit, change.subject
    assert news is not None
    assert audit is not None
    start = int(change.reached or 0)
    homes = news.homes[start : start + ROWS_PER_SLICE]
    event_type = news.event_type or ""
    listening = await find_subscribers(service, lane, [home[0] for home in homes], event_type)
    # A workspace that the user has just left must not learn their new e-mail address.
    provided = Statement(_IS_STILL_MEMBER, (user_id,)) if event_type == "member.updated" else None

    def tell(home: tuple[str, Role, float]) -> list[Statement]:
        home_id, role, joined_at = home
        statements = [append_like(audit, home_id, user_id)]
        if webhook_ids := listening.get(home_id):
            view = member_view(Member(home_id, user_id, news.email, news.disabled, role, joined_at))
            event = new_event(home_id, event_type, view, change.created_at)
            statements += fan_out(event, webhook_ids, provided)
        return statements

    told, statements = await while_small(change.owner_id, homes, tell)
    reached = start + len(told)
    return Slice(statements, str(reached), is_last=reached == len(news.homes))
