"""Finds stored plans that the rules lack. Guessing their limits could give a customer too much."""

from collections.abc import Iterable, Iterator

from nimbus.domain.errors import SetupError, suggest
from nimbus.domain.limits.plans import Plans
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Row
from nimbus.storage.tables.workspaces import PLANS_IN_USE


def missing_plans(in_use: Iterable[Row], plans: Plans) -> Iterator[str]:
    """Describe each missing plan and its remedy. The rows are those of `PLANS_IN_USE`."""
    for name, count, first_id in in_use:
        if name not in plans.by_name:
            holders = first_id if count == 1 else f"{first_id} and {count - 1} more"
            yield (
                f"The plan {name!r} is assigned to the workspace {holders}, but the rules lack "
                f"it.{suggest(name, plans.by_name)} Add [plans.{name}] to the file that --routes "
                "names (or to plans= when embedding), or move each such workspace: "
                f"`nimbus workspace update {first_id} --plan NAME --routes FILE`, "
                "or --default-plan in place of --plan."
            )


async def require_stored_plans(database: Database, plans: Plans) -> None:
    if faults := list(missing_plans(await database.read("operator", PLANS_IN_USE), plans)):
        raise SetupError("\n".join(faults))
