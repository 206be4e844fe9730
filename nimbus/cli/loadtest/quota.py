"""The `quota` scenario: when keys race for a quota, is exactly the quota admitted and billed?"""

import csv
import io
from itertools import chain
from typing import Annotated, Any

import trio
from msgspec import Meta

from nimbus.cli.loadtest.rig import Rig
from nimbus.cli.loadtest.scenario import (
    Bar,
    Chart,
    Check,
    Connections,
    Findings,
    Scenario,
    Unavailable,
)
from nimbus.cli.loadtest.timeline import Timeline
from nimbus.cli.loadtest.traffic import Stream, with_status
from nimbus.domain.errors import quote

_BILLING_SECONDS = 5  # a cluster's other nodes report their counts within 2


async def _find_quota(rig: Rig, workspace_id: str) -> dict[str, Any]:
    """Return a quota of the workspace's plan that counts this scenario's requests."""
    plan = (await rig.operator.call("GET", f"workspaces/{workspace_id}/")).get("plan")
    for limit in await rig.limits(workspace_id) if plan else ():
        is_counted = limit["per"] == "workspace" and limit["category"] in (None, "read")
        if is_counted and limit["window"] in ("day", "month") and not limit["shadow"]:
            return limit
    cause = f"The plan {quote(plan)} has none" if plan else "The server has no default plan"
    raise Unavailable(
        "The quota scenario needs a plan that enforces a daily or monthly quota on all of a "
        f"workspace's reads. {cause}. Add one to the server's rules file if need be, and name it "
        'with plan = "NAME" under kind = "quota" in a TOML file.'
    )


async def _billed(rig: Rig, workspace_id: str, expected: int) -> int:
    """Return the workspace's cost in the CSV for billing, once that has caught up."""
    deadline = trio.current_time() + _BILLING_SECONDS
    while True:
        rows = csv.DictReader(io.StringIO((await rig.operator.call("GET", "usage/")).decode()))
        cost = sum(int(row["cost"]) for row in rows if row["workspace_id"] == workspace_id)
        if cost >= expected or trio.current_time() > deadline:
            return cost
        await trio.sleep(1)


class Quota(Scenario):
    kind = "quota"
    question = "When keys race for a quota, is exactly the quota admitted and billed?"
    plan: str = ""  # of the server; its default plan if empty
    quota: Annotated[int, Meta(ge=1, le=100_000_000)] = 2000
    keys: Annotated[int, Meta(ge=1, le=200)] = 4
    connections: Connections = 16  # for each key

    async def run(self, rig: Rig) -> Findings:
        workspace_id = await rig.workspace(plan=self.plan or rig.server.plan)
        limit = await _find_quota(rig, workspace_id)
        await rig.lift_plan(workspace_id, {limit["name"]: self.quota})
        streams = [
            Stream([rig.verify((await rig.key(workspace_id)).token)], self.connections)
            for _ in range(self.keys)
        ]
        start, (outcome,) = await rig.generate(self.seconds, streams)
        everything = list(chain(*outcome.samples))
        admitted, refused = (len(with_status(everything, status)) for status in (200, 429))
        billed = await _billed(rig, workspace_id, admitted)
        if (await _find_quota(rig, workspace_id))["reset_at"] != limit["reset_at"]:
            rig.say("again, because the quota started afresh at midnight UTC")
            return await self.run(rig)
        result = str(admitted) + ("" if refused else ", none refused")
        checks = [
            Check("admitted", result, str(self.quota), admitted == self.quota and refused > 0),
            Check("billed", str(billed), str(self.quota), billed == self.quota),
        ]
        figures = {"quota": self.quota, "admitted": admitted, "refused": refused, "billed": billed}
        bars = [Bar("admitted", admitted, self.quota), Bar("billed", billed, self.quota)]
        keys = {f"key {number}": each for number, each in enumerate(outcome.samples, 1)}
        return Findings(
            checks,
            Chart("Requests; the line is the quota", bars),
            dict(figures),
            f"The keys sent {len(everything):,} requests against a quota of {self.quota:,}. "
            f"Of these, {admitted:,} were admitted, and the export for billing shows {billed:,}.",
            [Timeline.of("", start, self.seconds, keys)],
            ["Unlike a rate limit, a quota does not refill during the run, so the count is exact."],
        )
