"""A workspace's quota admits exactly its limit, and its tallies say the same."""

import math
from collections import defaultdict
from typing import NamedTuple

import trio

from tests.simulation.allowance import overlaps

_STORED_SECONDS = 5  # of sound storage, within which a cluster has stored what Redis counted


class _Use(NamedTuple):
    began: float
    ended: float
    outcome: str | None  # "allowed", the code of its refusal, or None if nobody learnt it


class Quotas:
    def __init__(self, world):
        self._world = world
        self._uses = defaultdict(list)  # by workspace, and none if the run has no quota

    def note(self, request, workspace, outcome):
        """A request with no known outcome may be charged at any later time."""
        if self._world.plan.quota:
            ended = math.inf if outcome is None else trio.current_time()
            self._uses[workspace].append(_Use(request.began_at, ended, outcome))

    def _forgiven_spans(self):
        """What was spent in these may have been forgotten."""
        allowance, weather = self._world.allowance, self._world.weather
        spans = list(allowance.excused)
        if self._world.plan.cluster:
            for start, end in [*allowance.excused, *((at, at) for at in allowance.wipes)]:
                spans.append((weather.calm_since(start, _STORED_SECONDS), end + _STORED_SECONDS))
                spans += allowance.unsaved  # which only the bucket store knew
        return spans

    def check_verdicts(self):
        quota, fail, spans = self._world.plan.quota, self._world.trace.fail, self._forgiven_spans()
        for workspace, uses in self._uses.items():
            admitted = [each for each in uses if each.outcome == "allowed"]
            lasting = sum(not overlaps(each, spans) for each in admitted)
            if lasting > quota:
                fail("over the quota", f"{workspace} had {lasting} of {quota}")
            refusals = [each.ended for each in uses if each.outcome == "quota_exceeded"]
            if refusals:
                at = min(refusals)
                most = sum(each.began <= at and each.outcome in ("allowed", None) for each in uses)
                if most < quota:
                    fail("refused within the quota", f"{workspace} had {most} at {at:.4f}")

    def check_tallies(self):
        """Once all nodes have stopped in order."""
        world, sql = self._world, self._world.database.sql
        allowance = world.allowance
        for workspace, uses in self._uses.items():
            query = "SELECT outcome, requests, cost FROM workspace_usage WHERE workspace_id = ?"
            stored = {row[0]: row[1:] for row in sql.execute(query, [workspace.id])}
            unknown = sum(each.outcome is None for each in uses)
            for outcome in ("allowed", "quota_exceeded"):
                seen = [each for each in uses if each.outcome == outcome]
                least = sum(not overlaps(each, allowance.unsaved) for each in seen)
                requests, cost = stored.get(outcome, (0, 0))
                is_priced = cost == (requests if outcome == "allowed" else 0)
                if not (is_priced and least <= requests <= len(seen) + unknown):
                    detail = f"{workspace} has {requests} {outcome} that cost {cost}"
                    world.trace.fail(
                        "mistallied", f"{detail}, not {least} to {len(seen) + unknown}"
                    )
            if not (allowance.unsaved or self._forgiven_spans() or unknown):
                query = "SELECT coalesce(sum(spent), 0) FROM quotas WHERE workspace_id = ?"
                ((spent,),) = sql.execute(query, [workspace.id])
                if spent != stored.get("allowed", (0, 0))[1]:
                    world.trace.fail("mistallied", f"{workspace} spent {spent}, and has {stored}")
