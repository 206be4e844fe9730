"""SQL for searching an audit log, newest first. Each filter has an index in that order."""

import math
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

from nimbus.domain.audit.chain import AuditRow
from nimbus.storage.audit.appending import COLUMNS, in_log
from nimbus.storage.bulk import for_each_of
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Statement

Position = tuple[float, int]  # a row's time and sequence number

ROWS_PER_SCAN = 2000


class Search(NamedTuple):
    log_id: str
    equal: Mapping[str, str]  # the value that each filtered column must have
    since: float = -math.inf
    before: Position = (math.inf, 0)


def _select(
    what: str, search: Search, indexed: str | None, floor: Position, tail: str
) -> Statement:
    arguments: list[object] = [search.log_id, *floor, *search.before]
    conditions = [
        in_log(search.log_id),
        "sequence IS NOT NULL",
        "(created_at, sequence) >= ($2, $3) AND (created_at, sequence) < ($4, $5)",
    ]
    for column, value in search.equal.items():
        arguments.append(value)
        # An expression keeps the planner from choosing another column's index.
        compared = column if column == indexed else f"{column} || ''"
        conditions.append(f"{compared} = ${len(arguments)}")
    order = ", ".join(f"{name} DESC" for name in ("workspace_id", indexed, "created_at") if name)
    return Statement(
        f"SELECT {what} FROM audit_log WHERE {' AND '.join(conditions)}"
        f" ORDER BY {order}, sequence DESC {tail}",
        arguments,
    )


async def _best_filter(database: Database, lane: Hashable, search: Search) -> tuple[str, Position]:
    """Return the filter whose next ROWS_PER_SCAN rows reach furthest back, and where they end."""
    start, tail = (search.since, 0), f"LIMIT 1 OFFSET {ROWS_PER_SCAN}"
    probes = [
        _select("created_at, sequence", search._replace(equal={column: value}), column, start, tail)
        for column, value in search.equal.items()
    ]
    found = await database.scan(lane, probes)
    floors = [(rows[0][0], rows[0][1]) if rows else start for rows in found]
    floor, column = min(zip(floors, search.equal, strict=True))
    return column, floor


async def scan(
    database: Database, search: Search, size: int
) -> tuple[list[AuditRow], Search | None]:
    """Return up to `size` rows for a bounded amount of work, and the remaining search, if any."""
    lane, start = ("audit", search.log_id), (search.since, 0)
    indexed, floor = next(iter(search.equal), None), start
    if len(search.equal) > 1:
        indexed, floor = await _best_filter(database, lane, search)
    query = _select(COLUMNS, search, indexed, floor, f"LIMIT {size:d}")
    read = database.scan if len(search.equal) > 1 else database.read_all
    rows = [AuditRow(*row) for row in (await read(lane, [query]))[0]]
    if len(rows) == size:
        return rows, search._replace(before=(rows[-1].created_at, rows[-1].sequence))
    return rows, None if floor == start else search._replace(before=floor)


async def names_by_id(database: Database, log_id: str, ids: Iterable[str]) -> dict[str, str]:
    """Map ids to the e-mail addresses of the workspace's own members, and its own keys' names."""
    wanted = set(ids)
    queries = [
        *for_each_of(
            "SELECT id, email FROM users WHERE id IN ({}) AND ($1 = '' OR EXISTS"
            " (SELECT 1 FROM members WHERE workspace_id = $1 AND user_id = users.id))",
            [each for each in wanted if each.startswith("usr_")],
            log_id,
        ),
        *for_each_of(
            "SELECT id, name FROM api_keys WHERE workspace_id = $1 AND id IN ({})",
            [each for each in wanted if each.startswith("key_")],
            log_id,
        ),
    ]
    found = await database.read_all(("audit", log_id), queries) if queries else []
    return {identifier: name for rows in found for identifier, name in rows}


async def find_id_by_name(database: Database, log_id: str, name: str) -> str | None:
    """Return the id of the member with this e-mail address, or of the key with this prefix."""
    query = Statement(
        "SELECT id FROM users WHERE email = $2 AND ($1 = '' OR EXISTS"
        " (SELECT 1 FROM members WHERE workspace_id = $1 AND user_id = users.id))"
        " UNION ALL SELECT id FROM api_keys WHERE workspace_id = $1 AND prefix = $2 LIMIT 1",
        (log_id, name),
    )
    rows = await database.read(("audit", log_id), query)
    return str(rows[0][0]) if rows else None
