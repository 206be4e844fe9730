"""Account Settings → API Keys → a key's usage."""

from datetime import datetime
from typing import NamedTuple

from nimbus.domain.limits.usage import ALLOWED
from nimbus.http.console.base.routing import Pages
from nimbus.http.console.base.visit import Visit
from nimbus.http.guard.routing import Reply
from nimbus.http.routes.keys import MANAGE_KEYS, read_key
from nimbus.http.routes.usage import KeyUsage, UsageQuery, usage_of

pages = Pages()

_LABELS = {"minute": "%H:%M", "hour": "%d %b, %H:%M", "day": "%d %b"}


class Bar(NamedTuple):
    label: str
    allowed: int
    limited: int
    refused: int

    @property
    def total(self) -> int:
        return self.allowed + self.limited + self.refused


def _bars(usage: KeyUsage) -> list[Bar]:
    bars = []
    for period in usage.series:
        allowed, limited = (period.outcomes.get(name, 0) for name in (ALLOWED, "rate_limited"))
        label = datetime.fromisoformat(period.start).strftime(_LABELS[usage.interval])
        bars.append(Bar(label, allowed, limited, period.total - allowed - limited))
    return bars


def _top_of_axis(highest: int) -> int:
    """Round up to an even, round number, so that the middle of the axis is a whole number too."""
    unit: int = 10 ** (len(str(highest)) - 1)
    return next(step * unit for step in (2, 4, 6, 8, 10) if step * unit >= highest)


@pages.get("/keys/<key_id>/usage/", MANAGE_KEYS)
async def show_usage(visit: Visit, key_id: str) -> Reply:
    key = await read_key(visit.exchange, key_id)
    usage = await usage_of(visit.exchange, key, visit.read(UsageQuery))
    bars = _bars(usage)
    top = _top_of_axis(max((bar.total for bar in bars), default=0))
    return await visit.page("audit/usage.html", key=key, usage=usage, bars=bars, top=top)
