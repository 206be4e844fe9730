"""What goes wrong during a run. Each fault ends by itself."""

import itertools
import logging

import trio

from nimbus.actors.state.message_types import Change, Query
from nimbus.domain.access.callers import Author
from tests.simulation.links import SPELLS


class PlannedCrash(Exception):
    pass


class CrashInLoop(Query[None]):
    def answer(self, state, now):
        state.sessions.clear()  # an actor that went on with this state would be found out
        raise PlannedCrash


class _CrashInWriter(Change[None]):
    async def plan(self, draft):
        raise PlannedCrash


class _UnplannedErrors(logging.Handler):
    def __init__(self, trace):
        super().__init__()
        self._trace = trace

    def emit(self, record):
        error = record.exc_info[1] if record.exc_info else None
        if isinstance(error, BaseExceptionGroup):
            error = error.split(PlannedCrash)[1]
        if error is not None and not isinstance(error, PlannedCrash):
            self._trace.fail("unplanned exception", f"{record.getMessage()}: {error!r}")


def watch_log(patch, trace):
    """A crash that the service survives is still a bug."""
    log = logging.getLogger("nimbus")
    patch.setattr(log, "handlers", [_UnplannedErrors(trace)])
    patch.setattr(log, "propagate", False)


async def _spell(world, name, seconds):
    world.weather.trouble(seconds)
    world.weather.spells.append(name)
    await trio.sleep(seconds)
    world.weather.spells.remove(name)


async def _crash_actor(world, node, _):
    workspace = world.dice.choice(world.model.workspaces)
    message = world.dice.choice((CrashInLoop(), _CrashInWriter(by=Author(None))))
    await world.callers.send(
        f"crash the actor of {workspace}",
        lambda service, _: service.workspaces.ask(workspace.id, message),
        node=node,
    )


async def _kill(world, node, _):
    node.kill()


async def _restart(world, node, _):
    node.stop()


async def _pause(world, node, seconds):
    world.weather.trouble(2 * seconds)
    await node.pause(2 * seconds)


async def _lose_database(world, _, seconds):
    world.weather.trouble(seconds + 1)  # a node may take until its next ping to notice
    world.database.go_down(audibly=world.dice.random() < 0.5)
    await trio.sleep(seconds)
    world.database.is_down = False


async def _lose_buckets(world, _, seconds):
    if world.plan.per_node_limits:
        world.allowance.excused.append((trio.current_time(), trio.current_time() + seconds))
    world.buckets.is_down = True
    await trio.sleep(seconds)
    world.buckets.is_down = False


async def _wipe_buckets(world, *_):
    world.buckets.stored.clear()
    world.allowance.wipes.append(trio.current_time())


_OF_ANY_NODE = {
    "actor crash": _crash_actor,
    "kill": _kill,
    "restart": _restart,
    "pause": _pause,
    "database down": _lose_database,
}
_OF_CLUSTERS = {"buckets down": _lose_buckets, "buckets wiped": _wipe_buckets}


def fault_names(cluster):
    return ["hang-ups", *SPELLS, *_OF_ANY_NODE, *(_OF_CLUSTERS if cluster else ())]


async def _strike(world, name):
    node, seconds = world.dice.choice(world.nodes), world.dice.choice((0.3, 1, 3))
    world.trace.note("fault", f"{name} ({node.name}, {seconds} s, where those apply)")
    world.faults_struck[name] += 1
    if name in SPELLS:
        await _spell(world, name, seconds)
    else:
        await (_OF_ANY_NODE | _OF_CLUSTERS)[name](world, node, seconds)


async def cause_faults(world):
    """Until the storm is over."""
    names = [name for name in world.plan.faults if name != "hang-ups"]  # those are the callers'
    async with trio.open_nursery() as nursery:
        for name in itertools.cycle(names):
            await trio.sleep(world.dice.expovariate(1 / world.plan.seconds_between_faults))
            if not world.is_stormy:
                return
            nursery.start_soon(_strike, world, name)
