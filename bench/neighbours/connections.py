"""Cases in which very many connections or streams stall, crowd in or leave."""

import socket
import time
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

from bench.findings import Finding, under
from bench.neighbours.clients import Exports, connect, raw_request, require, statuses_so_far
from bench.neighbours.measuring import measure
from bench.neighbours.requests import seed_large_contacts
from bench.neighbours.stage import Stage

_HOLD_SECONDS = 3
_LONGEST_HOLD_SECONDS = 20  # if the server is so slow that the work has not begun to show
_MOST_STREAMS = 100  # that the server allows on one HTTP/2 connection
_MOST_IDLE_ON_A_PORT = 9000
_AUDIT_ROWS = 100_000


def _open(stage: Stage, count: int, port: int = 0) -> list[socket.socket]:
    port = port or stage.api.port
    return [stage.stack.enter_context(connect(port, number)) for number in range(count)]


def _outcome(name: str, clients: Collection[socket.socket], needed: str, *allowed: str) -> Finding:
    """Some must get the `needed` status. The others may wait, or be refused as overload."""
    deadline = time.monotonic() + _LONGEST_HOLD_SECONDS
    while needed not in (statuses := statuses_so_far(clients)) and time.monotonic() < deadline:
        time.sleep(0.5)
    value = ", ".join(f"{count:,} x {status}" for status, count in sorted(statuses.items()))
    met = needed in statuses and statuses.keys() <= {needed, "waiting", "503", *allowed}
    return Finding(f"{name}: their answers", value, f"some x {needed}", met)


def stalled_readers(stage: Stage) -> Iterator[Finding]:
    seed_large_contacts(stage)
    stage.start()
    stage.verify_everywhere(stage.heavy.key)
    count, readers = stage.scaled(60), list[socket.socket]()
    # Each asks for many pages, since the kernel's buffers take megabytes of short ones.
    requests = raw_request("GET contacts/?page_size=500", stage.heavy.key).encode() * 64

    def stall(_: int) -> None:
        readers.extend(_open(stage, count))
        for reader in readers:
            reader.sendall(requests)

    name = f"{count:,} stalled readers of a contacts page"
    yield from measure(stage, name, stall, rounds=1, seconds=_HOLD_SECONDS, memory=True)
    yield _outcome(name, readers, "200")


def uploads(stage: Stage) -> Iterator[Finding]:
    stage.start()
    stage.verify_everywhere(stage.heavy.key)
    contact = {"email": "upload@example.com", "title": "x" * 1_040_000}
    request = memoryview(raw_request("POST contacts/", stage.heavy.key, contact).encode())[:-1]
    count, sent = stage.scaled(400), dict[socket.socket, int]()

    def upload(_: int) -> None:
        began = time.monotonic()
        sent.update(dict.fromkeys(_open(stage, count), 0))
        for connection in sent:
            connection.setblocking(False)
        while (held := time.monotonic() - began) < _HOLD_SECONDS or len(
            request
        ) not in sent.values():
            require(held < _LONGEST_HOLD_SECONDS, "the server read no upload as far as it was sent")
            for connection, done in sent.items():
                with suppress(BlockingIOError, ConnectionError):
                    sent[connection] += connection.send(request[done:])
            time.sleep(0.01)

    name = f"{count:,} unfinished uploads of 1 MB"
    yield from measure(stage, name, upload, rounds=1, seconds=_HOLD_SECONDS, memory=True)
    yield _outcome(name, sent, "waiting", "closed")


def _start_with_long_log(stage: Stage) -> int:
    """Return the number of exports, which grows with the size in place of the log."""
    first = f"SELECT min(id) FROM audit_log WHERE workspace_id = '{stage.heavy.id}'"
    older = {"created_at": f"created_at - ({_AUDIT_ROWS} - n)", "sequence": "n"}
    stage.store.copy_by_id("audit_log", stage.store.sql(first)[0], _AUDIT_ROWS, **older)
    stage.start()
    stage.verify_everywhere(stage.heavy.key)
    return stage.scaled(10, _MOST_STREAMS)


def _export(stage: Stage, count: int) -> Exports:
    exports = Exports(stage.api.port, stage.heavy.key, count)
    stage.stack.enter_context(exports.socket)
    exports.await_first_rows()
    return exports


def unread_exports(stage: Stage) -> Iterator[Finding]:
    count = _start_with_long_log(stage)
    name = f"{count} unread audit exports on one HTTP/2 connection"
    yield from measure(
        stage, name, lambda _: _export(stage, count), rounds=1, seconds=_HOLD_SECONDS, memory=True
    )
    # Exports that go on filling memory, however slowly, keep the server busy.
    yield under(f"{name}: CPU afterwards", stage.cpu_share(0.5) * 100, 10, "% of a core")


def abandoned_exports(stage: Stage) -> Iterator[Finding]:
    count = _start_with_long_log(stage)

    def abandon(number: int) -> None:
        exports = _export(stage, count)
        if number % 2:
            exports.reset()
        else:
            exports.socket.close()

    name = f"{count} audit exports abandoned, by closing or by resetting"
    yield from measure(stage, name, abandon)
    time.sleep(0.5)
    yield under(f"{name}: CPU afterwards", stage.cpu_share(0.5) * 100, 10, "% of a core")


def wrong_passwords(stage: Stage) -> Iterator[Finding]:
    stage.start()
    count, guessers = stage.scaled(500, _MOST_IDLE_ON_A_PORT), list[socket.socket]()

    def guess(_: int) -> None:
        guessers.extend(_open(stage, count))
        for number, guesser in enumerate(guessers):
            # Half of them aim at the account that the good login uses.
            email = f"{number}@example.com" if number % 2 else stage.tenants.quiet.member_email
            body = {"email": email, "password": "a wrong password"}
            guesser.sendall(raw_request("POST auth/login/", body=body).encode())

    name = f"Wrong passwords from {count:,} addresses at once"
    yield from measure(stage, name, guess, rounds=1, seconds=_HOLD_SECONDS, also="login")
    yield _outcome(name, guessers, "401", "429")


def idle_connections(stage: Stage) -> Iterator[Finding]:
    """A port takes 10,000 connections, so the most that this can grow to is both ports."""
    stage.start()
    node, count = stage.nodes[0], stage.scaled(9000, 2 * _MOST_IDLE_ON_A_PORT)
    idle = _open(stage, min(count, _MOST_IDLE_ON_A_PORT))
    idle += _open(stage, count - len(idle), urlsplit(node.fast_url).port)
    stage.await_rest(10)

    def open_files() -> int:
        return sum(1 for _ in Path(f"/proc/{node.pid}/fd").iterdir())

    def close(_: int) -> None:
        for connection in idle:
            connection.close()

    require((before := open_files()) > count, f"the server has only {before} open files")
    yield from measure(stage, f"Closing {count:,} idle connections", close, rounds=1, seconds=2)
    stage.await_rest(10)
    require(open_files() < before - count + 50, "the server kept the closed connections")
