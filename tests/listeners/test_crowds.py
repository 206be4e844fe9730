"""What happens to many connections at once is spread over passes of the event loop.

These count events in each pass. How long a pass takes belongs in bench/.
"""

import random
import select
import socket
import ssl
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from unittest.mock import Mock

import h2.events
import pytest
import trio
import trio.testing
from h2.connection import H2Connection

from nimbus.http import middleware
from nimbus.http.guard import held_refusals
from nimbus.http.listeners.asgi_request import AsgiRequest
from nimbus.http.listeners.connection import HttpConnection
from nimbus.http.listeners.request_reader import RequestReader
from nimbus.http.listeners.tls import TlsTransport
from nimbus.http.listeners.transport import Transport
from nimbus.http.request_starts import STARTS_PER_PASS, RequestStarts
from nimbus.http.wire import asgi
from nimbus.scheduling import pacing
from nimbus.scheduling.trickle import Trickle
from tests.support.clock import jump
from tests.support.console import signed_in
from tests.support.harness import expect, open_harness, settings_for, together
from tests.support.http2 import Http2
from tests.support.wire import Wire, request_bytes, verify_bytes

CROWD = 120
ROUNDS = 25


@pytest.fixture
def port():
    return "public"


@pytest.fixture
async def nimbus(mock_clock, tmp_path, port, monkeypatch):
    monkeypatch.setattr(pacing, "TURN_SECONDS", 0)  # a turn is one step, on any machine
    async with open_harness(settings_for(tmp_path), port) as harness:
        yield harness
        mock_clock.autojump_threshold = 0.01


class CallsByPass(trio.abc.Instrument):
    def __init__(self, monkeypatch, owner, name):
        self._pass, self._calls = 0, Counter()
        original = getattr(owner, name)

        def counted(*arguments):
            self._calls[self._pass] += 1
            return original(*arguments)

        monkeypatch.setattr(owner, name, counted)
        trio.lowlevel.add_instrument(self)

    def after_io_wait(self, timeout):
        self._pass += 1

    def expect(self, at_least, most_in_a_pass):
        assert self._calls.total() >= at_least
        assert max(self._calls.values()) <= most_in_a_pass


@contextmanager
def crowd_at(nimbus):
    """The sockets block, so the server sees nothing until all have acted."""
    address = "127.0.0.1", int(nimbus.url.rpartition(":")[2])
    with ExitStack() as stack:
        yield [stack.enter_context(socket.create_connection(address)) for _ in range(CROWD)]


async def settle():
    await trio.testing.wait_all_tasks_blocked(0.05)


@pytest.mark.skipif(not hasattr(select, "epoll"), reason="only epoll tells a hang-up apart")
async def test_connections_that_open_and_close_together_are_handled_a_few_at_a_time(
    nimbus, monkeypatch
):
    opened = CallsByPass(monkeypatch, Transport, "__init__")
    closed = CallsByPass(monkeypatch, Transport, "close")
    with crowd_at(nimbus):
        await settle()
    await settle()
    opened.expect(CROWD, most_in_a_pass=8)
    closed.expect(CROWD, most_in_a_pass=16)


@pytest.mark.skipif(not hasattr(select, "epoll"), reason="only epoll tells a hang-up apart")
async def test_a_request_does_not_wait_behind_a_crowd_of_hang_ups(nimbus, monkeypatch):
    closed, closed_by_answer = [], []
    close, send = Transport.close, Transport.send_nowait

    def note_answer(transport, data):
        closed_by_answer.append(len(closed))
        send(transport, data)

    monkeypatch.setattr(Transport, "close", lambda transport: closed.append(close(transport)))
    monkeypatch.setattr(Transport, "send_nowait", note_answer)
    with crowd_at(nimbus) as (*leaving, staying):
        await settle()
        for each in leaving:
            each.close()
        staying.sendall(request_bytes("GET", "/healthz") * 2)
        await settle()
        assert len(closed) == len(leaving)
        assert closed_by_answer[1] < CROWD / 2


