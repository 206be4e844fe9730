"""Starts Nimbus, and what it guards, on loopback, each held to the server's core."""

import os
import secrets
import socket
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

import httpx

from bench.load import Target, pinned
from tests.support.postgres import Postgres
from tests.support.programs import require_command
from tests.support.valkey import Valkey

PYTHON = sys.executable
CHECKOUT = Path(__file__).parents[1]
EMPTY = "FastAPI, empty route"


def environment(checkout: Path = CHECKOUT, **variables: str) -> dict[str, str]:
    """Makes Python import from the checkout, whatever is installed, and drops NIMBUS_ settings."""
    inherited = {name: value for name, value in os.environ.items() if "NIMBUS_" not in name}
    return inherited | {"PYTHONPATH": str(checkout), "PYTHONSAFEPATH": "1"} | variables


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


@contextmanager
def process(
    command: Sequence[object], port: int, checkout: Path = CHECKOUT, **variables: str
) -> Iterator[int]:
    """Yields the process id once the port takes connections."""
    with subprocess.Popen(
        pinned("server", command),
        env=environment(checkout, **variables),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    ) as started:
        try:
            deadline = time.monotonic() + 30
            while not _accepts(port):
                if started.poll() is not None or time.monotonic() > deadline:
                    raise SystemExit(f"Did not start: {' '.join(map(str, command))}")
                time.sleep(0.01)
            yield started.pid
        finally:
            started.terminate()


def _accepts(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def engines(folder: Path) -> Iterator[tuple[Postgres, Valkey]]:
    """PostgreSQL and Valkey, on the load's core, which they inherit."""
    cores = os.sched_getaffinity(0)
    postgres, valkey = Postgres(), Valkey(folder)
    os.sched_setaffinity(0, {sorted(cores)[1]})
    with ExitStack() as stack:
        stack.callback(os.sched_setaffinity, 0, cores)
        postgres.start()
        stack.callback(postgres.remove)
        valkey.start()
        stack.callback(valkey.stop)
        os.sched_setaffinity(0, cores)
        yield postgres, valkey


def megabytes(process_id: int, figure: str = "VmRSS") -> float:
    status = Path(f"/proc/{process_id}/status").read_text()
    return int(status.partition(f"{figure}:")[2].split()[0]) * 1024 / 1e6


@dataclass
class Nimbus:
    pid: int
    url: str  # of the default port
    fast_url: str
    operator_token: str
    ready_seconds: float

    def megabytes(self, figure: str = "VmRSS") -> float:
        return megabytes(self.pid, figure)

    @property
    def verify_url(self) -> str:
        return f"{self.url}/api/v1/auth/verify/"

    def require_charged(self, workspace_id: str, targets: Iterable[Target]) -> None:
        """Stop unless the workspace's keys were charged for all that the targets were answered."""
        url = f"{self.fast_url}/api/v1/operator/workspaces/{workspace_id}/api-keys/"
        headers = {"Authorization": f"Bearer {self.operator_token}"}
        keys = httpx.get(url, headers=headers, trust_env=False).json()["results"]
        if sum(key["request_count"] for key in keys) < sum(each.answered for each in targets):
            raise SystemExit("Some requests were answered without being charged.")

    def verify(self, tokens: Sequence[str], *, fast: bool = False) -> Target:
        url = self.fast_url if fast else self.url
        return Target(
            f"{url}/api/v1/auth/verify/?scope=contacts:read", [f"Bearer {t}" for t in tokens]
        )


@contextmanager
def nimbus(data_dir: Path, *more_flags: object, checkout: Path = CHECKOUT) -> Iterator[Nimbus]:
    """`nimbus serve` with its default settings."""
    public, fast, token = free_port(), free_port(), secrets.token_hex()
    flags = ["--data-dir", data_dir, "--port", public, "--fast-port", fast, *more_flags]
    began = time.monotonic()
    with process(
        [PYTHON, "-m", "nimbus", "serve", *flags], fast, checkout, NIMBUS_OPERATOR_TOKEN=token
    ) as pid:
        scheme = "https" if "--certfile" in more_flags else "http"
        urls = f"{scheme}://127.0.0.1:{public}", f"http://127.0.0.1:{fast}"
        while not (data_dir / "server.json").exists():
            time.sleep(0.01)
        httpx.get(f"{urls[1]}/readyz", verify=False, trust_env=False).raise_for_status()
        yield Nimbus(pid, urls[0], urls[1], token, time.monotonic() - began)


@contextmanager
def uvicorn(module: str, **variables: str) -> Iterator[str]:
    port = free_port()
    options = ["--loop", "uvloop", "--http", "httptools", "--no-access-log", "--port", port]
    with process(
        [PYTHON, "-m", "uvicorn", f"bench.peers.{module}:app", *options], port, **variables
    ):
        yield f"http://127.0.0.1:{port}/"


@contextmanager
def fastapi_empty() -> Iterator[Target]:
    with uvicorn("fastapi_empty") as url:
        yield Target(url)


@contextmanager
def ceiling() -> Iterator[Target]:
    port = free_port()
    with process([PYTHON, "-m", "bench.peers.ceiling", port], port):
        yield Target(f"http://127.0.0.1:{port}/")


@contextmanager
def embedded_on_trio(data_dir: Path) -> Iterator[str]:
    port = free_port()
    with process([PYTHON, "-m", "bench.peers.embedded", port], port, NIMBUS_DATA_DIR=str(data_dir)):
        yield f"http://127.0.0.1:{port}/"


def embedded_in_fastapi(data_dir: Path) -> AbstractContextManager[str]:
    return uvicorn("embedded", NIMBUS_DATA_DIR=str(data_dir))


def nginx_process(folder: Path, config: str, port: int) -> AbstractContextManager[int]:
    (file := folder / "nginx.conf").write_text(config)
    return process([require_command("nginx"), "-p", folder, "-e", "stderr", "-c", file], port)


@contextmanager
def nginx(folder: Path, nimbus_url: str, api_url: str) -> Iterator[tuple[str, str]]:
    """The example configuration, and a server beside it that only proxies."""
    guarded, plain = free_port(), free_port()
    config = (CHECKOUT / "examples" / "nginx.conf").read_text()
    config = config.replace("127.0.0.1:8001", urlsplit(nimbus_url).netloc)
    config = config.replace("127.0.0.1:9000", urlsplit(api_url).netloc).replace(
        ":8080", f":{guarded}"
    )
    proxying = 'proxy_pass http://api; proxy_http_version 1.1; proxy_set_header Connection "";'
    config = (
        config.rstrip().removesuffix("}")
        + f"server {{ listen 127.0.0.1:{plain}; location / {{ {proxying} }} }} }}"
    )
    with nginx_process(folder, config, plain):
        yield f"http://127.0.0.1:{guarded}/", f"http://127.0.0.1:{plain}/"
