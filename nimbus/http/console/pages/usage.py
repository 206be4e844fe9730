"""Account Settings → API Keys → a key's usage."""

from datetime import datetime

from nimbus.http.console.base.charts import Bar, bar_of
from nimbus.http.console.base.routing import Pages
from nimbus.http.console.base.visit import Visit
from nimbus.http.guard.routing import Reply
from nimbus.http.routes.keys import MANAGE_KEYS, read_key
from nimbus.http.routes.usage import KeyUsage, UsageQuery, usage_of

pages = Pages()

_LABELS = {"minute": "%H:%M", "hour": "%d %b, %H:%M", "day": "%d %b"}


def _bars(usage: KeyUsage) -> list[Bar]:
    form = _LABELS[usage.interval]
    return [
        bar_of(datetime.fromisoformat(period.start).strftime(form), period.outcomes)
        for period in usage.series
    ]


@pages.get("/keys/<key_id>/usage/", MANAGE_KEYS)
async def show_usage(visit: Visit, key_id: str) -> Reply:
    key = await read_key(visit.exchange, key_id)
    usage = await usage_of(visit.exchange, key, await visit.read(UsageQuery))
    return await visit.page("audit/usage.html", key=key, usage=usage, bars=_bars(usage))