@pytest.mark.skipif(not hasattr(select, "epoll"), reason="elsewhere each socket has a task")
@pytest.mark.parametrize("sender", ["one workspace", "forgers"])
async def test_a_crowd_of_requests_starts_a_few_at_a_time_and_another_tenant_goes_in_between(
    nimbus, monkeypatch, sender
):
    busy, quiet = [await (await nimbus.admin()).new_key() for _ in range(2)]
    order, serve = [], AsgiRequest.serve

    def note_start(request, application, head):
        order.append(head.by_name[b"authorization"].split()[1].decode())
        return serve(request, application, head)

    monkeypatch.setattr(AsgiRequest, "serve", note_start)
    started = CallsByPass(monkeypatch, AsgiRequest, "serve")
    with crowd_at(nimbus) as (*crowd, last):
        last.sendall(request_bytes("GET", "/api/v1/auth/me/", quiet.token))  # it is no newcomer
        await settle()
        order.clear()
        for number, each in enumerate(crowd):
            token = busy.token if sender == "one workspace" else f"{busy.token[:-4]}{number:04}"
            each.sendall(request_bytes("GET", "/api/v1/auth/me/", token))
        last.sendall(request_bytes("GET", "/api/v1/auth/me/", quiet.token))
        await settle()
        started.expect(CROWD, most_in_a_pass=2 * STARTS_PER_PASS)
        assert order.index(quiet.token) < 3 * STARTS_PER_PASS


async def test_requests_whose_heads_come_in_pieces_start_a_few_at_a_time_too(nimbus, monkeypatch):
    started, request = (
        CallsByPass(monkeypatch, AsgiRequest, "serve"),
        request_bytes("GET", "/healthz"),
    )
    with crowd_at(nimbus) as crowd:
        for piece in (request[:10], request[10:]):
            for each in crowd:
                each.sendall(piece)
            await settle()
        started.expect(CROWD, most_in_a_pass=2 * STARTS_PER_PASS)


async def test_a_consoles_request_waits_in_its_workspaces_lane(nimbus):
    admin = await nimbus.admin()
    cookie = (await signed_in(nimbus, admin)).cookies["nimbus_session"]
    for value, lane in ((cookie, admin.home), (cookie[:-4] + "0000", None)):
        head = Mock(by_name={b"cookie": f"a=b; nimbus_session={value}; c=d".encode()})
        assert RequestStarts(nimbus.service)._lane_of(head, "192.0.2.1") == lane


async def test_a_turn_that_comes_late_gives_no_request_a_second_answer(nimbus, monkeypatch):
    """A token that is not cached is refused in the connection's task, which then needs no turn."""
    key, late = await (await nimbus.admin()).new_key(), []
    monkeypatch.setattr(Trickle, "call", lambda _, start, lane_of: late.append(start))
    async with await Wire.to(nimbus.url) as wire:
        assert (await wire.ask(verify_bytes("not.a.token"))).status == 401
        held, answer = [], HttpConnection.answer
        monkeypatch.setattr(HttpConnection, "answer", lambda *parts: held.append(parts))
        await wire.send(verify_bytes(key.token))
        await settle()
        for start in late:
            start()
        await settle()
        answer(*held.pop())
        assert (await wire.answer()).status == 200
        assert (await wire.ask(verify_bytes("not.a.token"))).status == 401


async def test_connections_that_time_out_together_are_closed_a_few_at_a_time(
    nimbus, monkeypatch, mock_clock
):
    closed = CallsByPass(monkeypatch, Transport, "close")
    with crowd_at(nimbus):
        await jump(1)
        await jump(asgi.IDLE_SECONDS + 1)
        closed.expect(CROWD, most_in_a_pass=16)


