"""`auth/verify/` answered by callbacks: the same answers as the middleware's, and no task."""

import itertools
import socket

import pytest
import trio
import trio.testing
from msgspec.structs import replace

from nimbus.domain.access.callers import operator_in
from nimbus.domain.limits.bucket import HIGHEST_LIMIT
from nimbus.http import rendered_callers
from nimbus.http.app import create_app
from nimbus.http.guard import held_refusals
from nimbus.http.listeners.asgi_request import AsgiRequest
from nimbus.http.rendered_callers import RenderedCallers
from tests.support.deployments import EXAMPLES, on_trio
from tests.support.harness import eventually, expect
from tests.support.wire import Wire, request_bytes, verify_bytes

pytestmark = pytest.mark.deployments("sqlite-fast", "sqlite-public", "sqlite-tls")

VERIFY = "/api/v1/auth/verify/"
APP = "https://app.example"


@pytest.fixture
async def wire(nimbus):
    async with await Wire.to(nimbus.url) as wire:
        yield wire


@pytest.fixture
def in_tasks(monkeypatch):
    """The heads of the requests that needed their connection's task."""
    heads, serve = [], AsgiRequest.serve
    monkeypatch.setattr(AsgiRequest, "serve", lambda *call: heads.append(call[2]) or serve(*call))
    return heads


def forwarded(method, target):
    return f"X-Forwarded-Method: {method}", f"X-Forwarded-Uri: {target}"


def original(method, target):
    return f"X-Original-Method: {method}", f"X-Original-URL: https://api.example{target}"


@pytest.mark.settings(routes=EXAMPLES / "routes.toml")
async def test_an_admitted_request_needs_no_task(nimbus, admin, wire, in_tasks):
    key, other = await admin.new_key(), await nimbus.workspace()
    await nimbus.join(other, admin.id, "member")
    in_tasks.clear()
    for request in (
        verify_bytes(key.token),
        request_bytes("GET", VERIFY + "?scope=contacts:read", admin.token, f"Origin: {APP}"),
        request_bytes("GET", VERIFY, admin.token, f"X-Workspace-Id: {other}"),
        request_bytes("POST", VERIFY, key.token, *forwarded("GET", "/api/v1/contacts/7?a=b")),
        request_bytes(
            "GET", VERIFY + "original/", key.token, *original("GET", "/api/v1/contacts/")
        ),
        request_bytes("PUT", VERIFY + "envoy/api/v1/contacts/1", key.token, "Content-Length: 0"),
        request_bytes("GET", VERIFY, None, *forwarded("GET", "/status")),
    ):
        assert (await wire.ask(request)).status == 200
    assert in_tasks == []


def comparable(answer):
    varying = ("date", "x-request-id", "x-ratelimit-remaining", "x-ratelimit-reset")
    headers = {name: name in varying or value for name, value in answer.headers.items()}
    return answer.status, headers, answer.body


