"""SQL for each workspace's tallies of requests and cost, by day and outcome."""

from collections.abc import Hashable, Iterable, Iterator, Sequence

from nimbus.domain.limits.usage import Tallies, Tally, tally_subject
from nimbus.storage.bulk import for_each_of, for_rows
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Row, Statement

_UPSERT = (
    "INSERT INTO workspace_usage (workspace_id, day, outcome, requests, cost) VALUES {}"
    " ON CONFLICT (workspace_id, day, outcome) DO UPDATE SET"
)
_PUT = (  # A crash can leave a journal that is older than the rows.
    f"{_UPSERT} requests = excluded.requests, cost = excluded.cost"
    " WHERE excluded.requests > workspace_usage.requests"
)
_ADD = (
    f"{_UPSERT} requests = workspace_usage.requests + excluded.requests,"
    " cost = workspace_usage.cost + excluded.cost"
)


def put_tallies(rows: Sequence[Row]) -> Iterator[Statement]:
    """Store a single node's totals. The rows have the table's columns."""
    return for_rows(_PUT, rows)


def add_tallies(rows: Sequence[Row]) -> Iterator[Statement]:
    """Add the share of one node of a cluster."""
    return for_rows(_ADD, rows)


def tallies_since(workspace_id: str, first_day: int) -> Statement:
    return Statement(
        "SELECT day, outcome, requests, cost FROM workspace_usage"
        " WHERE workspace_id = $1 AND day >= $2",
        (workspace_id, first_day),
    )


def parse_tallies(rows: Iterable[Row]) -> dict[str, Tally]:
    return {tally_subject(day, outcome): Tally(*figures) for day, outcome, *figures in rows}


async def find_tallies(
    database: Database, lane: Hashable, workspace_ids: Sequence[str], days: range
) -> dict[str, Tallies]:
    sql = (
        "SELECT workspace_id, day, outcome, requests, cost FROM workspace_usage"
        " WHERE day >= $1 AND day < $2 AND workspace_id IN ({})"
    )
    queries = list(for_each_of(sql, workspace_ids, days.start, days.stop))
    found: dict[str, Tallies] = {each: {} for each in workspace_ids}
    for rows in await database.read_all(lane, queries):
        for workspace_id, day, outcome, *figures in rows:
            found[workspace_id][day, outcome] = Tally(*figures)
    return found
