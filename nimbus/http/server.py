"""Starts the service and serves it on the public port and the fast port."""

import time
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from dataclasses import dataclass, replace
from functools import partial

import trio

from nimbus.domain.times import Clock
from nimbus.flows.service.service import Service
from nimbus.flows.startup.background import open_background_tasks
from nimbus.flows.startup.open_service import open_service
from nimbus.http.app import create_app
from nimbus.http.direct_verdicts import DirectVerdicts
from nimbus.http.guard.byte_budgets import ByteBudgets
from nimbus.http.listeners.connection import HttpConnection
from nimbus.http.listeners.port import Port
from nimbus.http.listeners.sockets import Sockets, open_sockets
from nimbus.http.listeners.tls import tls_context
from nimbus.http.request_starts import RequestStarts
from nimbus.settings.definitions import Settings


@dataclass(frozen=True)
class Server:
    """A running server, and the URLs at which this machine reaches it."""

    service: Service
    url: str
    fast_url: str | None


@asynccontextmanager
async def open_server(
    settings: Settings, clock: Clock = time.time, sockets: Sockets | None = None
) -> AsyncIterator[Server]:
    """Serve until the block ends. A normal exit lets requests finish; cancellation does not."""
    tls = tls_context(settings.certfile, settings.keyfile)
    with ExitStack() as stack:
        public, fast = sockets = sockets or stack.enter_context(open_sockets(settings))[0]
        settings = replace(settings, port=sockets.port)  # 0 asks for any free port
        async with (
            open_service(settings, clock) as service,
            open_background_tasks(service),
            trio.open_nursery() as nursery,
        ):
            app, stop, most = create_app(service), trio.Event(), settings.max_connections
            shortcut, budgets = DirectVerdicts(service, app).take, service.part(ByteBudgets)
            in_turn = RequestStarts(service).in_turn
            connect = partial(
                HttpConnection, app, shortcut=shortcut, budgets=budgets, in_turn=in_turn
            )
            connect_publicly = partial(connect, is_public=True, tls=tls)
            nursery.start_soon(Port(public, connect_publicly, most).serve, stop)
            if fast is not None:
                nursery.start_soon(Port(fast, connect, most).serve, stop)
            yield Server(service, *sockets.urls(tls=tls is not None))
            stop.set()
