"""Backpressure in both directions, and the frames that would cost the server too much."""

import random
from contextlib import asynccontextmanager

import h2.events
import httpx
import pytest
import trio
import trio.testing
from h2.errors import ErrorCodes

from tests.support.deployments import on_trio
from tests.support.http2 import Http2
from tests.support.wire import Wire

START = {"type": "http.response.start", "status": 200, "headers": []}
PIECE_BYTES = 10_000


@asynccontextmanager
async def connected_to(application, window=None):
    async with on_trio(application, is_public=True) as url, await Wire.to(url) as wire:
        yield Http2(wire, window), wire


async def settle():
    await trio.testing.wait_all_tasks_blocked(0.05)


class Endless:
    def __init__(self):
        self.sent = self.running = 0

    async def __call__(self, scope, receive, send):
        self.running += 1
        try:
            await send(START)
            while self.sent < 2**26:
                body = bytes(PIECE_BYTES)
                await send({"type": "http.response.body", "body": body, "more_body": True})
                self.sent += PIECE_BYTES
        finally:
            self.running -= 1


async def test_a_send_waits_for_the_clients_window():
    async with connected_to(endless := Endless(), window=0) as (client, _):
        for stream_id in range(1, 20, 2):
            client.begin(stream_id, "GET", "/")
        await client.flush()
        await settle()
        assert (endless.running, endless.sent) == (10, 0)
        client.connection.increment_flow_control_window(3 * PIECE_BYTES + 1, 5)
        await client.flush()
        await settle()
        assert endless.sent == 3 * PIECE_BYTES


async def test_a_send_waits_for_the_socket_however_wide_the_window():
    async with connected_to(endless := Endless(), window=2**30) as (client, _):
        client.connection.increment_flow_control_window(2**30)
        for stream_id in range(1, 20, 2):
            client.begin(stream_id, "GET", "/")
        await client.flush()
        await settle()
        assert endless.running == 10
        assert 0 < endless.sent < 2**23


@pytest.mark.parametrize("method", ["GET", "POST"])
async def test_a_reset_stops_its_stream_and_no_other(method):
    async with connected_to(endless := Endless(), window=0) as (client, _):
        for stream_id in (1, 3):
            client.begin(stream_id, method, "/")
        await client.flush()
        await settle()
        client.connection.reset_stream(1)
        await client.flush()
        await settle()
        assert endless.running == 1


async def test_the_clients_window_reopens_only_as_the_application_reads():
    may_read = trio.Event()

    async def reads_later(scope, receive, send):
        await may_read.wait()
        await receive()
        await trio.sleep_forever()

    async with connected_to(reads_later) as (client, _):
        client.begin(1, "POST", "/", end=False)
        for _ in range(60):
            client.connection.send_data(1, bytes(1000))
        client.connection.ping(b"12345678")
        await client.until(h2.events.PingAckReceived)
        assert client.connection.local_flow_control_window(1) == 65_535 - 60_000
        may_read.set()
        await client.until(h2.events.WindowUpdated)
        assert client.connection.outbound_flow_control_window == 65_535


async def test_large_bodies_go_both_ways_whole_and_unread_ones_block_nothing():
    async def echo(scope, receive, send):
        body, more = b"", scope["path"] == "/echo"
        while more:
            event = await receive()
            body, more = body + event["body"], event["more_body"]
        await send(START)
        await send({"type": "http.response.body", "body": body})

    body = random.Random(1).randbytes(300_000)
    async with (
        on_trio(echo, is_public=True) as url,
        httpx.AsyncClient(http1=False, http2=True, trust_env=False) as http,
    ):
        for _ in range(2):
            assert (await http.post(f"{url}/unread", content=body)).content == b""
            assert (await http.post(f"{url}/echo", content=body)).content == body


def frame(kind, payload, stream_id=0, length=None):
    head = (length or len(payload)).to_bytes(3) + bytes([kind, 0]) + stream_id.to_bytes(4)
    return head + payload


@pytest.mark.parametrize(
    "sent",
    [
        frame(0, b"", 1, length=2**23),
        frame(1, bytes(16_000), 1) + frame(9, bytes(16_000), 1) * 2,
        frame(4, b"".join((100 + each).to_bytes(2) + bytes(4) for each in range(1000))),
    ],
    ids=["a huge frame", "endless headers", "a thousand settings"],
)
async def test_frames_that_cost_too_much_end_the_connection(sent):
    async with connected_to(Endless()) as (client, wire):
        await client.flush()
        await wire.send(sent)
        *_, last = await client.until(h2.events.ConnectionTerminated)
        assert last.error_code == ErrorCodes.ENHANCE_YOUR_CALM
