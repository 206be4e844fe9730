import socket

import pytest
import trio
import trio.testing

from nimbus.http.listeners import socket_polling
from nimbus.http.listeners.transport import Transport
from tests.support.harness import expect, open_harness, settings_for


@pytest.fixture(params=[socket_polling.Watch, socket_polling.PortableWatch], autouse=True)
def _watch(request, monkeypatch):
    monkeypatch.setattr(socket_polling, "Watch", request.param)


@pytest.fixture
async def pair():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        theirs = socket.create_connection(listener.getsockname())
        ours, address = listener.accept()
    ours.setblocking(False)
    with theirs:
        transport = Transport(ours, address)
        yield transport, theirs
        transport.close()


@pytest.mark.parametrize("size", [5, 16_384, 40_000])
async def test_bytes_and_an_end_that_arrive_together_are_all_seen(pair, size):
    transport, theirs = pair
    theirs.sendall(bytes(size))
    theirs.shutdown(socket.SHUT_WR)
    received = 0
    with trio.fail_after(10):
        while piece := await transport.receive():
            received += len(piece)
    assert received == size


async def test_a_wait_that_was_cancelled_loses_nothing(pair):
    transport, theirs = pair
    theirs.sendall(b"late")
    with trio.CancelScope() as cancelled:
        cancelled.cancel()
        await transport.receive()
    with trio.fail_after(10):
        assert await transport.receive() == b"late"


async def test_bytes_that_a_callback_leaves_unread_do_not_call_it_again(pair):
    transport, theirs = pair
    calls = []
    transport.on_readable = lambda: calls.append(transport.may_have_more)
    theirs.sendall(b"early")
    await trio.testing.wait_all_tasks_blocked(0.05)
    assert calls == [True]
    assert transport.receive_nowait() == b"early"


@pytest.mark.parametrize("port", ["fast", "tls"])
async def test_the_server_works_with_either_way_of_watching(tmp_path, port):
    async with open_harness(settings_for(tmp_path), port) as nimbus:
        key = await (await nimbus.admin()).new_key()
        for _ in range(3):
            assert expect(await key.verify(), 200)["key_id"] == key.id
