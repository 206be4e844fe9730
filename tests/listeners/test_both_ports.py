"""HTTP/1.1 behaviour that both ports share, with and without TLS."""

import pytest
import trio
import trio.testing

from tests.support.faults import WriteFaults
from tests.support.harness import eventually, expect
from tests.support.wire import Wire, request_bytes, verify_bytes

HEALTH = request_bytes("GET", "/healthz")
KEYS = "/api/v1/api-keys/"
BODY = b'{"name": "k"}'

pytestmark = pytest.mark.deployments("sqlite-fast", "postgres-public", "sqlite-tls")


@pytest.fixture
async def wire(nimbus):
    async with await Wire.to(nimbus.url) as wire:
        yield wire


async def test_a_connection_outlasts_a_thousand_requests(wire):
    for _ in range(1010):
        assert (await wire.ask(HEALTH)).status == 200


async def test_pipelined_requests_are_answered_in_order(wire, admin):
    create = request_bytes("POST", KEYS, admin.token, body=BODY)
    unread_body = request_bytes("POST", KEYS, "forged", body=HEALTH)
    await wire.send(create + unread_body + request_bytes("GET", KEYS, admin.token) + HEALTH)
    answers = [await wire.answer() for _ in range(4)]
    assert [answer.status for answer in answers] == [201, 401, 200, 200]
    assert answers[2].json["results"][0]["id"] == answers[0].json["id"]


async def test_a_chunked_body_is_read_a_byte_at_a_time(wire, admin):
    head = request_bytes("POST", KEYS, admin.token, "Transfer-Encoding: chunked")
    for byte in head + b'5;x=y\r\n{"nam\r\n8\r\ne": "k"}\r\n0\r\nX-Workspace-Id: no\r\n\r\n':
        await wire.send(bytes([byte]))
    assert (await wire.answer()).json["name"] == "k"
    assert (await wire.ask(HEALTH)).status == 200


async def test_a_client_that_expects_100_continue_gets_it(wire, admin):
    request = request_bytes("POST", KEYS, admin.token, "Expect: 100-continue", body=BODY)
    assert (await wire.ask(request.removesuffix(BODY))).status == 100
    assert (await wire.ask(BODY)).status == 201


async def test_an_offer_to_upgrade_does_not_cost_the_body(wire, admin):
    offer = ("Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AAMAAABk")
    assert (
        await wire.ask(request_bytes("POST", KEYS, admin.token, *offer, body=BODY))
    ).status == 201


@pytest.mark.parametrize(
    "request_head",
    [
        b"GET /healthz HTTP/1.0\r\n\r\n",
        request_bytes("GET", "http://test/healthz", None, "Connection: close"),
    ],
)
async def test_a_client_that_wants_one_answer_gets_a_close(wire, request_head):
    assert (await wire.ask(request_head)).json == {"status": "ok"}
    assert await wire.is_closed()


@pytest.mark.parametrize(
    "framing",
    [
        b"Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        b"Content-Length: 1\r\nContent-Length: 2\r\n\r\nab",
        b"Content-Length: -1\r\n\r\n",
        b"Content-Length : 2\r\n\r\nab",
        b"Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
        b"Transfer-Encoding: chunked\r\n\r\nzz\r\n\r\n",
        b"Transfer-Encoding: chunked\r\n\r\n1\r\nabc0\r\n\r\n",
        b"Host: twice\r\n\r\n",
    ],
)
async def test_ambiguous_framing_gets_400_and_a_close(wire, framing):
    answer = await wire.ask(
        b"POST /api/v1/auth/login/ HTTP/1.1\r\nHost: test\r\n" + framing + HEALTH
    )
    assert (answer.status, answer.json["code"]) == (400, "invalid_request")
    assert "HTTP" in answer.json["detail"]
    assert await wire.is_closed()


@pytest.mark.parametrize(
    "typed",
    [
        b"GET /healthz HTTP/1.0\n\n",
        b"GET /healthz HTTP/1.1\nHost: test\n\n",
        b"GET /healthz HTTP/1.1\r\nHost: test\r\n\n",
    ],
)
@pytest.mark.parametrize("at_once", [True, False])
async def test_only_the_public_port_takes_a_typed_head_and_then_no_more(
    nimbus, wire, typed, at_once
):
    for piece in [typed + HEALTH] if at_once else typed.splitlines(keepends=True):
        await wire.send(piece)
        await trio.testing.wait_all_tasks_blocked(0.01)
    assert (await wire.answer()).status == (400 if nimbus.port == "fast" else 200)
    assert await wire.is_closed()


@pytest.mark.parametrize("method", ["patch", "Patch", "VERSION-CONTROL"])
async def test_only_the_public_port_takes_any_method_in_any_case(nimbus, admin, wire, method):
    key = await admin.new_key()
    request = request_bytes(method, f"/api/v1/{key.path}", admin.token, body=BODY)
    await wire.send(request[:2])
    await trio.testing.wait_all_tasks_blocked(0.01)
    status = (await wire.ask(request[2:])).status
    if nimbus.port == "fast":
        assert status == 400
    else:
        assert status == (200 if method.upper() == "PATCH" else 405)
        assert (await wire.ask(HEALTH)).status == 200


@pytest.mark.parametrize("method", ["head", "Head"])
async def test_head_in_another_case_is_refused_since_its_answer_has_no_body(wire, method):
    assert (await wire.ask(request_bytes(method, "/healthz"))).status == 400
    assert await wire.is_closed()


