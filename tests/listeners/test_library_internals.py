"""The private parts of Hypercorn and Quart that public_port.py and app.py override or call.

An override whose base method was renamed is never called, and nothing else would say so. If a test
here fails after an upgrade, read the library's change, adapt that file, and then update the test.
"""

import hashlib
import inspect
import socket

import h2.connection
import h2.events
import pytest
import trio
from hypercorn.app_wrappers import ASGIWrapper
from hypercorn.protocol.h2 import H2Protocol
from hypercorn.trio.tcp_server import TCPServer
from hypercorn.trio.worker_context import WorkerContext
from quart import Request
from quart.wrappers.base import BaseRequestWebsocket

from nimbus.http.app import _NoSessions, _RoutedQuart, _RoutedRequest
from nimbus.http.listeners.public_port import PublicConnection, _Http2Streams
from tests.support.wire import Wire, request_bytes

HYPERCORN_OVERRIDES = {"_read_data", "_idle_timeout", "protocol_send"}
QUART_OVERRIDES = {
    "asgi_app",
    "create_url_adapter",
    "do_teardown_request",
    "do_teardown_appcontext",
}


@pytest.mark.parametrize(
    ("ours", "expected"),
    [
        (PublicConnection, {"__init__", *HYPERCORN_OVERRIDES}),
        (_RoutedQuart, {"__init__", *QUART_OVERRIDES}),
        (_RoutedRequest, {"__init__", "close"}),
        (_NoSessions, {"open_session"}),
    ],
)
def test_we_override_the_methods_that_we_mean_to_and_no_others(ours, expected):
    theirs = {name for base in ours.__mro__[1:-1] for name in vars(base)}
    members = vars(ours).items()
    defined = {name for name, each in members if callable(each) or isinstance(each, property)}
    assert defined & theirs == expected


@pytest.mark.parametrize(
    ("owner", "name", "parameters"),
    [
        (TCPServer, "__init__", "app config context state stream"),
        (TCPServer, "run", ""),
        (TCPServer, "protocol_send", "event"),
        (ASGIWrapper, "__init__", "app"),
        (WorkerContext, "__init__", "max_requests"),
        (
            BaseRequestWebsocket,
            "__init__",
            "method scheme path query_string headers root_path http_version scope",
        ),
    ],
)
def test_the_methods_that_we_call_take_the_same_arguments(owner, name, parameters):
    signature = inspect.signature(getattr(owner, name))
    assert list(signature.parameters) == ["self", *parameters.split()]


@pytest.mark.parametrize(
    ("owner", "name", "reviewed"),
    [
        (TCPServer, "_read_data", {"7ca747d922c6"}),
        (TCPServer, "_idle_timeout", {"210ce1014d98"}),
        # We skip this method for Updated events.
        (TCPServer, "protocol_send", {"225856426bff"}),
        (Request, "__init__", {"41f10612a334"}),
    ],
)
def test_the_code_that_we_replace_is_the_code_that_was_reviewed(owner, name, reviewed):
    """Our overrides never run this code, so a fix that the library makes in it would be lost."""
    source = inspect.getsource(getattr(owner, name))
    assert hashlib.sha256(source.encode()).hexdigest()[:12] in reviewed, source


async def answer_ok(scope, receive, send):
    await send({"type": "http.response.start", "status": 200, "headers": []})
    await send({"type": "http.response.body", "body": b"ok"})


@pytest.fixture
async def connected(nursery):
    """A PublicConnection that is being served, and its client's end."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        wire = await Wire.to(f"http://127.0.0.1:{listener.getsockname()[1]}")
        connection = PublicConnection(answer_ok, None, *listener.accept())
    nursery.start_soon(connection.serve)
    async with wire:
        yield connection, wire


@pytest.fixture
def called(monkeypatch):
    """The names of the overrides that have been called."""
    names = set()

    def record(name, method):
        async def recording(*arguments):
            names.add(name)
            await method(*arguments)

        return recording

    for name in HYPERCORN_OVERRIDES:
        monkeypatch.setattr(PublicConnection, name, record(name, getattr(PublicConnection, name)))
    return names


async def test_hypercorn_calls_each_override(called, nursery):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        async with await Wire.to(f"http://127.0.0.1:{listener.getsockname()[1]}") as wire:
            nursery.start_soon(PublicConnection(answer_ok, None, *listener.accept()).serve)
            assert (await wire.ask(request_bytes("GET", "/"))).status == 200
    assert called == HYPERCORN_OVERRIDES


async def test_hypercorn_closes_a_connection_whose_context_is_terminated(connected):
    connection, wire = connected
    await connection.context.terminated.set()
    assert (await wire.ask(request_bytes("GET", "/"))).status == 200
    with trio.fail_after(5):
        assert await wire.is_closed()


async def test_hypercorn_still_refuses_with_the_bare_head_that_we_rewrite(connected):
    _, wire = connected
    assert (await wire.ask(b"nonsense\r\n\r\n")).json["code"] == "invalid_request"


async def test_hypercorn_keeps_its_http2_streams_in_the_dict_that_we_replace(connected):
    connection, wire = connected
    client = h2.connection.H2Connection()
    client.initiate_connection()
    headers = [(":method", "GET"), (":path", "/"), (":scheme", "http"), (":authority", "t")]
    client.send_headers(1, headers, end_stream=True)
    await wire.send(client.data_to_send())
    events = []
    with trio.fail_after(10):
        while not any(isinstance(event, h2.events.StreamEnded) for event in events):
            events = client.receive_data(await wire.stream.receive_some())
    assert isinstance(connection.protocol.protocol, H2Protocol)
    assert isinstance(connection.protocol.protocol.streams, _Http2Streams)
