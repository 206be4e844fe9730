"""A node: the product's own `open_service`, on simulated links. It can be stopped and killed."""

from contextlib import nullcontext
from functools import partial

import trio

from nimbus.domain.access.rule_tree import RuleTree
from nimbus.domain.errors import Problem, SetupError
from nimbus.domain.limits.plans import Plan, Plans, plan_limit
from nimbus.flows.startup import cluster_mode, open_service
from nimbus.settings.definitions import Settings
from nimbus.storage.database import database_on
from tests.simulation.links import SimulatedBuckets, SimulatedDriver

GRACE_SECONDS = 2
_START = 1_800_000_000


def clock():
    return _START + trio.current_time()


def _rules_with(quota):
    if quota is None:
        return None
    plan = Plan("metered", (plan_limit("monthly", "workspace", quota, "month"),))
    return RuleTree([], Plans({plan.name: plan}, plan.name))


def wire_nodes(patch, world):
    """A node's name stands in for both its URLs."""
    nodes = {node.name: node for node in world.nodes}
    patch.setattr(
        open_service, "open_database", lambda url, *_, **__: database_on(nodes[url].driver)
    )
    patch.setattr(
        cluster_mode, "open_buckets", lambda url, *_, **__: nullcontext(nodes[url].buckets)
    )
    patch.setattr(cluster_mode, "install_feed", world.database.install_feed)


class Node:
    def __init__(self, world, name, folder):
        self._world = world
        self.name = name
        self._settings = Settings(
            data_dir=folder,
            database_url=name,
            redis_url=name if world.plan.cluster else None,
            per_node_limits_without_redis=world.plan.per_node_limits,
            refresh_grace_seconds=GRACE_SECONDS,
            master_key="m" * 64,
            operator_token="o" * 64,
            gateway_token="g" * 64,
        )
        self._rules = _rules_with(world.plan.quota)
        self.service = None  # while it takes no requests
        self.is_retired = False

    async def _live_once(self):
        world = self._world
        note = partial(world.trace.note, self.name)
        self.driver = SimulatedDriver(world.database, world.weather, note)
        self.buckets = SimulatedBuckets(world.buckets, world.weather, self.driver, clock)
        self._life, began = trio.CancelScope(), trio.current_time()
        has_started = False
        try:
            with self._life:
                async with (
                    open_service.open_service(self._settings, clock, self._rules) as running,
                    trio.open_nursery() as self.requests,
                ):
                    self.service, has_started = running, True
                    note("is up")
                    await trio.sleep_forever()
        except* (SetupError, Problem) as failures:
            had_cause = self.driver.is_cut or not world.weather.was_calm(began, trio.current_time())
            if has_started or not had_cause:
                world.trace.fail("server ended", f"{self.name}: {failures!r}")
            note("could not start")
        except* Exception as failures:
            world.trace.fail("server ended", f"{self.name}: {failures!r}")
        self.service = None
        if has_started:
            world.allowance.note_end_of_node(killed=self.driver.is_cut)

    async def run(self):
        self._task = trio.lowlevel.current_task()
        while not self.is_retired:
            await self._live_once()
            await trio.sleep(self._world.dice.random())

    def stop(self):
        self.service = None
        self._life.cancel()

    def kill(self):
        """It winds up cut off from storage, and nothing that it still says is heard."""
        self.driver.cut()
        self.stop()
        self._world.scheduler.resume(self._task)

    async def pause(self, seconds):
        self._world.scheduler.pause(self._task)
        try:
            await trio.sleep(seconds)
        finally:
            self._world.scheduler.resume(self._task)
        await trio.lowlevel.checkpoint()
