"""What a run was measured on, as far as this process can see."""

import os
import platform
import re
import sqlite3
import sys
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import urlsplit

from msgspec import Struct


class Setup(Struct):
    """Each field is a phrase for people to read."""

    hardware: str
    server: str
    database: str
    port: str
    nodes: str


def _kernel_figure(file: str, name: str) -> str | None:
    """Return the value of a `name: value` line in one of Linux's files under /proc."""
    try:
        found = re.search(rf"^{name}\s*:\s*(.+)$", Path("/proc", file).read_text(), re.MULTILINE)
    except OSError:
        return None
    return found[1] if found else None


def resident_megabytes(process_id: int) -> float | None:
    figure = _kernel_figure(f"{process_id}/status", "VmRSS")
    return int(figure.split()[0]) * 1024 / 1e6 if figure else None


def _hardware() -> str:
    processor = _kernel_figure("cpuinfo", "model name") or platform.machine()
    gibibytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return (
        f"{processor}, {os.cpu_count()} logical cores, {gibibytes:.0f} GiB of memory; "
        f"{platform.system()} {platform.release()}, Python {platform.python_version()}"
    )


def can_split_cores() -> bool:
    return sys.platform == "linux" and len(os.sched_getaffinity(0)) > 1


def describe_throw_away() -> Setup:
    cores = (
        "pinned to a core that the load avoids"
        if can_split_cores()
        else "sharing cores with the load"
    )
    return Setup(
        hardware=_hardware(),
        server=f"a throw-away server on the same machine as the load, {cores}",
        database=f"SQLite {sqlite3.sqlite_version}, in a temporary folder",
        port="the default port, not the fast port; HTTP/1.1 over loopback, without TLS",
        nodes="1, with one worker process",
    )


def describe_given(urls: Sequence[str]) -> Setup:
    ports = ", ".join(
        f"{parts.port or (443 if parts.scheme == 'https' else 80)} ({parts.scheme})"
        for parts in map(urlsplit, urls)
    )
    count = "1 URL was" if len(urls) == 1 else f"{len(urls)} URLs were"
    return Setup(
        hardware=f"the server's is not known; the load came from {_hardware()}",
        server=f"already running at {', '.join(urls)}; its version and other load are not known",
        database="not known, since a server does not tell its clients",
        port=f"{ports}; whether that is the default port, the fast port or a proxy is not known",
        nodes=f"{count} given; how many nodes and workers answer there is not known",
    )
