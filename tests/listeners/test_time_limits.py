"""Deadlines, on real sockets and a mock clock that the tests move by hand."""

import pytest
import trio
import trio.testing

from nimbus.http.guard import held_refusals
from tests.support.clock import let_pass
from tests.support.harness import open_harness, settings_for
from tests.support.wire import Wire, request_bytes, verify_bytes

LOGIN = request_bytes("POST", "/api/v1/auth/login/", body=b'{"email": "a@example.com"}')


@pytest.fixture(params=["fast", "public", "tls"])
def port(request):
    return request.param


@pytest.fixture
async def nimbus(mock_clock, tmp_path, port):
    async with open_harness(settings_for(tmp_path), port) as harness:
        yield harness
        mock_clock.autojump_threshold = 0.01  # for the lingering close


async def test_a_request_may_take_29_seconds_to_arrive(nimbus, mock_clock):
    async with await Wire.to(nimbus.url) as wire:
        await wire.send(LOGIN[:20])
        await let_pass(14)
        await wire.send(LOGIN[20:-5])
        await let_pass(15)
        assert (await wire.ask(LOGIN[-5:])).json["field"] == "password"


@pytest.mark.parametrize("sent", [20, -20], ids=["head", "body"])
async def test_a_request_that_trickles_for_over_30_seconds_is_cut_off(nimbus, mock_clock, sent):
    async with await Wire.to(nimbus.url) as wire:
        await wire.send(LOGIN[:sent])
        for byte in LOGIN[sent:][:4]:
            await let_pass(7)
            await wire.send(bytes([byte]))
        await let_pass(3)
        assert (await wire.answer()).json["code"] == "request_timeout"
        await let_pass(3)
        assert await wire.is_closed()


async def test_head_and_body_share_the_30_seconds(nimbus, mock_clock):
    async with await Wire.to(nimbus.url) as wire:
        await wire.send(LOGIN[:20])
        await let_pass(20)
        await wire.send(LOGIN[20:-5])
        await let_pass(11)
        assert (await wire.answer()).status == 408


async def test_an_idle_connection_outlasts_a_proxys_and_is_then_closed(nimbus, mock_clock):
    async with await Wire.to(nimbus.url) as wire:
        await let_pass(65)
        assert (await wire.ask(request_bytes("GET", "/healthz"))).status == 200
        await let_pass(77)
        assert await wire.is_closed()


async def test_a_stop_waits_ten_seconds_at_most(nimbus, mock_clock, nursery):
    async with await Wire.to(nimbus.url) as wire:
        await wire.send(LOGIN[:-5])
        await let_pass(1)
        nursery.start_soon(nimbus.stop)
        await let_pass(11)
        assert await wire.is_closed()


async def test_half_a_head_holds_up_a_stop_for_two_seconds_at_most(nimbus, mock_clock, nursery):
    async with await Wire.to(nimbus.url) as silent, await Wire.to(nimbus.url) as prompt:
        for wire in (silent, prompt):
            await wire.send(LOGIN[:20])
        await let_pass(1)
        nursery.start_soon(nimbus.stop)
        await trio.testing.wait_all_tasks_blocked(0.02)
        await prompt.send(LOGIN[20:-5])
        await let_pass(3)
        assert await silent.is_closed()
        assert (await prompt.ask(LOGIN[-5:])).json["field"] == "password"


async def test_repeated_refusals_are_held_back_but_valid_requests_never(
    nimbus, mock_clock, nursery, monkeypatch
):
    monkeypatch.setattr(held_refusals, "FREE_REFUSALS_PER_SECOND", 3)
    admin, held = await nimbus.admin(), []
    forged, valid = verify_bytes("forged"), verify_bytes(admin.token)
    async with await Wire.to(nimbus.url) as flooder, await Wire.to(nimbus.url) as neighbour:
        for _ in range(3):
            assert (await flooder.ask(forged)).status == 401

        async def be_refused():
            held.append((await flooder.ask(forged)).status)

        nursery.start_soon(be_refused)
        assert (await neighbour.ask(valid)).status == 200
        # Not even one that waits behind a refusal.
        await neighbour.send(forged + valid)
        assert [(await neighbour.answer()).status for _ in range(2)] == [401, 200]
        await trio.testing.wait_all_tasks_blocked(0.02)
        assert held == []
        mock_clock.jump(1)
        await trio.testing.wait_all_tasks_blocked(0.02)
        assert held == [401]


async def test_verdicts_keep_a_connection_open_and_their_end_closes_it(nimbus, mock_clock):
    key = await (await nimbus.admin()).new_key()
    async with await Wire.to(nimbus.url) as wire:
        for _ in range(3):
            assert (await wire.ask(verify_bytes(key.token))).status == 200
            await let_pass(70)
        await let_pass(7)
        assert await wire.is_closed()


@pytest.mark.parametrize("port", ["tls"])
async def test_a_tls_handshake_has_30_seconds(nimbus, mock_clock):
    async with await Wire.to(nimbus.url.replace("https", "http")) as wire:
        await wire.send(b"\x16\x03\x01")
        await let_pass(31)
        assert await wire.is_closed()
