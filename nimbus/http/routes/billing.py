"""The operator's CSV of every workspace's use in a month."""

from collections import Counter
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing

from msgspec import Struct

from nimbus.domain.limits.quota import date_of
from nimbus.domain.limits.usage import ALLOWED, SHADOW
from nimbus.domain.times import format_time
from nimbus.flows.limits.billing import WorkspaceUse, stream_use
from nimbus.flows.service.service import Service
from nimbus.http.guard.access import OPERATOR
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.routing import Raw, Reply, RouteGroup
from nimbus.http.guard.turns import parse_in_turns
from nimbus.http.wire import spreadsheets
from nimbus.http.wire.inputs import NoFields, read_query
from nimbus.http.wire.periods import Month, days_of_month
from nimbus.http.wire.spreadsheets import csv_lines, json_cell, text_cell
from nimbus.scheduling.pacing import Pacer

routes = RouteGroup()

_HEADER = (
    *("workspace_id", "name", "plan", "month"),
    *("requests", "cost", "refused", "rate_limited", "quota_exceeded"),
    *("tier", "suspended", "created_at", "deleted_at", "limit_overrides", "metadata"),
)
# The quote is never closed, so that a strict CSV reader refuses the file.
_BROKEN_OFF = b'"INCOMPLETE: the export failed here. Download it again.\r\n'


class BillingQuery(Struct):
    month: Month | None = None


def _cells(use: WorkspaceUse, month: str, default_plan: str | None) -> Sequence[object]:
    requests, cost, refusals = 0, 0, Counter[str]()
    for (_, outcome), tally in use.tallies.items():
        if outcome == ALLOWED:
            requests, cost = requests + tally.requests, cost + tally.cost
        elif not outcome.startswith(SHADOW):
            refusals[outcome] += tally.requests
    refused = refusals.total(), refusals["rate_limited"], refusals["quota_exceeded"]
    figures = month, requests, cost, *refused
    if (workspace := use.workspace) is None:
        cells = (use.workspace_id, None, None, *figures)
        return cells + (None,) * (len(_HEADER) - len(cells))
    return (
        *(workspace.id, text_cell(workspace.name), text_cell(workspace.plan or default_plan)),
        *figures,
        *(workspace.tier, str(workspace.suspended).lower()),
        *(format_time(workspace.created_at), format_time(use.deleted_at)),
        *(json_cell(workspace.limit_overrides), json_cell(workspace.metadata or {})),
    )


async def _pieces(service: Service, days: range, month: str) -> AsyncGenerator[bytes, None]:
    pacer = Pacer("billing")
    yield csv_lines([_HEADER])
    try:
        async with aclosing(stream_use(service, days)) as pages:
            async for page in pages:
                lines = []
                for use in page:
                    await pacer.pace()
                    lines.append(csv_lines([_cells(use, month, service.plans.default)]))
                yield b"".join(lines)
    except Exception:
        yield _BROKEN_OFF  # for a client that keeps what it got of an aborted download
        raise


@routes.add("GET", "/usage/", OPERATOR, raw=Raw(bytes, BillingQuery))
async def export_usage_for_billing(exchange: Exchange) -> Reply:
    """Streams a row for each workspace. If the export fails midway, the download is aborted."""
    await parse_in_turns(exchange, NoFields)
    query, service = read_query(BillingQuery, exchange.scope["query_string"]), exchange.service
    days = days_of_month(query.month, service.clock())
    month = f"{date_of(days.start):%Y-%m}"
    headers = [
        (b"content-type", spreadsheets.MEDIA_TYPE),
        (b"content-disposition", f'attachment; filename="usage-{month}.csv"'.encode()),
    ]
    pieces = _pieces(service, days, month)
    if exchange.scope["http_version"] == "1.0":
        # It has no chunks, so only a Content-Length can tell a whole file from a part.
        async with aclosing(pieces):
            return Reply(200, headers, b"".join([piece async for piece in pieces]))
    return Reply(200, headers, pieces)
