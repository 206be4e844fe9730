import json
import ssl

import h2.events
import h2.settings
import httpx
import pytest
import trio
import trustme

from nimbus.domain.errors import SetupError
from nimbus.http.app import create_app
from nimbus.http.listeners.tls import tls_context
from nimbus.http.wire import asgi
from tests.support.clock import let_pass
from tests.support.deployments import on_hypercorn, on_trio
from tests.support.harness import PASSWORD, expect, open_harness, settings_for
from tests.support.http2 import Http2
from tests.support.programs import require_command
from tests.support.wire import Wire


@pytest.fixture
async def nimbus(tmp_path):
    async with open_harness(settings_for(tmp_path), "public") as harness:
        yield harness


@pytest.mark.parametrize("version", ["HTTP/1.1", "HTTP/2"])
async def test_tls_serves_both_versions(tmp_path, version):
    authority = trustme.CA()
    issued = authority.issue_cert("127.0.0.1")
    issued.cert_chain_pems[0].write_to_path(tmp_path / "cert.pem")
    issued.private_key_pem.write_to_path(tmp_path / "key.pem")
    trust = ssl.create_default_context()
    authority.configure_trust(trust)
    settings = settings_for(
        tmp_path / "data", certfile=tmp_path / "cert.pem", keyfile=tmp_path / "key.pem"
    )
    async with (
        open_harness(settings, "public") as nimbus,
        httpx.AsyncClient(verify=trust, http2=version == "HTTP/2", trust_env=False) as nimbus.http,
    ):
        assert nimbus.url.startswith("https://")
        async with await Wire.to(nimbus.url) as not_tls:
            await not_tls.send(b"GET / HTTP/1.1\r\n\r\n")
        admin = await nimbus.admin()
        verified = await (await admin.new_key()).verify()
        assert (verified.status_code, verified.http_version) == (200, version)
        expect(await admin.post("contacts/", content=b" " * 2**21), 413, "body_too_large")
        expect(await admin.verify(headers={"X-Pad": "x" * 40_000}), 431, "headers_too_large")
        many = {f"H{number}": "x" for number in range(300)}
        expect(await admin.verify(headers=many), 431, "headers_too_large")


def test_half_a_tls_setup_or_a_wrong_file_is_named(tmp_path):
    (tmp_path / "cert.pem").write_text("not a certificate")
    with pytest.raises(SetupError, match="both certfile and keyfile"):
        tls_context(tmp_path / "cert.pem", None)
    with pytest.raises(SetupError, match=r"cert\.pem"):
        tls_context(tmp_path / "cert.pem", tmp_path / "cert.pem")


async def test_a_body_that_comes_after_its_answer_harms_no_other_stream(nimbus, monkeypatch):
    monkeypatch.setattr(asgi, "LINGER_SECONDS", 0)
    async with await Wire.to(nimbus.url) as wire:
        client = Http2(wire)
        client.begin(1, "POST", "/api/v1/contacts/", end=False)
        assert (await client.answer())["code"] == "credentials_missing"
        client.connection.send_data(1, b"{}", end_stream=True)
        client.begin(3, "GET", "/healthz")
        assert await client.answer() == {"status": "ok"}


async def test_raw_bytes_in_a_url_harm_no_other_connection(nimbus):
    async with await Wire.to(nimbus.url) as wire:
        client = Http2(wire)
        client.begin(1, "POST", b"/api/v1/auth/login/?\xff")
        assert (await client.answer())["field"] == "query"
        client.begin(3, "GET", b"/\xff")
        assert await client.answer() is None
    expect(await nimbus.anonymous.get("/healthz"), 200)


async def test_answers_that_go_unread_hold_up_no_other_login_from_that_address(nimbus):
    unread = 8
    async with await Wire.to(nimbus.url) as wire:
        client = Http2(wire)
        client.connection.update_settings({h2.settings.SettingCodes.INITIAL_WINDOW_SIZE: 0})
        admin = await nimbus.admin()
        body = json.dumps({"email": admin.email, "password": PASSWORD}).encode()
        for stream_id in range(1, 2 * unread, 2):
            client.begin(stream_id, "POST", "/api/v1/auth/login/", end=False)
            client.connection.send_data(stream_id, body, end_stream=True)
        await wire.send(client.connection.data_to_send())
        statuses = []
        with trio.fail_after(asgi.SEND_SECONDS / 2):
            while len(statuses) < unread:
                events = client.connection.receive_data(await wire.stream.receive_some())
                heads = [each for each in events if isinstance(each, h2.events.ResponseReceived)]
                statuses += [dict(head.headers)[b":status"] for head in heads]
        assert statuses == [b"200"] * unread


