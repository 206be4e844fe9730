"""SQL for what was spent of each quota. A cluster counts in Redis, and keeps its copy here."""

from collections.abc import Iterable, Iterator, Sequence

from nimbus.domain.limits.quota import MOST_DAYS_AHEAD, Quota
from nimbus.storage.bulk import for_rows
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Row, Statement

# Nodes write what they last saw, in any order, so the newer count wins as in `Quota.progress`.
_PUT = (
    "INSERT INTO quotas (workspace_id, subject, spent, day, spent_earlier) VALUES {}"
    " ON CONFLICT (workspace_id, subject) DO UPDATE"
    " SET spent = excluded.spent, day = excluded.day, spent_earlier = excluded.spent_earlier"
    " WHERE (excluded.day, excluded.spent) > (quotas.day, quotas.spent)"
    f" OR quotas.day > excluded.day + {MOST_DAYS_AHEAD}"
)
_READ_SOME = (
    "SELECT workspace_id, subject, spent, day, spent_earlier FROM quotas"
    " WHERE (workspace_id, subject) IN (VALUES {})"
)


def put_quotas(rows: Sequence[Row]) -> Iterator[Statement]:
    """Each row is a workspace's id, a subject, and the quota's `figures`."""
    return for_rows(_PUT, rows)


def parse_quotas(rows: Iterable[Row]) -> dict[str, Quota]:
    return {subject: Quota(*figures) for subject, *figures in rows}


async def find_quotas(
    database: Database, names: Sequence[tuple[str, str]]
) -> dict[tuple[str, str], Quota]:
    """Return the stored quotas among those named by workspace and subject."""
    found = await database.read_all("quotas", list(for_rows(_READ_SOME, names)))
    return {(row[0], row[1]): Quota(*row[2:]) for rows in found for row in rows}
