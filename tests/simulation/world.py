"""One run: set up, a storm of operations and faults, then calm, in which all must agree."""

import random
import tempfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import pytest
import trio
import trio.testing

from nimbus.actors import checkpointer, registry
from nimbus.actors.cluster import feed_reader, state_sync
from nimbus.actors.state import loading
from nimbus.flows.bulk import clean_up, slices
from nimbus.storage.cluster import change_feed
from tests.simulation.allowance import Allowance
from tests.simulation.callers import Callers
from tests.simulation.commits import Commits
from tests.simulation.database_server import DatabaseServer
from tests.simulation.determinism import NeverEnds, seed_everything
from tests.simulation.faults import cause_faults, fault_names, watch_log
from tests.simulation.links import BucketServer, Weather
from tests.simulation.model import Model
from tests.simulation.nodes import Node, wire_nodes
from tests.simulation.operations import Operations
from tests.simulation.quotas import Quotas
from tests.simulation.trace import Trace, Violation
from tests.simulation.workload import Workload

STEPS = 100
_HEALING_SECONDS = 60


@dataclass(frozen=True)
class Plan:
    """Each seed has its own few faults: with all at once, little would ever succeed."""

    nodes: int
    cluster: bool
    faults: tuple[str, ...]
    seconds_between_faults: float
    seconds_between_steps: float
    usual_seconds: float  # that storage takes to answer
    per_node_limits: bool
    hurried: bool  # what is rare in production (sweeps, pruning, full reloads) comes often
    quota: int | None = None  # of each workspace, for a month that outlasts the run

    @classmethod
    def of(cls, seed):
        dice = random.Random(f"plan {seed}")
        cluster = seed % 3 != 0
        return cls(
            nodes=dice.choice((2, 3)) if cluster else 1,
            cluster=cluster,
            faults=tuple(dice.sample(fault_names(cluster), dice.choice((0, 1, 2, 2, 3, 4, 6)))),
            seconds_between_faults=dice.choice((0.7, 2)),
            seconds_between_steps=dice.choice((0.02, 0.1, 0.2)),
            usual_seconds=dice.choice((0.001, 0.005)),
            per_node_limits=cluster and dice.random() < 0.3,
            hurried=dice.random() < 0.4,
            quota=dice.choice((None, None, 30, 100)),
        )


def _hurry(patch):
    patch.setattr(registry, "SWEEP_SECONDS", 0.7)
    patch.setattr(checkpointer, "SAVE_SECONDS", 3)
    patch.setattr(feed_reader, "PRUNE_SECONDS", 1.3)
    patch.setattr(state_sync, "_MOST_SUBJECTS", 4)
    patch.setattr(change_feed, "_MOST_SUBJECTS", 3)
    patch.setattr(loading, "ROWS_PER_READ", 2)
    patch.setattr(slices, "ROWS_PER_SLICE", 1)
    patch.setattr(clean_up, "SLICES_BEFORE_THE_ANSWER", 1)  # the rest stays pending for long