@pytest.mark.parametrize("value", ["close", "keep-alive, Close", "keep-alive"])
async def test_a_proxy_connection_header_cannot_fail_the_next_request(wire, value):
    answer = await wire.ask(request_bytes("GET", "/healthz", None, f"Proxy-Connection: {value}"))
    if value == "keep-alive":
        assert (await wire.ask(HEALTH)).status == 200
    else:
        assert (answer.status, answer.headers["connection"]) == (200, "close")


async def test_a_bare_line_feed_cannot_hide_a_header_in_a_proxys_request(wire):
    hiding = request_bytes("GET", "/healthz", None, "X-Note: a\nX-Forwarded-For: 10.0.0.1")
    assert (await wire.ask(hiding)).status == 400


@pytest.mark.parametrize(("size", "status"), [(32_000, 200), (33_000, 431), (200_000, 431)])
async def test_a_head_may_have_32_kib(wire, size, status):
    answer = await wire.ask(request_bytes("GET", "/healthz", None, "X-Pad: " + "x" * size))
    assert answer.status == status
    assert answer.json.get("code") == (None if status == 200 else "headers_too_large")


@pytest.mark.parametrize(("count", "status"), [(256, 200), (257, 431), (3000, 431)])
async def test_a_head_may_have_256_headers(wire, count, status):
    besides_host = [f"H{number}: x" for number in range(count - 1)]
    answer = await wire.ask(request_bytes("GET", "/healthz", None, *besides_host))
    assert answer.status == status
    assert status == 200 or "256 headers" in answer.json["detail"]


@pytest.mark.parametrize("tail", ["envoy*", "envoyhttp://a/b", "x/"])
async def test_a_proxy_that_misses_its_route_cannot_lose_the_start_of_its_next_request(wire, tail):
    no_body = request_bytes("OPTIONS", f"/api/v1/auth/verify/{tail}", None, "Content-Length: 50")
    answer = await wire.ask(no_body)
    assert (answer.status, answer.headers["connection"]) == (404, "close")


async def test_a_body_that_is_declared_too_large_is_refused_unread(wire, admin):
    answer = await wire.ask(request_bytes("POST", KEYS, admin.token, f"Content-Length: {10**12}"))
    assert (answer.status, answer.headers["connection"]) == (413, "close")


async def test_a_client_that_hangs_up_leaves_no_change_half_made(nimbus, admin):
    key = await admin.new_key()
    faults = WriteFaults(nimbus.service)
    faults.hold()
    async with await Wire.to(nimbus.url) as wire:
        await wire.send(request_bytes("POST", "/api/v1/auth/logout-all/", admin.token))
        await faults.is_holding.wait()
    expect(await key.verify(), 200)
    faults.release()

    async def has_ended():
        return (await admin.verify()).status_code == 401

    await eventually(has_ended)
    assert await nimbus.rows("SELECT id FROM sessions") == []


@pytest.mark.settings(max_connections=3)
async def test_connections_are_bounded_and_idle_ones_make_room(nimbus):
    idle = [await Wire.to(nimbus.url) for _ in range(4)]
    assert (await idle[-1].ask(HEALTH)).status == 200
    assert await idle[0].is_closed()
    login = request_bytes("POST", "/api/v1/auth/login/", None, "Expect: 100-continue", body=b"{}")
    for wire in idle[1:]:
        assert (await wire.ask(login[:-2])).status == 100
    # No handshake is spent on a connection that has no room, so this answer is never encrypted.
    async with await Wire.to(nimbus.url.replace("https", "http")) as one_too_many:
        answer = await one_too_many.answer()
    assert (answer.status, answer.headers["retry-after"]) == (503, "1")
    for wire in idle[1:]:
        assert (await wire.ask(b"{}")).status == 400
    for wire in idle:
        await wire.stream.aclose()


@pytest.mark.settings(max_connections=3)
async def test_refused_uploads_that_stall_make_room_before_an_idle_connection(nimbus, wire):
    assert (await wire.ask(HEALTH)).status == 200
    stalled = []
    for _ in range(6):
        stalled.append(await Wire.to(nimbus.url))
        unfinished = request_bytes("POST", KEYS, "forged", body=BODY)[:-2]
        assert (await stalled[-1].ask(unfinished)).status == 401
    assert (await wire.ask(HEALTH)).status == 200
    assert await stalled[0].is_closed()
    for each in stalled:
        await each.stream.aclose()


async def test_a_stop_finishes_requests_under_way_and_takes_no_more(nimbus, admin, nursery):
    faults = WriteFaults(nimbus.service)
    faults.hold()
    async with await Wire.to(nimbus.url) as busy, await Wire.to(nimbus.url) as idle:
        await idle.ask(verify_bytes(admin.token))
        await busy.send(request_bytes("POST", KEYS, admin.token, body=BODY))
        await faults.is_holding.wait()
        stopped = trio.Event()

        async def stop():
            await nimbus.stop()
            stopped.set()

        nursery.start_soon(stop)
        assert await idle.is_closed()
        with pytest.raises(ConnectionRefusedError):
            await Wire.to(nimbus.url)
        faults.release()
        answer = await busy.answer()
        assert (answer.status, answer.headers["connection"]) == (201, "close")
    await stopped.wait()
    await nimbus.start()
    expect(await nimbus.client(answer.json["key"]).verify(), 200)
