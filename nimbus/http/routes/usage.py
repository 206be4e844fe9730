"""The route that reports an API key's usage over time, by IP address and by scope."""

from collections import Counter

from msgspec import Struct

from nimbus.domain.scopes import Scopes
from nimbus.domain.times import format_time
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.routing import RouteGroup
from nimbus.http.guard.turns import pacer_of
from nimbus.http.routes.keys import MANAGE_KEYS, KeyView, read_key
from nimbus.http.wire.periods import Since, Until, period_starts
from nimbus.storage.audit import usage
from nimbus.storage.audit.usage import DAY, Interval, Total, period_of

routes = RouteGroup()

_DEFAULT_PERIODS = {"minute": 60, "hour": 48, "day": 30}


class UsageQuery(Struct):
    interval: Interval = "hour"
    since: Since | None = None
    until: Until | None = None


class UsagePeriod(Struct):
    start: str
    total: int
    outcomes: dict[str, int]


class AddressUsage(Struct):
    """`ip` is an IP address, "unknown", or "other" for addresses past the limit on those kept."""

    ip: str
    requests: int
    first_seen_on: str
    last_seen_at: str


class ScopeUsage(Struct):
    scope: str
    requests: int
    last_at: str


class KeyUsage(Struct):
    """The IP addresses and scopes cover the last 90 days, whatever `since` and `until` are."""

    key_id: str
    request_count: int
    last_used_at: str | None
    interval: Interval
    since: str
    until: str
    total: int
    outcomes: dict[str, int]
    series: list[UsagePeriod]
    addresses: list[AddressUsage]
    scopes_used: list[ScopeUsage]
    scopes_lacking: list[ScopeUsage]
    scopes_unused: Scopes


def _periods(query: UsageQuery, now: float) -> range:
    """Return the start time of each minute, hour or day that the query's time range overlaps."""
    step = usage.SECONDS[query.interval]
    length, unit = _DEFAULT_PERIODS[query.interval] * step, f"{query.interval}s"
    return period_starts(query.since, query.until, now, step, lambda stop: stop - length, unit)


def _scopes(totals: list[Total]) -> list[ScopeUsage]:
    return [ScopeUsage(each.name, each.requests, format_time(each.last_at)) for each in totals]


async def usage_of(exchange: Exchange, key: KeyView, query: UsageQuery) -> KeyUsage:
    service, now = exchange.service, exchange.service.clock()
    periods = _periods(query, now)
    await service.recorder.settle(key.workspace_id)
    first_day = period_of(now, DAY) - (usage.DETAIL_DAYS - 1) * DAY
    counts, (addresses, used, lacking) = await usage.read_usage(
        service.database, exchange.caller.lane, key.id, query.interval, periods, first_day
    )
    by_period: dict[int, dict[str, int]] = {start: {} for start in periods}
    outcomes: Counter[str] = Counter()
    pacer, series, sources = pacer_of(exchange), list[UsagePeriod](), list[AddressUsage]()
    for start, outcome, requests in counts:
        by_period[start][outcome] = requests
        outcomes[outcome] += requests
        await pacer.pace()
    for start, each in by_period.items():
        series.append(UsagePeriod(format_time(start), sum(each.values()), each))
        await pacer.pace()
    for ip, requests, day, last_at in addresses:
        sources.append(AddressUsage(ip, requests, format_time(day)[:10], format_time(last_at)))
        await pacer.pace()
    return KeyUsage(
        key_id=key.id,
        request_count=key.request_count,
        last_used_at=key.last_used_at,
        interval=query.interval,
        since=format_time(periods.start),
        until=format_time(periods.stop),
        total=outcomes.total(),
        outcomes=dict(outcomes.most_common()),
        series=series,
        addresses=sources,
        scopes_used=_scopes(used),
        scopes_lacking=_scopes(lacking),
        scopes_unused=tuple(sorted(set(key.scopes) - {each.name for each in used})),
    )


@routes.add("GET", "/api-keys/<key_id>/usage/", MANAGE_KEYS)
async def read_key_usage(exchange: Exchange, key_id: str, query: UsageQuery) -> KeyUsage:
    return await usage_of(exchange, await read_key(exchange, key_id), query)
