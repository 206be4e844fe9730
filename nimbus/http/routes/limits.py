"""Routes that show the limits in force in a workspace, and its use of the guarded API."""

from msgspec import Struct

from nimbus.domain.errors import invalid
from nimbus.domain.limits.plans import Per
from nimbus.domain.limits.quota import DAY_SECONDS, MONTH_US, date_of, day_of, period_around
from nimbus.domain.limits.usage import SHADOW
from nimbus.domain.times import format_time
from nimbus.flows.limits import reading
from nimbus.http.guard.access import ADMINS, OPERATOR, Access
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.routing import RouteGroup
from nimbus.http.wire.periods import Month, Since, Until, days_of_month, period_starts

routes = RouteGroup()
operator_routes = RouteGroup()


class LimitView(Struct):
    """`remaining` and `reset_at` are null for a limit on keys or users if the reader is not one."""

    name: str
    per: Per
    category: str | None
    limit: int
    window: str
    burst: int | None
    remaining: int | None
    reset_at: str | None
    shadow: bool


class LimitsView(Struct):
    plan: str | None
    results: list[LimitView]


class WorkspaceUsageQuery(Struct):
    month: Month | None = None
    since: Since | None = None
    until: Until | None = None


class DayOfUse(Struct):
    day: str
    outcome: str
    requests: int
    cost: int


class DayInShadow(Struct):
    """What a shadow limit would have refused. These requests are among the allowed ones too."""

    day: str
    limit_name: str
    requests: int
    cost: int


class WorkspaceUsage(Struct):
    """Covers whole days in UTC, from the time `since` to just before the time `until`."""

    since: str
    until: str
    results: list[DayOfUse]
    shadowed: list[DayInShadow]


def _limit_view(each: reading.LimitReading) -> LimitView:
    limit, status = each
    return LimitView(
        name=limit.name,
        per=limit.per,
        category=limit.category,
        limit=limit.limit,
        window=limit.window,
        burst=None if limit.is_quota else limit.capacity,
        remaining=None if status is None else status.remaining,
        reset_at=None if status is None else format_time(status.reset_at),
        shadow=limit.shadow,
    )


@routes.add("GET", "/limits/", Access(management=True))
@operator_routes.add("GET", "/limits/", OPERATOR, errors=[(409, "conflict")])
async def read_limits(exchange: Exchange) -> LimitsView:
    """Costs the plan nothing, and works while the workspace is suspended or a quota is spent."""
    plan, readings = await reading.read_limits(exchange.service, exchange.caller)
    return LimitsView(plan, [_limit_view(each) for each in readings])


def _first_of_month(stop: int) -> int:
    return period_around(day_of(stop - 1), MONTH_US).start * DAY_SECONDS


def _days(query: WorkspaceUsageQuery, now: float) -> range:
    if query.since is None and query.until is None:
        return days_of_month(query.month, now)
    if query.month is not None:
        raise invalid("month", "give either a month, or since and until.")
    starts = period_starts(query.since, query.until, now, DAY_SECONDS, _first_of_month, "days")
    return range(day_of(starts.start), day_of(starts.stop))


@routes.add("GET", "/usage/", ADMINS)
@operator_routes.add("GET", "/usage/", OPERATOR)
async def read_workspace_usage(exchange: Exchange, query: WorkspaceUsageQuery) -> WorkspaceUsage:
    """Covers this month by default. A date in `until` is included, so use `month` for billing."""
    service, caller = exchange.service, exchange.caller
    days = _days(query, service.clock())
    found = await reading.read_tallies(service, caller.lane, [caller.workspace_id], days)
    since, until = (format_time(day * DAY_SECONDS) for day in (days.start, days.stop))
    usage = WorkspaceUsage(since, until, [], [])
    for (day, outcome), tally in sorted(found[caller.workspace_id].items()):
        date, figures = date_of(day).isoformat(), (tally.requests, tally.cost)
        if outcome.startswith(SHADOW):
            usage.shadowed.append(DayInShadow(date, outcome.removeprefix(SHADOW), *figures))
        else:
            usage.results.append(DayOfUse(date, outcome, *figures))
    return usage
