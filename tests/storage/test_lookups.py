"""Reads of one row, for which the event loop waits only briefly."""

import threading

import pytest
import trio

from nimbus.domain.errors import StorageUnavailable
from nimbus.storage.database import READ_CONNECTIONS, open_database
from nimbus.storage.drivers import lookup_thread
from nimbus.storage.drivers.driver import Statement
from nimbus.storage.drivers.lookup_thread import LookupThread
from tests.support.harness import eventually

VALUE = Statement("SELECT value FROM numbers WHERE id = 1", is_lookup=True)


@pytest.fixture
def patient(monkeypatch):
    """No read counts as slow, however busy the machine is."""
    monkeypatch.setattr(lookup_thread, "LONGEST_WAIT_SECONDS", 30)
    monkeypatch.setattr(lookup_thread, "SLOW_SECONDS", 30)


@pytest.fixture
async def database(tmp_path):
    async with open_database(None, tmp_path / "nimbus.db") as opened:
        await opened.commit(
            [
                Statement("CREATE TABLE numbers (id INTEGER PRIMARY KEY, value INTEGER)"),
                Statement("INSERT INTO numbers VALUES (1, 0)"),
            ]
        )
        yield opened


async def test_a_lookup_sees_every_commit_that_was_answered(database, patient):
    for value in range(20):
        await database.commit([Statement("UPDATE numbers SET value = $1", [value])])
        assert await database.read("a", VALUE) == [(value,)]


async def test_a_lookup_does_not_wait_for_slow_reads(database, patient):
    for lane in range(READ_CONNECTIONS):
        await database._readers.acquire(lane)
    assert await database.read(0, VALUE) == [(0,)]


@pytest.mark.logs_errors
async def test_a_lookup_that_fails_is_reported_like_any_read(database, patient, caplog):
    with pytest.raises(StorageUnavailable):
        await database.read("a", Statement("SELECT 1 FROM nothing", is_lookup=True))
    assert "a read failed" in caplog.text
    assert await database.read("a", VALUE) == [(0,)]


async def test_a_stuck_lookup_stalls_nobody_and_its_late_row_goes_to_nobody(database, monkeypatch):
    disk, real = threading.Event(), database._driver._read

    def read(queries):
        if threading.current_thread().name == "lookups":
            disk.wait()
        return real(queries)

    monkeypatch.setattr(database._driver, "_read", read)
    try:
        for _ in range(3):
            assert await database.read("a", VALUE) == [(0,)]
    finally:
        disk.set()

    async def is_answered_at_once():
        rows = database._driver.try_lookup(Statement("SELECT 7"))
        assert rows in (None, [(7,)])
        return rows

    await eventually(is_answered_at_once)


def test_the_thread_rests_after_a_slow_read(monkeypatch, patient):
    now = [0]
    monkeypatch.setattr(lookup_thread, "monotonic", lambda: now[0])
    monkeypatch.setattr(lookup_thread, "SLOW_SECONDS", 1)

    def take(seconds):
        now[0] += seconds
        return "row"

    thread = LookupThread(take)
    assert [thread.try_read(seconds) for seconds in (1, 2, 1)] == ["row", "row", None]
    now[0] += 2 * lookup_thread.REST_FACTOR
    assert thread.try_read(1) == "row"
    thread.stop()


async def test_closing_the_database_ends_the_thread(tmp_path):
    before = set(threading.enumerate())
    async with open_database(None, tmp_path / "nimbus.db"):
        (thread,) = (it for it in set(threading.enumerate()) - before if it.name == "lookups")
    await trio.to_thread.run_sync(thread.join)
