"""The ceiling: an ASGI application that does nothing, on the fast port."""

import sys
from functools import partial

import trio

from nimbus.http.listeners.connection import HttpConnection
from nimbus.http.listeners.port import Port
from nimbus.http.listeners.sockets import listen
from nimbus.http.wire.asgi import Application, Receive, Scope, Send


async def empty(scope: Scope, receive: Receive, send: Send) -> None:
    await send(
        {"type": "http.response.start", "status": 200, "headers": [(b"content-length", b"0")]}
    )
    await send({"type": "http.response.body"})


async def serve(application: Application, port: int) -> None:
    listener = listen("", "127.0.0.1", port)
    await Port(listener, partial(HttpConnection, application), 10_000).serve(trio.Event())


if __name__ == "__main__":
    trio.run(serve, empty, int(sys.argv[1]))
