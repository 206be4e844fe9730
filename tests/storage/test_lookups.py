"""Reads of one row, which share a hop to a thread."""

import pytest
import trio

from nimbus.domain.errors import StorageUnavailable
from nimbus.storage.database import READ_CONNECTIONS, open_database
from nimbus.storage.drivers.driver import Statement
from tests.support.harness import together

VALUE = Statement("SELECT value FROM numbers WHERE id = 1", is_lookup=True)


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


async def test_a_lookup_sees_every_commit_that_was_answered(database):
    for value in range(20):
        await database.commit([Statement("UPDATE numbers SET value = $1", [value])])
        assert await database.read("a", VALUE) == [(value,)]


async def test_a_lookup_does_not_wait_for_slow_reads(database):
    for lane in range(READ_CONNECTIONS):
        await database._readers.acquire(lane)
    assert await database.read(0, VALUE) == [(0,)]


@pytest.mark.logs_errors
async def test_a_lookup_that_fails_is_reported_like_any_read(database, caplog):
    with pytest.raises(StorageUnavailable):
        await database.read("a", Statement("SELECT 1 FROM nothing", is_lookup=True))
    assert "a read failed" in caplog.text
    assert await database.read("a", VALUE) == [(0,)]


def lookup_of(number):
    return Statement("SELECT $1", [number], is_lookup=True)


@pytest.fixture
def batches(database, monkeypatch):
    """The numbers that each hop to the thread has looked up."""
    seen, read = [], database._driver.read

    async def recording(queries):
        seen.append([query.arguments[0] for query in queries])
        return await read(queries)

    monkeypatch.setattr(database._driver, "read", recording)
    return seen


async def test_waiting_lookups_share_a_hop_and_each_gets_its_own_row(database, batches):
    found = await together(*(database.read(number, lookup_of(number)) for number in range(20)))
    assert found == [[(number,)] for number in range(20)]
    assert len(batches) == 1


async def test_a_flood_of_lookups_keeps_another_workspace_waiting_for_one_batch(database, batches):
    async with trio.open_nursery() as nursery:
        for number in range(1, 500):
            nursery.start_soon(database.read, "flood", lookup_of(number))
        await trio.lowlevel.checkpoint()
        await database.read("quiet", lookup_of(0))
    assert 0 in batches[0] + batches[1]


async def test_a_batch_is_bounded_however_many_workspaces_wait(database, batches):
    await together(*(database.read(number % 5, lookup_of(number)) for number in range(500)))
    assert max(map(len, batches)) == 64
