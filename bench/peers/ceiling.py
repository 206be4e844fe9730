"""The ceiling: an ASGI application that does nothing, on the fast port."""

import sys
from functools import partial

import trio

from nimbus.http.asgi import Receive, Scope, Send
from nimbus.http.listeners.fast_port import FastConnection
from nimbus.http.listeners.port import Port, listen


async def empty(scope: Scope, receive: Receive, send: Send) -> None:
    await send(
        {"type": "http.response.start", "status": 200, "headers": [(b"content-length", b"0")]}
    )
    await send({"type": "http.response.body"})


if __name__ == "__main__":
    port = Port(listen("", "127.0.0.1", int(sys.argv[1])), partial(FastConnection, empty), 10_000)
    trio.run(port.serve, trio.Event())
