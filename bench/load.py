"""wrk or h2load on a core of its own, in alternating rounds."""

import os
import re
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property
from itertools import cycle, islice
from pathlib import Path
from urllib.parse import urlsplit

import httpx

from bench.findings import Finding
from nimbus.cli.loadtest.traffic import SERIAL

CONNECTIONS = 64
UNIQUE = SERIAL.decode()
_STREAMS = 8  # on each HTTP/2 connection
_BUSY_SHARE = 0.9
_NO_CREDENTIAL = "none"
Rounds = dict[str, list[float]]


def pinned(role: str, command: Sequence[object]) -> list[str]:
    """The command, held to the core of the "server" or of the "load"."""
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        raise SystemExit("The benchmarks need two cores.")
    return ["taskset", "-c", str(cores[role == "load"]), *map(str, command)]


def cpu_seconds(process_id: int) -> float:
    """Of a process and its children, as PostgreSQL has one for each connection."""
    ticks = 0
    for file in Path("/proc").glob("[0-9]*/stat"):
        try:
            figures = file.read_text().rpartition(")")[2].split()
        except OSError:
            continue
        if process_id in (int(file.parent.name), int(figures[1])):
            ticks += sum(map(int, figures[11:15]))
    return ticks / os.sysconf("SC_CLK_TCK")


def _children_cpu_seconds() -> float:
    return os.times().children_user + os.times().children_system


@dataclass
class Target:
    """What to send and where. `UNIQUE`, once in the headers or the body, never repeats."""

    url: str
    authorizations: Sequence[str] = (_NO_CREDENTIAL,)
    body: str = ""  # makes the request a POST
    more_headers: Sequence[Mapping[str, str]] = ({},)  # taken in turn, as the authorizations are
    lead_in_seconds: int = 0  # sent before each run but not counted, if the start is untypical
    answered: int = 0
    load_shares: list[float] = field(default_factory=list)  # of its core, that wrk used in each run
    _sent: int = 0

    @cached_property
    def requests(self) -> list[bytes]:
        parts = urlsplit(self.url)
        path = f"{parts.path}?{parts.query}".removesuffix("?")
        count = max(len(self.authorizations), len(self.more_headers))
        requests = []
        for _, authorization, more in zip(
            range(count), cycle(self.authorizations), cycle(self.more_headers)
        ):
            headers = {"Host": parts.netloc, "Authorization": authorization, **more}
            if self.body:
                headers["Content-Type"] = "application/json"
                headers["Content-Length"] = str(len(self.body.encode()))
            lines = [f"{'POST' if self.body else 'GET'} {path} HTTP/1.1"]
            lines += (f"{name}: {value}" for name, value in headers.items())
            requests.append("\r\n".join([*lines, "", self.body]).encode())
        return requests

    @property
    def fills_load_core(self) -> bool:
        return statistics.median(self.load_shares or [0]) > _BUSY_SHARE

    def _status(self, authorization: str) -> int:
        headers = {"Authorization": authorization, **self.more_headers[0]}
        method = "POST" if self.body else "GET"
        return httpx.request(
            method, self.url, headers=headers, content=self.body, verify=False, trust_env=False
        ).status_code

    def require_guarded(self) -> None:
        """The first request must succeed, which a redirect does not, and fail with a wrong key."""
        right = self.authorizations[0]
        if self._status(right) not in (200, 201):
            raise SystemExit(f"{self.url} did not answer with success.")
        wrong = right[:-5] + ("1" if right[-5:-4] == "0" else "0") + right[-4:]
        if right != _NO_CREDENTIAL and self._status(wrong) not in (401, 403):
            raise SystemExit(f"{self.url} did not refuse a wrong credential.")

    def requests_per_second(self, seconds: int) -> float:
        script, lead_in = Path(__file__).with_name("rotate.lua"), self.lead_in_seconds
        with tempfile.NamedTemporaryFile() as file:
            file.write(b"\0".join([*self.requests, b""]))
            file.flush()
            options = ["-t1", f"-c{CONNECTIONS}", f"-d{lead_in + seconds}s", "--timeout=10s"]
            arguments = [file.name, self._sent, UNIQUE, lead_in]
            command = ["wrk", *options, "-s", script, self.url, "--", *arguments]
            cpu_before = _children_cpu_seconds()
            output = subprocess.check_output(pinned("load", command), text=True)
        figures = map(int, output.partition("RESULT")[2].split())
        requests, sent_early, microseconds, failed, mean_latency = figures
        # wrk keeps a request open on each connection, and builds one that it never sends.
        counted = requests - max(0, sent_early - CONNECTIONS - 1)
        if failed or counted <= 0:
            raise SystemExit(f"{failed} requests to {self.url} failed:\n{output}")
        # A run is too short for wrk's timeout. Little's law shows connections that got no answer.
        if requests * mean_latency / microseconds < CONNECTIONS / 8:
            raise SystemExit(f"Most connections to {self.url} were left waiting:\n{output}")
        self.load_shares.append((_children_cpu_seconds() - cpu_before) / microseconds * 1e6)
        self.answered += requests
        self._sent += requests + CONNECTIONS + 1
        rate = counted / (microseconds / 1e6 - lead_in)
        time.sleep(CONNECTIONS / rate)  # or the server would finish those in the next one's turn
        return rate


