"""A bare HTTP/1.1 client: bytes out as they are given, answers read by h11."""

import json
import ssl
from dataclasses import dataclass
from functools import cache
from urllib.parse import urlsplit

import h11
import trio
import trustme


@dataclass
class Answer:
    status: int
    headers: dict
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)


def request_bytes(method, path, token=None, *lines, body=b""):
    head = [f"{method} {path} HTTP/1.1", "Host: test", *lines]
    if token:
        head.append(f"Authorization: Bearer {token}")
    if body:
        head.append(f"Content-Length: {len(body)}")
    return "\r\n".join([*head, "", ""]).encode("latin-1") + body


def verify_bytes(token):
    return request_bytes("GET", "/api/v1/auth/verify/", token)


@cache
def _trusting_anyone():
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


def certificate_in(folder):
    """Write a certificate for loopback, and return the settings that name it."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    issued = trustme.CA().issue_cert("127.0.0.1")
    issued.cert_chain_pems[0].write_to_path(folder / "cert.pem")
    issued.private_key_pem.write_to_path(folder / "key.pem")
    return {"certfile": folder / "cert.pem", "keyfile": folder / "key.pem"}


class Wire:
    def __init__(self, stream):
        self.stream = stream
        self._unread = b""

    @classmethod
    async def to(cls, url, receive_buffer=None):
        parts = urlsplit(url)
        socket = trio.socket.socket()
        if receive_buffer:
            socket.setsockopt(trio.socket.SOL_SOCKET, trio.socket.SO_RCVBUF, receive_buffer)
        await socket.connect((parts.hostname, parts.port))
        stream = trio.SocketStream(socket)
        if parts.scheme == "https":
            stream = trio.SSLStream(stream, _trusting_anyone(), https_compatible=True)
            await stream.do_handshake()
        return cls(stream)

    async def __aenter__(self):
        return self

    async def __aexit__(self, *_):
        await self.stream.aclose()

    async def send(self, data):
        await self.stream.send_all(data)

    async def answer(self, method="GET"):
        """The next answer, which may be an interim one."""
        reader = h11.Connection(h11.CLIENT)
        reader.send(h11.Request(method=method, target="/", headers=[("host", "test")]))
        if self._unread:
            reader.receive_data(self._unread)
        body = b""
        while True:
            event = reader.next_event()
            if event is h11.NEED_DATA:
                reader.receive_data(await self.stream.receive_some())
            elif isinstance(event, h11.Data):
                body += event.data
            elif isinstance(event, h11.Response | h11.InformationalResponse):
                head = event
            if isinstance(event, h11.EndOfMessage | h11.InformationalResponse):
                self._unread = reader.trailing_data[0]
                headers = {name.decode(): value.decode() for name, value in head.headers}
                return Answer(head.status_code, headers, bytes(body))

    async def ask(self, data, method="GET"):
        await self.send(data)
        return await self.answer(method)

    async def is_closed(self):
        """Waits for the server to either close, or send something more."""
        try:
            return not self._unread and not await self.stream.receive_some()
        except trio.BrokenResourceError:
            return True
