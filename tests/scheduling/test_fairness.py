import pytest
import trio
import trio.testing

from nimbus.domain.errors import Problem
from nimbus.scheduling.fairness import FairGate, Turnstile


async def work(gate, lane, done):
    async with gate.turn(lane):
        await trio.sleep(1)
        done.append(lane)


async def test_lanes_take_turns_however_much_each_has_queued(autojump_clock):
    gate, done = FairGate(1, waiting_per_lane=100, most_lanes=10), []
    async with trio.open_nursery() as nursery:
        for lane in "a" * 20 + "bb" + "cc":
            nursery.start_soon(work, gate, lane, done)
            await trio.testing.wait_all_tasks_blocked()
    assert "".join(done) == "abcabc" + "a" * 18


async def test_one_lane_never_holds_two_slots(autojump_clock):
    gate, done = FairGate(4, waiting_per_lane=100, most_lanes=10), []
    async with trio.open_nursery() as nursery:
        for lane in "aaaaab":
            nursery.start_soon(work, gate, lane, done)
        await trio.sleep(1.5)
        assert sorted(done) == ["a", "b"]


async def test_a_full_lane_refuses_and_cancelling_frees_every_place(autojump_clock):
    gate, done = FairGate(1, waiting_per_lane=1, most_lanes=2), []
    async with trio.open_nursery() as nursery:
        for lane in "aab":
            nursery.start_soon(work, gate, lane, done)
            await trio.testing.wait_all_tasks_blocked()
        for lane in "ac":
            with pytest.raises(Problem, match="waiting"):
                await work(gate, lane, done)
        nursery.cancel_scope.cancel()
    for lane in "cde":
        await work(gate, lane, done)
    assert done == list("cde")


async def test_a_turnstile_lets_others_run_between_any_two_of_a_burst():
    turnstile, order = Turnstile(waiting_per_lane=100), []

    async def enter(lane):
        await turnstile.pass_through(lane)
        order.append(lane)

    async with trio.open_nursery() as nursery:
        for lane in "a" * 30 + "b":
            nursery.start_soon(enter, lane)
        while len(order) - order.count("-") < 31:
            await trio.lowlevel.checkpoint()
            order.append("-")
    assert "aaa" not in "".join(order)
    assert "".join(order).replace("-", "").index("b") <= 2


async def test_a_lane_holds_no_more_than_its_share_of_slots(autojump_clock):
    gate, done = FairGate(5, waiting_per_lane=100, most_lanes=10, slots_per_lane=3), []
    async with trio.open_nursery() as nursery:
        for lane in "aaaaaab":
            nursery.start_soon(work, gate, lane, done)
        await trio.sleep(1.5)
        assert sorted(done) == ["a", "a", "a", "b"]
    assert len(done) == 7


async def test_a_free_gate_or_turnstile_does_not_yield():
    gate = FairGate(1, waiting_per_lane=1, most_lanes=1)
    turnstile = Turnstile(waiting_per_lane=1)
    for _ in range(3):
        other_ran = []

        async def other(ran=other_ran):
            ran.append(True)

        async with trio.open_nursery() as nursery:
            nursery.start_soon(other)
            async with gate.turn("a"):
                await turnstile.pass_through("a")
            assert not other_ran


async def test_a_cancelled_task_takes_no_free_slot():
    gate, entered = FairGate(1, waiting_per_lane=1, most_lanes=1), []
    with trio.CancelScope() as scope:
        scope.cancel()
        async with gate.turn("a"):
            entered.append("a")
    async with gate.turn("b"):
        entered.append("b")
    assert entered == ["b"]


@pytest.mark.parametrize("lanes", ["a", "aa", "aaaaaaaa", "abcdefgh"])
async def test_a_turnstile_lets_exactly_one_task_through_in_each_pass(lanes):
    turnstile, passes = Turnstile(waiting_per_lane=100), [0]

    class Passes(trio.abc.Instrument):
        def before_io_wait(self, timeout):
            passes.append(0)

    async def enter_again_and_again(lane):
        for _ in range(20):
            await turnstile.pass_through(lane)
            passes[-1] += 1

    trio.lowlevel.add_instrument(Passes())
    async with trio.open_nursery() as nursery:
        for lane in lanes:
            nursery.start_soon(enter_again_and_again, lane)
    assert "".join(map(str, passes)).strip("0") == "1" * 20 * len(lanes)


async def test_cancelling_at_a_turnstile_holds_up_nobody():
    turnstile = Turnstile(waiting_per_lane=100)
    async with trio.open_nursery() as nursery:
        for lane in "aabbcc" * 5:
            nursery.start_soon(turnstile.pass_through, lane)
        for _ in range(2):
            await trio.lowlevel.checkpoint()
        nursery.cancel_scope.cancel()
    await turnstile.pass_through("a")
    assert not turnstile._gate._lanes
