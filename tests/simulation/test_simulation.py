import os
import subprocess
import sys
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest
import trio

from tests.simulation.faults import CrashInLoop, fault_names
from tests.simulation.model import ADMIN
from tests.simulation.planted import BUGS
from tests.simulation.world import Plan, simulate

SEEDS = range(12)
BUSY = Plan(
    nodes=3,
    cluster=True,
    faults=(),
    seconds_between_faults=0.3,
    seconds_between_steps=0.03,
    usual_seconds=0.005,
    per_node_limits=True,
    hurried=False,
)


def assert_promises_held(world):
    assert world.trace.violation is None, "\n".join(world.trace.lines[-60:])


@pytest.mark.parametrize("seed", SEEDS)
def test_every_promise_holds(seed):
    world = simulate(seed)
    assert_promises_held(world)
    assert world.callers.verdicts["admitted"] > 0


@pytest.mark.parametrize("nodes", [1, 3])
def test_every_promise_holds_under_every_kind_of_fault(nodes):
    faults = tuple(fault_names(cluster=nodes > 1))
    plan = replace(BUSY, nodes=nodes, cluster=nodes > 1, faults=faults, seconds_between_steps=0.3)
    world = simulate(0, replace(plan, seconds_between_faults=0.8))
    assert_promises_held(world)
    assert world.faults_struck.keys() == set(faults) - {"hang-ups"}
    assert {"admitted", "token_revoked", "rate_limited", "unavailable"} <= {*world.callers.verdicts}


@pytest.mark.parametrize(
    ("nodes", "faults"),
    [(1, ("restart", "actor crash", "kill")), (3, ("restart", "kill", "buckets wiped"))],
)
def test_a_spent_quota_stays_spent_under_faults(nodes, faults):
    async def scenario(world):
        world.plan = replace(world.plan, faults=())
        await world.storm(40)
        await trio.sleep(10)  # so that no margin forgives what was spent
        world.plan = plan
        await world.storm(40)

    plan = replace(BUSY, nodes=nodes, cluster=nodes > 1, faults=faults, quota=10)
    plan = replace(plan, seconds_between_faults=1, seconds_between_steps=0.5)
    world = simulate(0, plan, scenario)
    assert_promises_held(world)
    assert world.faults_struck.keys() == set(faults)
    assert world.callers.verdicts["quota_exceeded"] > 0


def test_a_seed_gives_the_same_trace_and_tokens_twice_and_another_seed_does_not():
    def run(seed):
        world = simulate(seed, scenario=lambda world: world.storm(20))
        refresh_tokens = [session.refresh_tokens for session in world.model.sessions]
        return world.trace.lines, [(key.id, key.secret) for key in world.model.keys], refresh_tokens

    first = run(1)
    assert run(1) == first
    assert all(ours != theirs for ours, theirs in zip(first, run(2), strict=True))


def test_the_command_replays_a_seed_in_another_process():
    replay = subprocess.run(
        [sys.executable, "-m", "tests.simulation", "--seed", "3"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"PYTHONHASHSEED": "random"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert replay.stdout.splitlines() == [*simulate(3).trace.lines, "Every promise held."]


async def revoke_amid_role_changes(world, user, home, flipped):
    """Revokes some of the user's keys, while each of `flipped` changes role without pause."""
    do = world.operations

    async def flip(workspace, member):
        while True:
            for role in ("member", "admin"):
                await do.set_role(None, workspace, member, role)

    await do.set_role(None, home, user, "admin")
    session = await do.log_in(user, home, ADMIN, two_factor=True)
    keys = [await do.create_key(session, home, ADMIN, ()) for _ in range(5)]
    async with trio.open_nursery() as flood:
        for workspace, member in flipped * 2:
            flood.start_soon(flip, workspace, member)
        for key in keys:
            assert (await do.revoke_key(None, key)).answer == "ok"
        flood.cancel_scope.cancel()


def test_role_changes_in_other_workspaces_do_not_hold_off_a_revocation():
    async def scenario(world):
        do, model, flipped = world.operations, world.model, []
        home = model.workspaces[0]
        for number in range(8):
            await do.create_workspace(f"other{number}", "standard")
            await do.create_user(f"viewer{number}")
            await do.set_role(None, home, model.users[-1], "viewer")
            flipped.append((model.workspaces[-1], model.users[-1]))
        await revoke_amid_role_changes(world, model.users[0], home, flipped)

    assert_promises_held(simulate(0, replace(BUSY, nodes=1), scenario))


def test_role_changes_that_touch_too_many_keys_to_list_do_not_hold_off_a_revocation():
    async def scenario(world):
        home, user = world.model.workspaces[0], world.model.users[0]
        await revoke_amid_role_changes(world, user, home, [(home, user)])

    assert_promises_held(simulate(0, replace(BUSY, nodes=2, hurried=True), scenario))


def test_a_change_that_was_queued_before_a_crash_is_not_checked_against_the_broken_state():
    async def scenario(world):
        (node,), session = world.nodes, world.model.sessions[0]
        crash = partial(world.callers.send, "crash", node=node)
        for _ in range(10):
            node.service.database.generation += 1  # both wait for the reload, and so share a turn
            async with trio.open_nursery() as nursery:
                nursery.start_soon(world.operations.refresh, session, -1)
                await trio.sleep(1e-6)
                await crash(
                    lambda service, _: service.workspaces.ask(session.home.id, CrashInLoop())
                )
            await trio.sleep(60)

    plan = replace(BUSY, nodes=1, cluster=False, faults=("actor crash",))
    assert_promises_held(simulate(0, plan, scenario))


def test_a_node_that_is_stopped_while_it_connects_ends():
    async def scenario(world):
        (node,) = world.nodes
        node.stop()
        stopped = node.driver
        while node.driver is stopped:
            await trio.sleep(0.001)
        node.stop()

    plan = replace(BUSY, nodes=1, cluster=False, faults=("restart",), usual_seconds=0.02)
    assert_promises_held(simulate(0, plan, scenario))


@pytest.mark.parametrize("name", BUGS)
def test_a_planted_bug_is_found(name):
    bug, found = BUGS[name], Counter()
    plan = replace(BUSY, nodes=bug.nodes, cluster=bug.nodes > 1, faults=bug.faults, quota=bug.quota)
    for seed in range(40):
        with pytest.MonkeyPatch.context() as patch:

            async def scenario(world, patch=patch):
                bug.plant(patch, world)
                await world.storm()

            violation = simulate(seed, plan, scenario).trace.violation
        found[violation and violation.kind] += 1
        if found[bug.found_as]:
            break
    assert found[bug.found_as], found
