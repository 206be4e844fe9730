"""Clients for ordinary requests, and for those that stall, crowd or give up."""

import json
import socket
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from ipaddress import IPv4Address
from typing import Any

import h2.connection
import h2.events
import httpx

PATIENCE_SECONDS = 60
_FIRST_SOURCE = IPv4Address("127.1.0.1")
_SOCKET_BUFFER_BYTES = 32 * 1024


class CaseFailed(Exception):
    """The heavy work did not happen, or did not take effect."""


def require(condition: object, fault: str) -> None:
    if not condition:
        raise CaseFailed(fault)


class Api(httpx.Client):
    def __init__(self, url: str) -> None:
        limits = httpx.Limits(max_connections=None, max_keepalive_connections=None)
        super().__init__(
            base_url=f"{url}/api/v1/", timeout=PATIENCE_SECONDS, limits=limits, trust_env=False
        )
        self.port = self.base_url.port

    def call(
        self, line: str, token: str = "", body: object = None, *, expect: int = 0, **more: Any
    ) -> Any:
        """Send a line such as "GET contacts/". It must succeed, or get the status in `expect`."""
        headers = more.pop("headers", {}) | ({"Authorization": f"Bearer {token}"} if token else {})
        answer = self.request(*line.split(), json=body, headers=headers, **more)
        if not (answer.status_code == expect if expect else answer.is_success):
            raise CaseFailed(f"{line} got {answer.status_code} {answer.text[:80]}")
        return answer.json() if answer.content else None

    def verify(self, token: str, scope: str = "contacts:read", **more: Any) -> None:
        self.call(f"GET auth/verify/?scope={scope}", token, **more)


def raw_request(line: str, token: str = "", body: object = None) -> str:
    method, path = line.split()
    content = "" if body is None else json.dumps(body)
    lines = [f"{method} /api/v1/{path} HTTP/1.1", "Host: localhost"]
    lines += [f"Authorization: Bearer {token}"] if token else []
    lines += [f"Content-Length: {len(content)}"] if content else []
    return "\r\n".join([*lines, "", content])


def connect(port: int, number: int = 0) -> socket.socket:
    """A connection from an address of its own, with buffers so small that the server must hold."""
    connection = socket.socket()
    for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
        connection.setsockopt(socket.SOL_SOCKET, option, _SOCKET_BUFFER_BYTES)
    connection.bind((str(_FIRST_SOURCE + number), 0))
    connection.settimeout(PATIENCE_SECONDS)
    connection.connect(("127.0.0.1", port))
    return connection


def statuses_so_far(connections: Iterable[socket.socket]) -> Counter[str]:
    """Count the statuses that have arrived, without reading them or waiting for more."""
    statuses = Counter[str]()
    for connection in connections:
        connection.setblocking(False)
        try:
            statuses[connection.recv(12, socket.MSG_PEEK)[9:].decode() or "closed"] += 1
        except BlockingIOError:
            statuses["waiting"] += 1
        except ConnectionError:
            statuses["closed"] += 1
    return statuses


class Exports:
    """Audit exports on one HTTP/2 connection, whose flow-control window is never refilled."""

    def __init__(self, port: int, token: str, count: int) -> None:
        self.socket, self._http2 = connect(port), h2.connection.H2Connection()
        self.statuses, self.received_bytes = Counter[str](), 0
        self._streams = range(1, 2 * count, 2)
        head = {":method": "GET", ":scheme": "http", ":authority": "localhost"}
        head |= {":path": "/api/v1/audit-log/export/", "authorization": f"Bearer {token}"}
        self._http2.initiate_connection()
        for stream in self._streams:
            self._http2.send_headers(stream, list(head.items()), end_stream=True)
        self.socket.sendall(self._http2.data_to_send())

    def await_first_rows(self) -> None:
        while self.received_bytes < 30_000:
            require(piece := self.socket.recv(65536), "the exports' connection was closed")
            for event in self._http2.receive_data(piece):
                if isinstance(event, h2.events.ResponseReceived):
                    self.statuses[dict(event.headers)[b":status"].decode()] += 1
                elif isinstance(event, h2.events.DataReceived):
                    self.received_bytes += len(event.data)
            require(self.statuses.keys() <= {"200", "503"}, f"exports got {dict(self.statuses)}")
            self.socket.sendall(self._http2.data_to_send())

    def reset(self) -> None:
        for stream in self._streams:
            with suppress(h2.exceptions.StreamClosedError):
                self._http2.reset_stream(stream)
        self.socket.sendall(self._http2.data_to_send())
