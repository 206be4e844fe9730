"""Pages and exports of a log with large rows, and exports whose reader has gone."""

import json

import pytest
import trio
import trio.testing

from nimbus.domain.access.callers import Author, operator_in
from nimbus.flows.audit import reading
from nimbus.storage.audit.appending import audit_row
from tests.support.harness import expect, open_harness, settings_for
from tests.support.http2 import Http2
from tests.support.wire import Wire, request_bytes

EXPORT = "/api/v1/audit-log/export/"


@pytest.fixture
async def nimbus(tmp_path):
    async with open_harness(settings_for(tmp_path), "public") as harness:
        yield harness


async def test_a_page_of_large_rows_ends_early_and_loses_none(nimbus):
    admin, by, details = await nimbus.admin("enterprise"), Author(operator_in()), "é" * 20_000
    await nimbus.service.database.commit(
        [audit_row(admin.home, nimbus.clock(), by, "a.b", "", {"a": details}) for _ in range(60)]
    )
    listed, cursor = [], ""
    while cursor is not None:
        answer = await admin.get(f"audit-log/?action=a.b&page_size=500&cursor={cursor}")
        assert len(answer.content) <= reading.LARGEST_PAGE
        listed += expect(answer, 200)["results"]
        cursor = answer.json()["next_cursor"]
    assert len({each["id"] for each in listed}) == len(listed) == 60
    exported = await admin.get(f"{EXPORT}?action=a.b&format=jsonl")
    assert list(map(json.loads, exported.text.splitlines())) == listed


@pytest.mark.parametrize("finds_rows", [True, False], ids=["rows", "no rows"])
@pytest.mark.parametrize("leaving", ["close", "close after HEAD", "close HTTP/2", "reset HTTP/2"])
async def test_an_export_stops_when_its_reader_has_gone(nimbus, monkeypatch, leaving, finds_rows):
    admin = await nimbus.admin("enterprise")
    scan, scans, has_begun = reading.scan, 0, trio.Event()

    async def scan_of_a_long_log(database, search, size):
        nonlocal scans
        scans += 1
        has_begun.set()
        rows, _ = await scan(database, search, size)
        return rows if finds_rows else [], search if scans < 200 else None

    monkeypatch.setattr(reading, "scan", scan_of_a_long_log)
    async with await Wire.to(nimbus.url) as wire:
        if "HTTP/2" in leaving:
            client = Http2(wire, window=2**30)
            client.connection.increment_flow_control_window(2**30)
            client.begin(1, "GET", EXPORT, admin.token)
            await client.flush()
        else:
            await wire.send(
                request_bytes("HEAD" if "HEAD" in leaving else "GET", EXPORT, admin.token)
            )
        await has_begun.wait()
        await wire.stream.receive_some()  # with nothing unread, a close sends no TCP reset
        if "reset" in leaving:
            client.connection.reset_stream(1)
            await client.flush()
        else:
            await wire.stream.aclose()
        await trio.testing.wait_all_tasks_blocked(0.1)
        assert scans < 20
        assert nimbus.service.database.metrics.bytes_in_flight == 0
