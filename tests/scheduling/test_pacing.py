import itertools

import pytest
import trio

from nimbus.scheduling import pacing
from nimbus.scheduling.fairness import current_pass
from nimbus.scheduling.pacing import PASSES_BETWEEN_TURNS, TURN_SECONDS, Pacer, Stranger


@pytest.fixture
def spend(monkeypatch):
    """Replaces the pacer's stopwatch with one that moves only by the turns that work spends."""
    spent = [0]
    monkeypatch.setattr(pacing, "perf_counter", lambda: spent[0] * TURN_SECONDS)

    def spend(turns):
        spent[0] += turns * 1.01

    return spend


async def passes_of(lane, costs, spend, log):
    def step(cost):
        log.append((current_pass(), lane))
        spend(cost)

    await Pacer(lane).each(costs, step)


@pytest.mark.parametrize(("cost", "items_a_turn"), [(0.01, 100), (0.25, 4), (3, 1)])
async def test_a_turn_holds_as_many_items_as_their_cost_allows(spend, cost, items_a_turn):
    log = []
    await passes_of("a", [cost] * 200, spend, log)
    assert {len(list(turn)) for _, turn in itertools.groupby(log)} == {items_a_turn}


async def test_a_pass_runs_one_turn_and_a_lane_with_many_tasks_gets_no_more(spend):
    log = []
    async with trio.open_nursery() as nursery:
        for lane in ["crowd"] * 20 + ["single"]:
            nursery.start_soon(passes_of, lane, [1] * 10, spend, log)
    later = log[21:]  # each task's first turn is free
    assert len({number for number, _ in later}) == len(later)
    last_of_single = max(place for place, (_, lane) in enumerate(later) if lane == "single")
    assert last_of_single < 9 * 4  # it would be 9 * 21 if the tasks took turns


async def test_a_crowd_of_addresses_takes_no_turns_from_a_workspace(spend):
    log = []
    async with trio.open_nursery() as nursery:
        for lane in [*map(Stranger, range(50)), "workspace"]:
            nursery.start_soon(passes_of, lane, [1] * 5, spend, log)
    later = [lane for _, lane in log[51:]]  # each task's first turn is free
    assert later[:12].count("workspace") == 4


async def test_work_of_many_short_passes_meets_few_turns(spend):
    log = []
    async with trio.open_nursery() as nursery:
        nursery.start_soon(passes_of, "heavy", [1] * 100, spend, log)
        for _ in range(30):
            await trio.lowlevel.checkpoint()
        assert 2 <= len(log) <= 2 + 30 // PASSES_BETWEEN_TURNS
