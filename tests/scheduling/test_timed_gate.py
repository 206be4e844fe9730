import pytest
import trio

from nimbus.domain.errors import Problem
from nimbus.scheduling.timed_gate import TimedGate


def new_gate():
    return TimedGate(1, slots_per_lane=1, longest_wait_seconds=10, turn_seconds=1)


async def offer(gate, lanes, seconds):
    """Return how long each caller waited, for those who were served and those who were refused."""
    served, refused, began = {}, {}, trio.current_time()

    async def call(number, lane):
        try:
            async with gate.turn(lane):
                served[number] = trio.current_time() - began
                await trio.sleep(seconds)
        except Problem:
            refused[number] = trio.current_time() - began

    async with trio.open_nursery() as nursery:
        for number, lane in enumerate(lanes):
            nursery.start_soon(call, number, lane)
            await trio.testing.wait_all_tasks_blocked()
    return served, refused


@pytest.mark.parametrize("seconds", [0.2, 1, 2])
async def test_the_queue_is_as_long_as_its_measured_pace_allows(autojump_clock, seconds):
    gate = new_gate()
    for _ in range(15):
        await trio.sleep(1000)  # idleness is not slowness
        served, refused = await offer(gate, range(80), seconds)
    assert max(served.values()) == pytest.approx(10, abs=seconds * 1.1)
    assert set(refused.values()) == {0}


async def test_a_full_lane_does_not_shut_another_out(autojump_clock):
    served, refused = await offer(new_gate(), ["busy"] * 30 + ["quiet"], 1)
    assert len(refused) == 18
    assert served[30] <= 2