class Http2Target(Target):
    """h2load, with as many streams as wrk has connections. It sends the first authorization."""

    def requests_per_second(self, seconds: int) -> float:
        options = [f"-c{CONNECTIONS // _STREAMS}", f"-m{_STREAMS}", f"-D{seconds}", "--npn-list=h2"]
        options.append(f"--warm-up-time={self.lead_in_seconds}")
        command = ["h2load", *options, "-H", f"authorization: {self.authorizations[0]}", self.url]
        output = subprocess.check_output(pinned("load", command), text=True)
        counts = re.search(r"(\d+) succeeded, 0 failed, 0 errored", output)
        if not counts or not int(counts[1]):
            raise SystemExit(f"Requests to {self.url} failed:\n{output}")
        self.answered += int(counts[1])
        return int(counts[1]) / seconds


def send_all(urls: Sequence[str], headers: Iterable[Mapping[str, str]]) -> Counter[int]:
    """Send one GET for each set of headers, which wrk cannot do, and count the statuses."""
    statuses, waiting = Counter[int](), iter(headers)
    with ExitStack() as stack:
        connections = []
        for parts in islice(cycle(map(urlsplit, urls)), CONNECTIONS):
            address = parts.hostname, parts.port or 80
            connection = stack.enter_context(socket.create_connection(address, timeout=30))
            start = f"GET {parts.path} HTTP/1.1\r\nHost: {parts.netloc}\r\n"
            connections.append((connection, stack.enter_context(connection.makefile("rb")), start))
        while wave := list(zip(connections, waiting, strict=False)):
            for (connection, _, start), more in wave:
                lines = "".join(f"{name}: {value}\r\n" for name, value in more.items())
                connection.sendall(f"{start}{lines}\r\n".encode())
            for (_, answers, _), _ in wave:
                statuses[int(answers.readline().split()[1])] += 1
                fields = (line.lower().partition(b":") for line in iter(answers.readline, b"\r\n"))
                answers.read(sum(int(each[2]) for each in fields if each[0] == b"content-length"))
    return statuses


def warm_up(target: Target) -> None:
    """Send for long enough that each credential is seen, and its actor starts."""
    if not target.answered:
        target.require_guarded()
    while target.answered < 2 * len(target.authorizations):
        target.requests_per_second(2)


def alternate(targets: Mapping[str, Target], rounds: int, seconds: int) -> Rounds:
    """Requests a second for each target in each round, after a warm-up.

    Within a round they take turns a second at a time, since a shared host's speed drifts.
    """
    for target in targets.values():
        warm_up(target)
    rates: Rounds = {name: [] for name in targets}
    for number in range(rounds):
        print(f"  round {number + 1} of {rounds}", file=sys.stderr)
        for name in targets:
            rates[name].append(0)
        for second in range(seconds):
            for name in list(targets)[:: -1 if second % 2 else 1]:
                rates[name][-1] += targets[name].requests_per_second(1) / seconds
    return rates


def ratio(rates: Rounds, name: str, baseline: str) -> float:
    """The median of the rounds' ratios, so that a slow minute affects both sides alike."""
    return statistics.median(a / b for a, b in zip(rates[name], rates[baseline], strict=True))


def rate_findings(targets: Mapping[str, Target], rates: Rounds, baseline: str) -> list[Finding]:
    """Each target's rate, fastest first, and whether it may be the load's limit instead."""
    findings = []
    for name in sorted(rates, key=lambda name: -statistics.median(rates[name])):
        value = f"{statistics.median(rates[name]):,.0f}/s, {ratio(rates, name, baseline):.2f}x"
        if targets[name].fills_load_core:
            value += " or more, since wrk's core was full"
        findings.append(Finding(name, value))
    return findings
