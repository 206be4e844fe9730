"""The connection loop with small applications of its own, as each port sets it up."""

import random
from contextlib import asynccontextmanager

import pytest
import trio
import trio.testing

from nimbus.http.listeners.tls import tls_context
from tests.support.deployments import on_trio
from tests.support.wire import Wire, certificate_in, request_bytes

GET = request_bytes("GET", "/")
START = {"type": "http.response.start", "status": 200, "headers": []}


def piece(body, more=True):
    return {"type": "http.response.body", "body": body, "more_body": more}


@pytest.fixture(params=["fast", "public", "tls"])
def connected_to(request, tmp_path):
    tls = tls_context(**certificate_in(tmp_path)) if request.param == "tls" else None

    @asynccontextmanager
    async def connect(application):
        async with (
            on_trio(application, is_public=request.param != "fast", tls=tls) as url,
            await Wire.to(url) as wire,
        ):
            yield wire

    return connect


async def two_pieces(scope, receive, send):
    for event in (START, piece(b"one"), piece(b""), piece(b"two", more=False)):
        await send(event)


async def test_a_streamed_answer_is_chunked_or_ends_with_the_connection(connected_to):
    async with connected_to(two_pieces) as wire:
        answer = await wire.ask(GET)
        assert (answer.body, answer.headers["transfer-encoding"]) == (b"onetwo", "chunked")
        assert (await wire.ask(request_bytes("HEAD", "/"), "HEAD")).body == b""
        answer = await wire.ask(b"GET / HTTP/1.0\r\n\r\n")
        assert (answer.body, "transfer-encoding" in answer.headers) == (b"onetwo", False)


async def test_each_piece_is_sent_as_it_is_made(connected_to):
    seen = trio.Event()

    async def application(scope, receive, send):
        await send(START)
        await send(piece(b"first"))
        await seen.wait()
        await send(piece(b"last", more=False))

    async with connected_to(application) as wire:
        await wire.send(GET)
        assert (await wire.stream.receive_some()).endswith(b"5\r\nfirst\r\n")
        seen.set()
        assert await wire.stream.receive_some() == b"4\r\nlast\r\n0\r\n\r\n"


async def test_a_client_that_stops_reading_holds_the_answer_up_and_is_dropped(
    connected_to, mock_clock
):
    sent, ended = 0, trio.Event()

    async def endless(scope, receive, send):
        nonlocal sent
        await send(START)
        try:
            while sent < 2**28:
                await send(piece(bytes(2**16)))
                sent += 2**16
        finally:
            ended.set()

    async with connected_to(endless) as wire:
        await wire.send(GET)
        await trio.testing.wait_all_tasks_blocked(0.1)
        assert not ended.is_set()
        mock_clock.autojump_threshold = 0.005
        await ended.wait()
    assert sent < 2**26


async def test_a_refusal_does_not_ask_for_the_body(connected_to):
    async with connected_to(two_pieces) as wire:
        answer = await wire.ask(
            request_bytes("POST", "/", None, "Expect: 100-continue", "Content-Length: 5")
        )
        assert (answer.status, answer.headers["connection"]) == (200, "close")


@pytest.mark.logs_errors
@pytest.mark.parametrize(
    "events",
    [
        [],
        [START | {"headers": [(b"x", b"a\r\nset-cookie: b")]}, piece(b"", more=False)],
        [START | {"headers": [(b"content-length", b"1")]}, piece(b"too long", more=False)],
    ],
)
async def test_a_faulty_application_cannot_break_the_framing(connected_to, events):
    async def application(scope, receive, send):
        for event in events:
            await send(event)

    async with connected_to(application) as wire:
        answer = await wire.ask(GET)
        assert (answer.status, "set-cookie" in answer.headers) == (500, False)
        assert await wire.is_closed()


async def test_a_large_body_goes_both_ways_whole(connected_to):
    async def echo_eight_times(scope, receive, send):
        body, more = b"", True
        while more:
            event = await receive()
            body, more = body + event["body"], event["more_body"]
        await send(START)
        await send(piece(body * 8, more=False))

    body = random.Random(1).randbytes(1_000_000)
    async with connected_to(echo_eight_times) as wire:
        for _ in range(2):
            assert (await wire.ask(request_bytes("POST", "/", body=body))).body == body * 8
