import json
import ssl

import h2.config
import h2.connection
import h2.events
import h2.settings
import httpx
import pytest
import trio
import trustme

from nimbus.domain.errors import SetupError
from nimbus.http.listeners.tls import tls_context
from nimbus.http.wire import asgi
from tests.support.harness import PASSWORD, expect, open_harness, settings_for
from tests.support.wire import Wire


@pytest.fixture
async def nimbus(tmp_path):
    async with open_harness(settings_for(tmp_path), "public") as harness:
        yield harness


class Http2:
    """Sends what httpx would refuse to."""

    def __init__(self, wire):
        self._stream = wire.stream
        config = h2.config.H2Configuration(validate_outbound_headers=False)
        self.connection = h2.connection.H2Connection(config)
        self.connection.initiate_connection()

    def begin(self, stream_id, method, path, *, end=True):
        headers = [(":method", method), (":path", path), (":scheme", "http"), (":authority", "t")]
        self.connection.send_headers(stream_id, headers, end_stream=end)

    async def answer(self):
        """The body of the next answer, or None if the connection ends first."""
        await self._stream.send_all(self.connection.data_to_send())
        body = b""
        while data := await self._stream.receive_some():
            for event in self.connection.receive_data(data):
                if isinstance(event, h2.events.DataReceived):
                    body += event.data
                elif isinstance(event, h2.events.StreamEnded):
                    return json.loads(body)
        return None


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
