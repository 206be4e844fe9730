"""A collection's pause is in proportion to the objects that it scans, so these tests count them."""

import gc
import subprocess
import sys
import weakref

import pytest
import trio

from nimbus.cli import process


class Cycle:
    def __init__(self):
        self.itself = self


@pytest.fixture
async def scanned(monkeypatch):
    """Tunes this process for one test, and lists how many objects each collection scans."""
    monkeypatch.setattr(process, "_YOUNG_INTERVAL_SECONDS", 0)
    thresholds, interval, sizes = gc.get_threshold(), sys.getswitchinterval(), []

    def count(phase, about):
        if phase == "start":
            sizes.append(sum(len(gc.get_objects(each)) for each in range(about["generation"] + 1)))

    process.shorten_pauses()
    gc.callbacks.append(count)
    try:
        yield sizes
    finally:
        gc.callbacks.remove(count)
        gc.unfreeze()
        gc.set_threshold(*thresholds)
        sys.setswitchinterval(interval)


async def test_collections_stay_small_while_objects_grow_and_are_replaced(scanned):
    held = [[[] for _ in range(500)] for _ in range(300)]
    for each in held:
        for index in range(500):
            each[index] = []  # Python's own count does not rise
        await trio.lowlevel.checkpoint()
    assert len(gc.get_objects(0)) < 10_000
    assert 1000 < max(scanned) < 10_000


async def test_old_cycles_are_collected_once_memory_has_doubled(monkeypatch, scanned):
    monkeypatch.setattr(process, "_BLOCKS_INTERVAL_SECONDS", 0)
    collector, old = process._ShortCollections(), Cycle()
    gc.collect(1)
    is_held, old = weakref.ref(old), None
    enough = max(sys.getallocatedblocks(), process._LEAST_GROWTH_BLOCKS)
    held = list(range(enough // 2))
    collector.before_io_wait(0)
    assert is_held()
    held += range(enough)
    collector.before_io_wait(0)
    assert not is_held()


async def test_a_few_old_cycles_are_collected_once_the_process_has_grown(monkeypatch, scanned):
    monkeypatch.setattr(process, "_BLOCKS_INTERVAL_SECONDS", 0)
    monkeypatch.setattr(process, "_LEAST_FULL_SECONDS", 0)
    monkeypatch.setattr(process, "_peak_memory", lambda: 1)
    collector, old = process._ShortCollections(), Cycle()
    gc.collect(1)
    is_held, old = weakref.ref(old), None
    collector.before_io_wait(0)
    assert is_held()
    monkeypatch.setattr(process, "_peak_memory", lambda: 2)
    collector.before_io_wait(0)
    assert not is_held()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows the size of the table")
def test_the_table_of_open_files_has_its_full_size_before_any_connection():
    script = (
        "from nimbus.cli.process import allow_open_files; allow_open_files(1000);"
        " print(open('/proc/self/status').read())"
    )
    status = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert int(status.split("FDSize:")[1].split()[0]) >= 1000
