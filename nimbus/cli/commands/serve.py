"""`nimbus serve`: starts the server or its workers, prints the greeting, and stops on a signal."""

import json
import logging
import os
import shlex
import signal
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace

import trio

from nimbus.cli.process import allow_open_files, shorten_pauses
from nimbus.cli.worker_pool import running_workers
from nimbus.flows.mail.transports import choose_transport, folder_notice
from nimbus.flows.startup.first_start import FirstAdmin, set_up_once
from nimbus.flows.startup.open_service import open_service
from nimbus.http.listeners.sockets import open_sockets
from nimbus.http.listeners.tls import tls_context
from nimbus.http.server import Server, open_server
from nimbus.log_queue import write_all
from nimbus.logs import fields
from nimbus.settings.definitions import Settings
from nimbus.storage.data_folder import DataFolder

log = logging.getLogger(__name__)

_PASSWORD_VARIABLE = "NIMBUS_ADMIN_PASSWORD"
_START_GRACE_SECONDS = 5


def _curl_line(url: str, admin: FirstAdmin) -> str:
    """Return a curl command to try: a login, unless it would show the operator's own password."""
    command = f"curl {url}/api/v1/auth/login/ -H 'Content-Type: application/json' -d "
    if admin.generated_password is not None:
        login = {"email": admin.email, "password": admin.generated_password}
        return command + shlex.quote(json.dumps(login))
    password = os.environ.get(_PASSWORD_VARIABLE, "")
    if password and json.dumps(password, ensure_ascii=False) == f'"{password}"':
        opening = shlex.quote(f'{{"email": {json.dumps(admin.email)}, "password": "')
        return f"""{command}{opening}"${_PASSWORD_VARIABLE}"'"}}\'"""
    return f"curl {url}/readyz"


def _greeting(server: Server, admin: FirstAdmin | None) -> str:
    lines = []
    if admin is not None:
        url = server.url
        if url.startswith("https"):  # the certificate is for the public name, not for loopback
            url = server.fast_url or server.service.settings.public_url or url
        lines += [admin.announcement(), "Try it:", f"  {_curl_line(url, admin)}", ""]
    fast = f" (fast port: {server.fast_url})" if server.fast_url else ""
    lines += folder_notice(server.service.settings)
    lines.append(f"The console is at {server.service.public_url}/console/")
    return "\n".join([*lines, f"Nimbus is ready at {server.url}{fast}"])


async def _print(text: str) -> None:
    """Print from a thread, because standard output may be a full pipe, which would block."""
    if sys.stdout is None:  # it was closed before the start
        return
    output = f"{text}\n".encode(sys.stdout.encoding, "backslashreplace")
    try:
        await trio.to_thread.run_sync(
            write_all, sys.stdout.fileno(), output, abandon_on_cancel=True
        )
    except OSError as error:
        log.error("cannot write to standard output", extra=fields(cause=error.strerror))


def _address_for_commands(server: Server, settings: Settings) -> dict[str, str]:
    if server.fast_url is not None or settings.certfile is None:
        return {"url": server.fast_url or server.url}
    return {"url": server.url, "certfile": str(settings.certfile.absolute())}


@asynccontextmanager
async def _in_this_process(settings: Settings) -> AsyncIterator[tuple[Server, FirstAdmin | None]]:
    async with open_server(settings) as server:
        yield server, await set_up_once(server.service)


@asynccontextmanager
async def _in_workers(settings: Settings) -> AsyncIterator[tuple[Server, FirstAdmin | None]]:
    tls_context(settings.certfile, settings.keyfile)  # fail once here, not in every worker
    choose_transport(settings)
    with open_sockets(settings, settings.workers) as sockets:
        settings = replace(settings, port=sockets[0].port)
        async with open_service(settings) as service:  # creates the workers' shared secrets
            pass
        async with running_workers(settings, sockets):
            async with open_service(settings) as service:
                admin = await set_up_once(service)
            yield Server(service, *sockets[0].urls(tls=settings.certfile is not None)), admin


async def _stop_on_signal(
    signals: AsyncIterator[int], ready: trio.Event, stop: trio.Event, scope: trio.CancelScope
) -> None:
    received = await anext(signals)
    log.info("stopping", extra=fields(signal=signal.Signals(received).name))
    stop.set()
    # Let start-up finish and print its password, but not for long: a migration has no timeout.
    with trio.move_on_after(_START_GRACE_SECONDS):
        await ready.wait()
    if ready.is_set():
        await anext(signals)  # a second signal ends the drain; buckets and counts are still saved
    scope.cancel()


async def serve(settings: Settings) -> None:
    allow_open_files(2 * settings.max_connections + 256)
    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
        async with trio.open_nursery() as nursery:
            ready, stop = trio.Event(), trio.Event()
            nursery.start_soon(_stop_on_signal, signals, ready, stop, nursery.cancel_scope)
            running = _in_workers if settings.workers > 1 else _in_this_process
            async with running(settings) as (server, admin):
                address = _address_for_commands(server, settings)
                with DataFolder(settings.data_dir).announce_server(address):
                    nursery.start_soon(_print, _greeting(server, admin))
                    log.info("ready", extra=fields(url=server.url, fast_url=server.fast_url))
                    shorten_pauses()
                    ready.set()
                    await stop.wait()
            nursery.cancel_scope.cancel()
    log.info("stopped")