@pytest.mark.parametrize("port", ["tls"])
async def test_handshakes_that_come_together_take_a_pass_each(nimbus, monkeypatch):
    hello = ssl.MemoryBIO()
    with suppress(ssl.SSLWantReadError):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.wrap_bio(ssl.MemoryBIO(), hello, server_hostname="test").do_handshake()
    with crowd_at(nimbus) as crowd:
        await settle()
        steps, sent = CallsByPass(monkeypatch, TlsTransport, "_try_handshake"), hello.read()
        for each in crowd:
            each.sendall(sent)
        await settle()
        steps.expect(CROWD, most_in_a_pass=1)


async def test_held_refusals_that_are_due_together_go_out_a_few_at_a_time(
    nimbus, monkeypatch, mock_clock
):
    monkeypatch.setattr(held_refusals, "FREE_REFUSALS_PER_SECOND", 0)
    rendered = CallsByPass(monkeypatch, middleware, "render_problem")
    with crowd_at(nimbus) as crowd:
        for each in crowd:
            each.sendall(verify_bytes("forged"))
        await jump(1)
        rendered.expect(CROWD, most_in_a_pass=24)
        assert all(each.recv(12) == b"HTTP/1.1 401" for each in crowd)


async def test_a_flood_of_http2_frames_is_read_in_turns(nimbus, monkeypatch):
    async with await Wire.to(nimbus.url) as wire:
        client = Http2(wire)
        for stream_id in range(1, 200, 2):
            client.begin(stream_id, "GET", "/healthz")
            client.connection.reset_stream(stream_id)
        client.connection.ping(b"12345678")
        frames = CallsByPass(monkeypatch, H2Connection, "receive_data")
        await client.until(h2.events.PingAckReceived)
        frames.expect(200, most_in_a_pass=2)  # one of them is the client's


async def test_a_body_of_tiny_chunks_is_read_in_turns(nimbus, monkeypatch):
    admin = await nimbus.admin()
    body = b'{"email": "a@example.com"}'.ljust(2000)
    head = request_bytes("POST", "/api/v1/contacts/", admin.token, "Transfer-Encoding: chunked")
    lines = CallsByPass(monkeypatch, RequestReader, "_read_chunk_line")
    async with await Wire.to(nimbus.url) as wire:
        chunks = b"".join(b"1\r\n%c\r\n" % each for each in body)
        assert (await wire.ask(head + chunks + b"0\r\n\r\n")).status == 201
    lines.expect(2000, most_in_a_pass=64)


@pytest.mark.parametrize("kind", ["fast", "tls"])
async def test_in_a_crowd_of_mixed_requests_each_gets_its_own_answer(tmp_path, kind, monkeypatch):
    monkeypatch.setattr(held_refusals, "FREE_REFUSALS_PER_SECOND", 10**6)
    async with open_harness(settings_for(tmp_path), kind) as nimbus:
        admin = await nimbus.admin("enterprise", key_rate_limit=10**8, user_rate_limit=10**8)
        key, revoked = await admin.new_key(), await admin.new_key()
        expect(await admin.delete(revoked.path), 204)
        requests = [
            (verify_bytes(key.token), 200),
            (verify_bytes(admin.token), 200),
            (verify_bytes("not.a.token"), 401),
            (verify_bytes(revoked.token), 401),
            (request_bytes("GET", "/nowhere", key.token), 404),
            (request_bytes("POST", "/api/v1/contacts/", key.token, body=b"{}".ljust(3000)), 400),
        ]

        async def converse(dice):
            async with await Wire.to(nimbus.url) as wire:
                for _ in range(ROUNDS):
                    pipelined = dice.choices(requests, k=dice.choice((1, 1, 3)))
                    sent = b"".join(request for request, _ in pipelined)
                    cut = dice.choice((0, 0, dice.randrange(len(sent))))
                    for piece in filter(None, (sent[:cut], sent[cut:])):
                        await wire.send(piece)
                    for _, status in pipelined:
                        assert (await wire.answer()).status == status

        await together(*(converse(random.Random(seed)) for seed in range(40)))
