"""Workspace → Plan and usage. Every member sees the meters, and admins the month's chart too."""

from collections import Counter
from typing import NamedTuple

from nimbus.actors.messages.limits import CountKeys
from nimbus.domain.limits.quota import date_of
from nimbus.domain.limits.usage import SHADOW
from nimbus.flows.limits.reading import read_limits, read_tallies
from nimbus.http.console.base.charts import Bar, bar_of
from nimbus.http.console.base.routing import Pages
from nimbus.http.console.base.visit import Visit
from nimbus.http.guard.access import ANY_CREDENTIAL
from nimbus.http.guard.routing import Reply
from nimbus.http.wire.periods import days_of_month

pages = Pages()


class Month(NamedTuple):
    name: str
    bars: list[Bar]
    cost: int
    over_shadow_limits: Counter[str]  # requests, by the limit's name


async def _this_month(visit: Visit) -> Month:
    caller, days = visit.exchange.caller, days_of_month(None, visit.service.clock())
    found = await read_tallies(visit.service, caller.lane, [caller.workspace_id], days)
    by_day: dict[int, dict[str, int]] = {day: {} for day in days}
    cost, over_shadow_limits = 0, Counter[str]()
    for (day, outcome), tally in found[caller.workspace_id].items():
        if outcome.startswith(SHADOW):  # these requests are among the allowed ones as well
            over_shadow_limits[outcome.removeprefix(SHADOW)] += tally.requests
        else:
            by_day[day][outcome] = tally.requests
            cost += tally.cost
    bars = [bar_of(f"{date_of(day):%d %b}", outcomes) for day, outcomes in by_day.items()]
    return Month(f"{date_of(days.start):%B %Y}", bars, cost, over_shadow_limits)


@pages.get("/plan/", ANY_CREDENTIAL)
async def show_plan(visit: Visit) -> Reply:
    service, caller = visit.service, visit.exchange.caller
    plan, readings = await read_limits(service, caller)
    return await visit.page(
        "plan/plan.html",
        plan=plan,
        readings=readings,
        key_count=await service.workspaces.ask(caller.workspace_id, CountKeys()),
        month=await _this_month(visit) if caller.is_admin else None,
    )
