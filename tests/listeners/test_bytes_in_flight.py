"""Stalled readers and unfinished uploads, on real sockets, against budgets that are made small."""

import json
import math
from contextlib import AsyncExitStack
from unittest.mock import Mock

import pytest
import trio
import trio.testing

from nimbus.http.guard import byte_budgets
from nimbus.http.guard.byte_budgets import MIB
from tests.support.clock import jump
from tests.support.harness import GATEWAY_TOKEN, PASSWORD, expect, open_harness, settings_for
from tests.support.http2 import Http2
from tests.support.wire import Wire, request_bytes

CONTACTS, LOGIN = "/api/v1/contacts/", "/api/v1/auth/login/"
WORKSPACE_BYTES, ANONYMOUS_BYTES = 8 * MIB, MIB


@pytest.fixture(params=["fast", "tls", "http2"])
def protocol(request):
    return request.param


@pytest.fixture
async def nimbus(mock_clock, tmp_path, protocol, monkeypatch):
    monkeypatch.setattr(byte_budgets, "WORKSPACE_BYTES", WORKSPACE_BYTES)
    monkeypatch.setattr(byte_budgets, "ANONYMOUS_BYTES", ANONYMOUS_BYTES)
    monkeypatch.setattr(byte_budgets, "SERVER_BYTES", 41 * MIB)
    port = "public" if protocol == "http2" else protocol
    async with open_harness(settings_for(tmp_path), port) as harness:
        yield harness
        mock_clock.autojump_threshold = 0.01  # for the lingering close


class Stalls(AsyncExitStack):
    """Opens requests that send all but the end of their body, and read nothing."""

    def __init__(self, nimbus, protocol):
        super().__init__()
        self._nimbus, self._protocol = nimbus, protocol

    async def open(self, count, method, path, token=None, length=0):
        opened = []
        for _ in range(count):
            wire = await Wire.to(self._nimbus.url, receive_buffer=4096)
            self.push_async_callback(trio.aclose_forcefully, wire.stream)
            if self._protocol == "http2":
                opened.append(client := Http2(wire, window=65_535 if length else 0))
                client.begin(1, method, path, token, end=not length, length=length)
                if length:
                    client.connection.send_data(1, b" " * min(length - 1, 10_000))
                await client.flush()
            else:
                opened.append(wire)
                head = request_bytes(method, path, token, f"Content-Length: {length}")
                await wire.send(head + b" " * min(max(length - 1, 0), 10_000))
        await trio.testing.wait_all_tasks_blocked(0.1)
        return opened


def in_flight(nimbus):
    return nimbus.service.database.metrics.bytes_in_flight


async def all_is_released(nimbus):
    await trio.testing.wait_all_tasks_blocked(0.1)
    assert in_flight(nimbus) == 0


async def code_of(stalled):
    answer = await stalled.answer()
    return (answer if isinstance(answer, dict) else answer.json)["code"]


def expect_over_budget(response):
    expect(response, 503, "overloaded")
    assert response.headers["retry-after"] == "1"


async def test_stalled_readers_fill_only_their_own_workspaces_budget(nimbus, protocol):
    admin, other = await nimbus.admin(), await nimbus.admin()
    key = await admin.new_key()
    for number in range(15):
        body = {"email": f"{number}@example.com", "custom_fields": {"text": "x" * 60_000}}
        expect(await key.post("contacts/", body), 201)
    async with Stalls(nimbus, protocol) as stalls:
        # Pages that are being built claim more than they keep, so a burst leaves some room.
        for count in (20, 1, 1, 1):
            await stalls.open(count, "GET", CONTACTS, key.token)
        assert 3 * MIB < in_flight(nimbus) <= WORKSPACE_BYTES
        expect_over_budget(await key.get("contacts/"))
        expect(await key.post("contacts/", {"email": "small@example.com"}), 201)
        expect(await other.get("contacts/"), 200)
    await all_is_released(nimbus)
    assert len(expect(await key.get("contacts/"), 200)["results"]) == 16


async def test_revocations_and_logins_get_through_a_budget_full_of_uploads(nimbus, protocol):
    admin, other = await nimbus.admin(), await nimbus.admin()
    key = await admin.new_key()
    async with Stalls(nimbus, protocol) as stalls:
        *_, refused = await stalls.open(6, "POST", CONTACTS, key.token, 1_000_000)
        assert await code_of(refused) == "overloaded"
        await stalls.open(30, "POST", CONTACTS, key.token, 35_000)
        await stalls.open(6, "POST", CONTACTS, key.token, 10)
        assert WORKSPACE_BYTES - 20_000 < in_flight(nimbus) <= WORKSPACE_BYTES
        expect_over_budget(await admin.post("contacts/", {"email": "a@example.com"}))
        expect(await other.post("contacts/", {"email": "a@example.com"}), 201)
        expect(await key.verify(), 200)
        assert expect(await admin.get("api-keys/"), 200)["results"][0]["id"] == key.id
        expect(await admin.patch(key.path, {"name": "leaked"}), 200)
        expect(await nimbus.try_login(admin.email), 200)
        expect(await admin.delete(key.path), 204)
        expect(await admin.post("auth/logout/"), 204)
    await all_is_released(nimbus)


