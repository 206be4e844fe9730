"""Starts the peers that check a key and a limit."""

import hashlib
import secrets
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import httpx

from bench.load import Target
from bench.servers import PYTHON, environment, free_port, nginx_process, process, uvicorn
from tests.support.programs import require_command

_PEERS = Path(__file__).with_name("peers")


def _digest(key: str) -> str:
    return hashlib.sha256(key.encode()).hexdigest()


def _ask(url: str, authorization: str) -> httpx.Response:
    return httpx.get(url, headers={"Authorization": authorization}, trust_env=False, timeout=30)


@contextmanager
def fastapi_limits(folder: Path) -> Iterator[Target]:
    from redis import Redis

    valkey = require_command("valkey-server", "redis-server")
    port, key = free_port(), secrets.token_hex()
    with process(
        [valkey, "--bind", "127.0.0.1", "--port", port, "--save", "", "--dir", folder], port
    ):
        with Redis("127.0.0.1", port) as keys:
            keys.set(_digest(key), "key_1")
        with uvicorn("fastapi_limits", REDIS_URL=f"redis://127.0.0.1:{port}") as url:
            yield Target(url, [f"Bearer {key}"])


@contextmanager
def django_keys(folder: Path) -> Iterator[Target]:
    port, database = free_port(), {"DJANGO_DATABASE": str(folder / "django.sqlite3")}
    module = "bench.peers.django_keys"
    key = subprocess.check_output([PYTHON, "-m", module], env=environment(**database), text=True)
    # Threads, because gunicorn's sync worker closes each connection.
    options = ["--bind", f"127.0.0.1:{port}", "--worker-class", "gthread", "--threads", "2"]
    with process([PYTHON, "-m", "gunicorn", *options, f"{module}:application"], port, **database):
        yield Target(f"http://127.0.0.1:{port}/", [f"Api-Key {key.strip()}"])


@contextmanager
def fastify() -> Iterator[Target]:
    folder, port, key = _PEERS / "fastify", free_port(), secrets.token_hex()
    flags = ["--no-package-lock", "--no-audit", "--no-fund", "--ignore-scripts", "--loglevel=error"]
    subprocess.check_output([require_command("npm"), "install", *flags], cwd=folder)
    command = [require_command("node"), folder / "server.mjs", port]
    with process(command, port, KEY_DIGEST=_digest(key), NODE_ENV="production"):
        target = Target(f"http://127.0.0.1:{port}/", [f"Bearer {key}"])
        if "x-ratelimit-remaining" not in _ask(target.url, f"Bearer {key}").headers:
            raise SystemExit("Fastify did not apply its rate limit.")
        yield target


@contextmanager
def nginx_limits(folder: Path) -> Iterator[Target]:
    port, key = free_port(), secrets.token_hex()
    config = (_PEERS / "nginx_limits.conf").read_text()
    with nginx_process(folder, config.replace("@PORT@", str(port)).replace("@KEY@", key), port):
        target = Target(f"http://127.0.0.1:{port}/", [f"Bearer {key}"])
        if [_ask(f"{target.url}tight", f"Bearer {key}").status_code for _ in range(2)] != [
            200,
            429,
        ]:
            raise SystemExit("nginx did not apply its rate limit.")
        yield target