@pytest.mark.deployments("sqlite-public", "cluster")
@pytest.mark.settings(routes=EXAMPLES / "routes.toml")
async def test_every_answer_and_count_is_the_one_that_the_middleware_gives(
    nimbus, wire, monkeypatch
):
    monkeypatch.setattr(held_refusals, "LONGEST_HOLD_SECONDS", 0)
    limits = {"key_rate_limit": HIGHEST_LIMIT, "user_rate_limit": HIGHEST_LIMIT}
    admin = await nimbus.admin("enterprise", cors_origins=[APP], **limits)
    other = await nimbus.workspace()
    await nimbus.join(other, admin.id, "viewer")
    revoked, spent = await admin.new_key(), await admin.new_key(rate_limit=1)
    expect(await admin.delete(revoked.path), 204)
    expect(await spent.verify(), 200)
    narrow = await admin.new_key(scopes=["contacts:read"], allowed_cidrs=["127.0.0.0/24"])
    tokens = [admin.token, narrow.token, revoked.token, spent.token, "nmbapi_forged", None]
    asked = [
        ("GET", VERIFY),
        ("HEAD", VERIFY.rstrip("/")),
        ("GET", VERIFY + "?scope=contacts:write"),
        ("GET", VERIFY + "?scope=contact:read"),
        ("GET", VERIFY + "?scope=contacts:read", *forwarded("GET", "/status")),
        ("GET", VERIFY, *forwarded("GET", "/status")),
        ("GET", VERIFY, *forwarded("GET", "/nowhere")),
        ("GET", VERIFY, *forwarded("DELETE", f"/api/v1/workspaces/{other}/contacts/1")),
        ("GET", VERIFY, *forwarded("OPTIONS", "/a"), "Access-Control-Request-Method: GET"),
        ("GET", VERIFY + "original/", *original("GET", "/api/v1/contacts/")),
        ("POST", VERIFY + "envoy/api/v1/contacts/?scope=none"),
    ]
    extras = [
        (),
        (f"Origin: {APP}", "Accept: application/msgpack"),
        ("Origin: https://other.example", f"X-Workspace-Id: {other}"),
        ("X-Forwarded-For: 192.0.2.1",),
        ("X-HTTP-Method-Override: PUT",),
        ("Authorization: Bearer twice",),
    ]
    metrics, statuses = nimbus.service.database.metrics, set()

    async def outcome(wire, method, request):
        before = metrics.allowed, sum(metrics.refused.values()), sum(metrics.verdicts.counts)
        answer = comparable(await wire.ask(request, method))
        after = metrics.allowed, sum(metrics.refused.values()), sum(metrics.verdicts.counts)
        return answer, [new - old for old, new in zip(before, after, strict=True)]

    async with on_trio(create_app(nimbus.service)) as url, await Wire.to(url) as by_task:
        for token, (method, path, *lines), extra in itertools.product(tokens, asked, extras):
            request = request_bytes(method, path, token, *lines, *extra)
            expected = await outcome(by_task, method, request)
            assert await outcome(wire, method, request) == expected, request
            statuses.add(expected[0][0])
    assert statuses == {200, 400, 401, 403, 429}


async def test_each_request_is_charged_once_whether_admitted_or_refused(admin, wire):
    key = await admin.new_key(scopes=["contacts:read"])
    lacking = request_bytes("GET", VERIFY + "?scope=contacts:write", key.token)
    answers = [await wire.ask(each) for each in [verify_bytes(key.token), lacking] * 2]
    assert [answer.status for answer in answers] == [200, 403, 200, 403]
    left = [answer.headers["x-ratelimit-remaining"] for answer in answers]
    assert left == ["599", "598", "597", "596"]
    assert len({answer.headers["x-request-id"] for answer in answers}) == 4


async def test_the_next_answer_shows_a_change_to_the_caller(nimbus, admin, wire):
    key, member = await admin.new_key(scopes=["campaigns:read"]), await nimbus.member(admin.home)

    async def ask(client):
        return await wire.ask(verify_bytes(client.token))

    for _ in range(2):
        assert (await ask(key)).headers["x-auth-scopes"] == "campaigns:read"
        assert "contacts:write" in (await ask(member)).json["scopes"]
    expect(await admin.patch(key.path, {"scopes": ["contacts:read"]}), 200)
    assert (await ask(key)).headers["x-auth-scopes"] == "contacts:read"
    await nimbus.join(admin.home, member.id, "viewer")
    assert "contacts:write" not in (await ask(member)).json["scopes"]
    await nimbus.join(other := await nimbus.workspace(), member.id, "admin")
    assert other in (await ask(member)).json["workspaces"]
    expect(await admin.delete(key.path), 204)
    assert (await ask(key)).status == 401


async def test_the_cache_of_rendered_callers_is_bounded(nimbus, admin, wire, monkeypatch):
    sizes, get = [], RenderedCallers.get
    monkeypatch.setattr(rendered_callers, "_MOST_BYTES", 1)
    monkeypatch.setattr(
        RenderedCallers,
        "get",
        lambda *call: sizes.append(len(call[0]._by_credential)) or get(*call),
    )
    for key in [await admin.new_key() for _ in range(4)]:
        assert (await wire.ask(verify_bytes(key.token))).json["key_id"] == key.id
    assert sizes == [0, 1, 1, 1]