async def test_callers_with_no_valid_credential_have_a_budget_of_their_own(nimbus, protocol):
    admin = await nimbus.admin()
    async with Stalls(nimbus, protocol) as stalls:
        await stalls.open(10, "POST", CONTACTS, "forged", 1_000_000)
        assert in_flight(nimbus) == 0
        *_, refused = await stalls.open(20, "POST", LOGIN, None, 32_000)
        assert await code_of(refused) == "overloaded"
        assert 0 < in_flight(nimbus) <= ANONYMOUS_BYTES
        expect(await nimbus.try_login(admin.email, PASSWORD), 200)
        expect(await admin.post("contacts/", {"email": "a@example.com"}), 201)
    await all_is_released(nimbus)


async def test_small_logins_cannot_stall_beyond_a_full_budget(
    nimbus, protocol, monkeypatch, mock_clock
):
    monkeypatch.setattr(byte_budgets, "OVERDRAWN_BYTES", 125_000)
    admin = await nimbus.admin()
    async with Stalls(nimbus, protocol) as stalls:
        await stalls.open(3, "POST", LOGIN, None, 32_000)
        within_budget = in_flight(nimbus)
        oldest, *_, newest = await stalls.open(20, "POST", LOGIN, None, 4000)
        assert await code_of(oldest) == "overloaded"
        assert 0 < in_flight(nimbus) - within_budget <= 125_000
        expect(await nimbus.try_login(admin.email), 200)
        await jump(byte_budgets.OVERDRAWN_SECONDS)
        assert await code_of(newest) == "overloaded"
        assert in_flight(nimbus) == within_budget


@pytest.mark.parametrize("protocol", ["fast"])
async def test_a_gateway_has_more_room_than_a_workspace_and_a_small_batch_always_fits(
    nimbus, protocol
):
    key, path = await (await nimbus.admin()).new_key(), "/api/v1/auth/verify/batch/"
    async with Stalls(nimbus, protocol) as stalls:
        for count, length in ((60, 1_000_000), (160, 39_000), (20, 10)):
            await stalls.open(count, "POST", path, GATEWAY_TOKEN, length)
        assert in_flight(nimbus) > 100 * MIB
        answer = await nimbus.client(GATEWAY_TOKEN).post(path, {"requests": [{"token": key.token}]})
        assert expect(answer, 200)["results"][0]["status"] == 200


async def test_one_owners_overdraft_cuts_off_its_own_clients_first():
    budget = byte_budgets.Budget(Mock(), MIB, MIB, MIB)
    cut = []

    async def wait(owner, size):
        with budget.overdrawn_wait(owner, size, math.inf):
            await trio.sleep_forever()
        cut.append(owner)

    async with trio.open_nursery() as nursery:
        for owner, size in [("quiet", MIB), *[("heavy", 2 * MIB)] * 5]:
            nursery.start_soon(wait, owner, size)
            await trio.testing.wait_all_tasks_blocked()
        assert cut == ["heavy"] * 3
        nursery.cancel_scope.cancel()


@pytest.mark.parametrize("protocol", ["fast"])
async def test_tenants_that_fill_their_budgets_leave_room_in_the_servers(nimbus, protocol):
    async with Stalls(nimbus, protocol) as stalls:
        for _ in range(6):  # 48 MiB, if each had a whole budget
            await stalls.open(5, "POST", CONTACTS, (await nimbus.admin()).token, 1_000_000)
        assert 20 * MIB < in_flight(nimbus) < 32 * MIB
        late = await nimbus.admin()
        padded = json.dumps({"email": "a@example.com"}) + " " * 1_000_000
        expect(await late.post("contacts/", content=padded), 201)
        expect(await late.get("contacts/"), 200)


@pytest.mark.parametrize("protocol", ["fast"])
async def test_a_chunked_upload_claims_its_bytes_as_they_come(nimbus, protocol):
    admin = await nimbus.admin()
    head = request_bytes("POST", CONTACTS, admin.token, "Transfer-Encoding: chunked")
    async with Stalls(nimbus, protocol) as stalls, await Wire.to(nimbus.url) as wire:
        await stalls.open(3, "POST", CONTACTS, admin.token, 1_000_000)
        answer = await wire.ask(head + b"f4240\r\n" + b" " * 900_000)
        assert (answer.status, answer.json["code"]) == (503, "overloaded")


@pytest.mark.parametrize("protocol", ["fast", "tls"])
async def test_unfinished_heads_count_as_anonymous_bytes(nimbus):
    async with AsyncExitStack() as stack:
        for _ in range(15):
            wire = await Wire.to(nimbus.url)
            stack.push_async_callback(trio.aclose_forcefully, wire.stream)
            await wire.send(b"GET / HTTP/1.1\r\nX-Pad: " + b"x" * 30_000)
            await trio.testing.wait_all_tasks_blocked(0.005)
        assert await code_of(wire) == "overloaded"
        assert 200_000 < in_flight(nimbus) <= ANONYMOUS_BYTES // 4
        expect(await nimbus.anonymous.get("/healthz"), 200)
    await all_is_released(nimbus)
