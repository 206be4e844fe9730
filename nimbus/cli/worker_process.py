"""One worker process of `nimbus serve --workers N`. It stops when its standard input closes."""

import os
import pickle
import signal
import sys

import trio

from nimbus.cli.process import allow_open_files, cancel_on_signal, shorten_pauses
from nimbus.cli.worker_pool import STOP_NOW_SIGNAL, Orders, inherited_sockets
from nimbus.domain.errors import Problem, SetupError, first_cause
from nimbus.flows.metrics.readings import Readings
from nimbus.http.server import open_server
from nimbus.log_queue import print_failure, queued_logs
from nimbus.logs import configure_logging


async def _work(orders: Orders) -> None:
    allow_open_files(2 * orders.settings.max_connections + 256)
    async with (
        open_server(orders.settings, sockets=inherited_sockets(orders)) as server,
        trio.open_nursery() as nursery,
    ):
        readings = server.service.part(Readings)
        nursery.start_soon(readings.publish_periodically, orders.worker_exchange)
        shorten_pauses()
        print("ready", flush=True)
        async with trio.lowlevel.FdStream(os.dup(sys.stdin.fileno())) as parent:
            await parent.receive_some()
        nursery.cancel_scope.cancel()


async def _work_until_signal(orders: Orders) -> None:
    with trio.open_signal_receiver(STOP_NOW_SIGNAL) as signals:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(cancel_on_signal, signals, nursery.cancel_scope)
            await _work(orders)
            nursery.cancel_scope.cancel()


def main() -> int:
    orders = pickle.load(sys.stdin.buffer)
    configure_logging(orders.settings.log_level)
    # A service manager may signal every process. Only the parent acts on it, by closing our input.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    status = 0
    try:
        with queued_logs():
            trio.run(_work_until_signal, orders)
    except* (SetupError, Problem) as failures:
        print_failure(first_cause(failures))
        status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