@pytest.mark.logs_errors
async def test_a_callback_that_raises_fails_only_its_own_request(nimbus, admin, wire, monkeypatch):
    key = await admin.new_key()
    with monkeypatch.context() as patch:
        patch.setattr(RenderedCallers, "get", lambda *_: 1 / 0)
        assert (await wire.ask(verify_bytes(key.token))).status == 503
    assert (await wire.ask(verify_bytes(key.token))).status == 200
    assert nimbus.service.database.metrics.actor_restarts == 0


async def test_pipelined_verdicts_come_in_order_to_a_client_that_reads_late(nimbus, wire, nursery):
    admin = await nimbus.admin("enterprise", key_rate_limit=HIGHEST_LIMIT)
    keys = [await admin.new_key() for _ in range(3)]
    raw = getattr(wire.stream, "transport_stream", wire.stream)
    raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 * 1024)
    metrics, count = nimbus.service.database.metrics, 9000
    before = metrics.allowed
    nursery.start_soon(wire.send, b"".join(verify_bytes(key.token) for key in keys) * (count // 3))
    await trio.testing.wait_all_tasks_blocked(0.1)
    assert metrics.allowed - before < count, "the server should wait for the client to read"
    for number in range(count):
        assert (await wire.answer()).headers["x-auth-subject"] == keys[number % 3].id


@pytest.fixture
def stall_actors(nimbus, monkeypatch):
    """Call this to make verdicts wait in their mailboxes, and what it returns to let them go."""

    def stall():
        database, released = nimbus.service.database, trio.Event()
        read_all = database.read_all

        async def read_later(*arguments):
            await released.wait()
            return await read_all(*arguments)

        monkeypatch.setattr(database, "read_all", read_later)
        database.invalidate_caches()
        return released.set

    return stall


async def waits_in_mailbox(nimbus):
    async def is_there():
        return any(nimbus.service.workspaces.mailbox_depths())

    await eventually(is_there)


async def test_a_stop_lets_a_waiting_verdict_be_answered(
    nimbus, admin, wire, stall_actors, nursery
):
    key = await admin.new_key()
    release = stall_actors()
    await wire.send(verify_bytes(key.token) * 2)
    await waits_in_mailbox(nimbus)
    nursery.start_soon(nimbus.stop)
    await trio.testing.wait_all_tasks_blocked(0.02)
    release()
    answer = await wire.answer()
    assert (answer.status, answer.headers["connection"]) == (200, "close")
    assert await wire.is_closed()


async def test_a_client_that_hangs_up_is_still_charged_and_harms_nobody(
    nimbus, admin, stall_actors
):
    key = await admin.new_key()
    release = stall_actors()
    async with await Wire.to(nimbus.url) as wire:
        await wire.send(verify_bytes(key.token))
        await waits_in_mailbox(nimbus)
    release()
    assert (await key.verify()).headers["x-ratelimit-remaining"] == "598"


async def test_a_request_that_arrives_during_a_verdict_is_answered_next(
    nimbus, admin, wire, stall_actors
):
    key = await admin.new_key()
    release = stall_actors()
    await wire.send(verify_bytes(key.token))
    await waits_in_mailbox(nimbus)
    await wire.send(request_bytes("GET", "/healthz"))
    await trio.testing.wait_all_tasks_blocked(0.02)
    release()
    assert (await wire.answer()).json["key_id"] == key.id
    assert (await wire.answer()).json == {"status": "ok"}


def test_metadata_that_python_takes_for_equal_is_rendered_anew():
    rendered = RenderedCallers()
    for value, text in ((1, b'{"a":1}'), (True, b'{"a":true}')):
        caller = replace(operator_in("ws_1"), workspace_metadata={"a": value})
        assert text in rendered.get(caller, None).body
