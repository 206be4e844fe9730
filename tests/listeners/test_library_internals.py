"""The private parts of Hypercorn and Quart that http2.py and app.py override or call.

An override whose base method was renamed is never called, and nothing else would say so. If a test
here fails after an upgrade, read the library's change, adapt that file, and then update the test.
"""

import hashlib
import inspect

import pytest
from hypercorn import Config
from hypercorn.protocol.h2 import H2Protocol
from hypercorn.trio.task_group import TaskGroup
from hypercorn.trio.tcp_server import TCPServer
from hypercorn.trio.worker_context import WorkerContext
from quart import Request
from quart.wrappers.base import BaseRequestWebsocket

from nimbus.http.app import _NoSessions, _RoutedQuart, _RoutedRequest
from nimbus.http.listeners.http2 import _Protocol

QUART_OVERRIDES = {
    "asgi_app",
    "create_url_adapter",
    "do_teardown_request",
    "do_teardown_appcontext",
}
HYPERCORN_OVERRIDES = {
    "_close_stream",
    "_create_stream",
    "_handle_events",
    "_window_updated",
    "stream_send",
}


@pytest.mark.parametrize(
    ("ours", "expected"),
    [
        (_RoutedQuart, {"__init__", *QUART_OVERRIDES}),
        (_RoutedRequest, {"__init__", "close"}),
        (_NoSessions, {"open_session"}),
        (_Protocol, {"__init__", *HYPERCORN_OVERRIDES}),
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
        (
            H2Protocol,
            "__init__",
            "app config context task_group connection_state ssl client server send",
        ),
        (H2Protocol, "initiate", "headers settings"),
        (H2Protocol, "handle", "event"),
        (TaskGroup, "spawn_app", "app config scope send"),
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
        # We drive H2Protocol as these do.
        (TCPServer, "_read_data", {"7ca747d922c6"}),
        (TCPServer, "protocol_send", {"225856426bff"}),
        # We replace parts of these.
        (H2Protocol, "_create_stream", {"91eb123ddf24"}),
        (H2Protocol, "_handle_events", {"3378aef0a234"}),
        (H2Protocol, "_send_data", {"a89ce4286f36"}),
        (H2Protocol, "stream_send", {"d8fc824e2770"}),
        (Request, "__init__", {"41f10612a334"}),
    ],
)
def test_the_code_that_we_replace_is_the_code_that_was_reviewed(owner, name, reviewed):
    """Our overrides never run this code, so a fix that the library makes in it would be lost."""
    source = inspect.getsource(getattr(owner, name))
    assert hashlib.sha256(source.encode()).hexdigest()[:12] in reviewed, source


def test_hypercorn_keeps_its_http2_streams_in_the_dicts_that_we_use():
    protocol = H2Protocol(None, Config(), WorkerContext(None), None, {}, False, None, None, None)
    assert protocol.streams == protocol.stream_buffers == {}