@pytest.mark.parametrize(
    ("port", "flags", "version"),
    [
        ("public", ["--http2-prior-knowledge"], "2"),
        ("public", ["--http2"], "2"),
        ("fast", ["--http2"], "1.1"),
        ("tls", ["--http2"], "2"),
        ("tls", ["--http1.1"], "1.1"),
        ("tls", ["--no-alpn", "--tls-max", "1.2"], "1.1"),
    ],
)
async def test_curl_gets_the_version_that_it_asks_for(tmp_path, port, flags, version):
    curl = require_command("curl")
    async with open_harness(settings_for(tmp_path), port) as nimbus:
        key = await (await nimbus.admin()).new_key()
        options = ["-sSk", "--noproxy", "*", "-H", "@-", "-w", "\n%{http_version}", *flags]
        done = await trio.run_process(
            [curl, *options, f"{nimbus.url}/api/v1/auth/verify/"],
            stdin=f"Authorization: Bearer {key.token}".encode(),
            capture_stdout=True,
        )
    body, spoken = done.stdout.decode().split("\n")
    assert (json.loads(body)["key_id"], spoken) == (key.id, version)


async def test_the_fast_port_refuses_http2(nimbus):
    async with await Wire.to(nimbus.server.fast_url) as wire:
        assert (await wire.ask(Http2(wire).connection.data_to_send())).status == 400


async def test_a_stop_finishes_an_http2_request_and_closes_an_idle_connection(nimbus, nursery):
    async with await Wire.to(nimbus.url) as busy, await Wire.to(nimbus.url) as idle:
        client, other = Http2(busy), Http2(idle)
        client.begin(1, "POST", "/api/v1/auth/login/", end=False)
        for each in (client, other):
            each.begin(3, "GET", "/healthz")
            assert await each.answer() == {"status": "ok"}
        nursery.start_soon(nimbus.stop)
        assert await other.answer() is None
        client.connection.send_data(1, b"{}", end_stream=True)
        assert (await client.answer())["code"] == "invalid_request"
        assert await client.answer() is None


@pytest.mark.parametrize("window", [0, 65_535], ids=["unread answer", "idle"])
async def test_an_http2_connection_has_the_same_time_limits(mock_clock, nimbus, window):
    async with await Wire.to(nimbus.url) as wire:
        client = Http2(wire)
        client.connection.update_settings({h2.settings.SettingCodes.INITIAL_WINDOW_SIZE: window})
        client.begin(1, "GET", "/healthz")
        await wire.send(client.connection.data_to_send())
        await let_pass(77 if window else 32)
        assert await client.answer() == ({"status": "ok"} if window else None)
        assert not await wire.stream.receive_some()


async def test_the_application_runs_on_stock_hypercorn(nimbus):
    async with on_hypercorn(create_app(nimbus.service)) as nimbus.url:
        key = await (await nimbus.admin()).new_key()
        assert expect(await key.verify(), 200)["key_id"] == key.id
        made = expect(await key.post("contacts/", {"email": "a@example.com"}), 201)
        assert expect(await key.get(f"contacts/{made['id']}/"), 200) == made


async def test_a_stream_stops_when_its_http2_client_hangs_up(mock_clock):
    began, ended = trio.Event(), trio.Event()

    async def endless(scope, receive, send):
        await send({"type": "http.response.start", "status": 200, "headers": []})
        began.set()
        try:
            while True:
                await send({"type": "http.response.body", "body": bytes(1000), "more_body": True})
                await trio.lowlevel.checkpoint()
        finally:
            ended.set()

    async with on_trio(endless, is_public=True) as url:
        async with await Wire.to(url) as wire:
            client = Http2(wire)
            client.begin(1, "GET", "/")
            await wire.send(client.connection.data_to_send())
            await began.wait()
        await ended.wait()  # the clock stands still, so no time limit does this
