import ctypes
import gc
import json
import sys
import threading
import time

import pytest
import trio

from nimbus.actors.messages.verdicts import JudgeKey
from nimbus.flows.metrics import loop_watch
from nimbus.flows.metrics.stack_samples import take_stack
from nimbus.flows.service.passwords import Passwords
from tests.metrics.test_metrics import scrape
from tests.support.clock import jump
from tests.support.harness import PASSWORD, expect

pytestmark = pytest.mark.deployments("sqlite-fast")


def spin(seconds=0.15):
    until = time.thread_time() + seconds
    while time.thread_time() < until:
        pass


@pytest.fixture
async def warnings_of(mock_clock, nimbus, admin, caplog, monkeypatch):
    """Starts the watch, and gives a function that lists the fields of its warnings of one cause."""
    monkeypatch.setattr(loop_watch, "_WARNING_INTERVAL_SECONDS", 0)
    await jump(loop_watch.START_SECONDS)

    async def of_cause(cause):
        await trio.testing.wait_all_tasks_blocked(0.01)
        ours = [each.fields for each in caplog.records if each.name == loop_watch.__name__]
        return [each for each in ours if each["cause"] == cause]

    return of_cause


def spin_before(monkeypatch, owner, name):
    real = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: (spin(), real(*given))[1])


async def test_a_slow_route_is_named_without_its_secrets(
    mock_clock, nimbus, admin, warnings_of, monkeypatch
):
    spin_before(monkeypatch, Passwords, "hash")
    change = {"current_password": PASSWORD, "new_password": "a secret that is new"}
    expect(await admin.post("auth/password/", change), 204)
    [line] = [each for each in await warnings_of("work") if each.get("function", "")[-4:] == "spin"]
    assert line["called_by"].startswith("nimbus.flows.accounts.users.replace_password < ")
    assert line["route"].startswith("/api/v1/auth/password")
    assert line["workspace_id"] == admin.home
    assert line["held_ms"] >= line["cpu_ms"] >= 149
    for secret in (*change.values(), admin.token, admin.email):
        assert secret not in json.dumps(line)


async def test_a_slow_actor_is_named_by_its_workspace(
    mock_clock, nimbus, admin, warnings_of, monkeypatch
):
    key = await admin.new_key()
    spin_before(monkeypatch, JudgeKey, "answer")
    expect(await key.verify(), 200)
    [line] = [each for each in await warnings_of("work") if each.get("function", "")[-4:] == "spin"]
    assert line["workspace_id"] == admin.home


async def test_a_collection_is_named_as_one(mock_clock, warnings_of):
    until = time.thread_time() + 0.1
    while time.thread_time() < until:
        gc.collect()
    assert "function" not in (await warnings_of("garbage_collection"))[-1]


async def test_a_blocking_call_is_told_from_a_paused_process(mock_clock, warnings_of, monkeypatch):
    monkeypatch.setitem(loop_watch._WARNED_SECONDS, "paused", 0.3)
    time.sleep(0.4)  # noqa: ASYNC251
    assert "test_a_blocking_call" in (await warnings_of("waiting"))[-1]["function"]
    ctypes.PyDLL(None).usleep(500_000)  # it keeps the GIL, so no thread runs, as in a pause
    line = (await warnings_of("paused"))[-1]
    assert line["held_ms"] >= 500
    assert "function" not in line


async def test_warnings_are_rare_but_the_metrics_count_every_hold(
    mock_clock, nimbus, warnings_of, monkeypatch
):
    await scrape(nimbus)
    before, warned = await scrape(nimbus), len(await warnings_of("work"))
    monkeypatch.setattr(loop_watch, "_WARNING_INTERVAL_SECONDS", 1000)
    for seconds in (0.06, 0.2, 0.06):
        spin(seconds)
        assert len(await warnings_of("work")) == warned + 1
    nimbus.service.database.metrics.bytes_in_flight += 12_345
    after = await scrape(nimbus)
    nimbus.service.database.metrics.bytes_in_flight -= 12_345
    assert after["loop_holds_total work 1"] >= before["loop_holds_total work 1"] + 3
    assert after["loop_hold_max_seconds 1"] >= 0.2
    assert after["bytes_in_flight 1"] == before["bytes_in_flight 1"] + 12_345
    monkeypatch.setattr(loop_watch, "perf_counter", lambda: time.perf_counter() + 61)
    assert nimbus.service.part(loop_watch.LoopWatch).longest_hold_seconds() == 0


async def test_the_thread_sleeps_while_the_loop_does_and_ends_with_it(
    mock_clock, nimbus, warnings_of, monkeypatch
):
    naps = []
    monkeypatch.setattr(loop_watch, "sleep", lambda seconds: naps.append(time.sleep(seconds)))
    await trio.testing.wait_all_tasks_blocked(0.4)
    assert len(naps) <= 4
    threads = [each for each in threading.enumerate() if each.name == "nimbus-loop-watch"]
    assert threads
    await nimbus.restart()
    for thread in threads:
        await trio.to_thread.run_sync(thread.join, 10)
        assert not thread.is_alive()


def test_taking_a_stack_starts_no_collection():
    """One that began there could free the frame that is being read, and crash Python 3.11."""
    inside, thresholds = [], gc.get_threshold()

    def note(*_):
        caller = sys._getframe(1)
        inside.append(caller.f_code is take_stack.__code__ and "was_on" in caller.f_locals)

    def nested(depth):
        return nested(depth - 1) if depth else take_stack(threading.get_ident())

    gc.callbacks.append(note)
    gc.set_threshold(10)
    try:
        stack = nested(200)
        _ = [[] for _ in range(200)]
    finally:
        gc.set_threshold(*thresholds)
        gc.callbacks.remove(note)
    assert len(stack) > 200
    assert inside
    assert sum(inside) <= 2  # the one that was put off may start and stop as it leaves
