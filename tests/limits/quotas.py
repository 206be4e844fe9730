"""A plan with quotas, and reading back what the quotas and the tallies have counted."""

from collections import Counter
from datetime import UTC, datetime

from nimbus.domain.limits.usage import ALLOWED
from nimbus.flows.limits.reading import read_tallies
from tests.support.harness import expect

MONTHLY, OF_KEY = 1000, 50
RULES = """
built_in = true
default_plan = "{default}"

[plans.small]
limits = [
  {{ name = "monthly", per = "workspace", limit = {monthly}, window = "month" }},
  {{ name = "of_key", per = "key", limit = {of_key}, window = "{key_window}" }},
]

[plans.large]
limits = [{{ name = "monthly", per = "workspace", limit = 5000, window = "month" }}]

[plans.open]
limits = []
"""


def write_plans(folder, default="small", monthly=MONTHLY, of_key=OF_KEY, key_window="day"):
    file = folder / "plans.toml"
    figures = {"monthly": monthly, "of_key": of_key, "key_window": key_window}
    file.write_text(RULES.format(default=default, **figures))
    return file


def moment(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()


async def spend(client, requests=1):
    """Returns what the last request left of the limit that has the least left."""
    for _ in range(requests):
        expect(answer := await client.verify(), 200)
    return int(answer.headers["x-ratelimit-remaining"])


async def save_all(nimbus):
    """Do at once what a cluster's nodes do every two seconds."""
    for server in getattr(nimbus, "servers", ()):
        await server.service.workspaces.uses.save()


async def tallied(nimbus, workspace_id, outcome=ALLOWED):
    """Returns the requests with that outcome, by date."""
    await save_all(nimbus)
    found = await read_tallies(nimbus.service, "test", [workspace_id], range(100_000))
    return Counter(
        {
            str(datetime.fromtimestamp(day * 86_400, UTC).date()): tally.requests
            for (day, name), tally in found[workspace_id].items()
            if name == outcome
        }
    )