class World:
    def __init__(self, seed, plan, scheduler):
        self.plan = plan
        self.scheduler = scheduler
        self.dice = random.Random(f"world {seed}")
        self.trace = Trace()
        self.weather = Weather(random.Random(f"weather {seed}"), plan.usual_seconds)
        self.model = Model(trio.current_time)
        self.buckets = BucketServer()
        self.commits = Commits(self)
        self.allowance = Allowance(self)
        self.quotas = Quotas(self)
        self.callers = Callers(self)
        self.operations = Operations(self)
        self.workload = Workload(self)
        self.is_stormy = False
        self.faults_struck = Counter()

    async def until(self, what, has_happened):
        with trio.move_on_after(_HEALING_SECONDS):
            while not await has_happened():
                await trio.sleep(0.5)
            return
        self.trace.fail("does not heal", f"never true: {what}")
        await trio.sleep_forever()

    async def _all_are_up(self):
        return all(node.service for node in self.nodes)

    async def _is_quiet(self):
        """The change of a caller who hung up may still be on its way."""
        count, since = len(self.callers.committed), trio.current_time()
        await trio.sleep(1.5)
        return count == len(self.callers.committed) and self.weather.was_calm(since, since + 1.5)

    async def storm(self, steps=STEPS):
        self.is_stormy = True
        async with trio.open_nursery() as nursery:
            nursery.start_soon(cause_faults, self)
            for _ in range(steps):
                nursery.start_soon(self.workload.one)
                if self.dice.random() < 0.6:  # the others come in bursts
                    await trio.sleep(self.dice.expovariate(0.6 / self.plan.seconds_between_steps))
            self.is_stormy = False

    async def _check_agreement(self, node):
        cases = [(each, there) for each in self.workload.known() for there in self.model.workspaces]

        async def judges_all():
            verdicts = (await self.operations.verify_many(cases, node)).reply
            if verdicts is None:  # a violation has just stopped the node
                return False
            return not any(each.refusal and each.refusal.status == 503 for each in verdicts)

        await self.until(f"{node.name} gives verdicts", judges_all)

    async def _lift_limits(self, node):
        """Shows that the node can write, and leaves no 429 to hide a wrong verdict."""
        for workspace in self.model.workspaces[:2]:
            for name in ("user_rate_limit", "key_rate_limit", "workspace_rate_limit"):

                async def is_lifted(workspace=workspace, name=name):
                    request = await self.operations.set_setting(None, workspace, name, 9999, node)
                    return request.answer == "ok"

                await self.until(f"{node.name} makes changes", is_lifted)

    async def _calm_down(self):
        await self.until("all nodes are up", self._all_are_up)
        await self.until("commits stop", self._is_quiet)
        await self.until("all nodes are up", self._all_are_up)
        self.trace.note("calm", "from here on, every committed change must be seen")
        for request in self.callers.committed:
            request.settled = min(request.settled, self.trace.tick())
        for node in self.nodes:
            await self._check_agreement(node)
        for node in self.nodes:
            await self._lift_limits(node)
        for node in self.nodes:
            await self._check_agreement(node)
        self.commits.compare()
        self.allowance.check_buckets()
        self.quotas.check_verdicts()

    async def _play(self, scenario):
        async with trio.open_nursery() as nursery:
            for node in self.nodes:
                nursery.start_soon(node.run)
            await self.until("all nodes start", self._all_are_up)
            await self.workload.set_up()
            await scenario(self)
            await self._calm_down()
            for node in self.nodes:
                node.is_retired = True
                node.stop()
        self.allowance.check_counts()
        self.quotas.check_tallies()

    async def _end_at_violation(self, scope):
        await self.trace.violated.wait()
        for node in self.nodes:
            node.kill()
        scope.cancel()

    async def run(self, patch, folder, scenario):
        async with trio.open_nursery() as nursery:
            self.database = DatabaseServer(self.trace, nursery, self.commits.follow)
            self.nodes = [Node(self, f"node{n + 1}", folder) for n in range(self.plan.nodes)]
            wire_nodes(patch, self)
            watch_log(patch, self.trace)
            self.trace.note("plan", self.plan)
            nursery.start_soon(self._end_at_violation, nursery.cancel_scope)
            await self._play(scenario)
            nursery.cancel_scope.cancel()


def simulate(seed, plan=None, scenario=World.storm):
    """Returns the world as the run left it. Its `trace.violation` is None if all promises held."""
    plan = plan or Plan.of(seed)
    with pytest.MonkeyPatch.context() as patch, tempfile.TemporaryDirectory() as folder:
        world = World(seed, plan, seed_everything(patch, seed))
        if plan.hurried:
            _hurry(patch)
        clock = trio.testing.MockClock(autojump_threshold=0)
        try:
            trio.run(world.run, patch, Path(folder), scenario, clock=clock)
        except trio.TrioInternalError as error:
            if not isinstance(error.__cause__, NeverEnds):
                raise
            world.trace.violation = world.trace.violation or Violation("call never ends", "a task")
        finally:
            world.database.sql.close()
    return world
