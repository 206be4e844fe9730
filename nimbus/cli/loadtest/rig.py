"""The test rig: creates a scenario's workspaces, users and keys, and runs the load generators."""

import os
import secrets
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import msgspec
import trio

from nimbus.cli.loadtest.disturbances import bottleneck_warning, most_stolen, stolen_seconds
from nimbus.cli.loadtest.traffic import Job, Outcome, Stream
from nimbus.cli.operator_client import OperatorClient
from nimbus.domain.errors import SetupError
from nimbus.domain.limits.bucket import HIGHEST_LIMIT
from nimbus.domain.limits.plans import PLAN_SETTINGS
from nimbus.domain.limits.quota import HIGHEST_QUOTA
from nimbus.domain.limits.workspace_limits import MOST_KEYS
from nimbus.flows.service.passwords import generate_password

_FLOOD_NICENESS = 10
_SEEDING_SECONDS = 3600


class Server(NamedTuple):
    """What is known of the server, beyond its URLs and its operator token."""

    gateway_token: str | None = None
    plan: str | None = None  # one that has a quota
    process_id: int | None = None


class Key(NamedTuple):
    id: str
    token: str


class Account(NamedTuple):
    email: str
    password: str


@asynccontextmanager
async def child_process(command: Sequence[str], **options: Any) -> AsyncIterator[trio.Process]:
    """Run a process in its own session, so that Ctrl-C does not reach it, and kill it on exit."""
    process = await trio.lowlevel.open_process(command, start_new_session=True, **options)
    try:
        yield process
    finally:
        process.kill()
        with trio.CancelScope(shield=True):
            await process.wait()
            for pipe in (process.stdin, process.stdout, process.stderr):
                if pipe is not None:
                    await pipe.aclose()


async def _read_all(pipe: trio.abc.ReceiveStream | None) -> bytes:
    assert pipe is not None
    return b"".join([bytes(piece) async for piece in pipe])


async def _generator_failure(process: trio.Process) -> SetupError:
    cause = (await _read_all(process.stderr)).decode(errors="replace").strip()
    return SetupError(f"The load generator stopped: {cause}")


class Rig:
    def __init__(
        self,
        url: str,
        operator: OperatorClient,
        say: Callable[[str], None],
        more_urls: Sequence[str] = (),
        server: Server | None = None,
    ) -> None:
        self.more_urls = more_urls
        self.server = server or Server()
        self.url = url
        self.operator = operator
        self.say = say
        self.warnings: list[str] = []
        self.skipped: list[str] = []  # why each part that could not run here was left out
        self.stolen_share = 0.0  # steal time's share on the worst core, in the worst phase
        self._made: list[str] = []

    async def _make(self, collection: str, body: dict[str, str]) -> dict[str, Any]:
        with trio.CancelScope(shield=True):  # or Ctrl-C could hide it from `clean_up`
            made = await self.operator.call("POST", f"{collection}/", body)
            self._made.append(f"{collection}/{made['id']}/")
        return dict(made)

    async def delete_workspace(self, workspace_id: str) -> None:
        with trio.CancelScope(shield=True):
            await self.operator.call("DELETE", path := f"workspaces/{workspace_id}/")
            self._made.remove(path)

    async def clean_up(self) -> None:
        with trio.CancelScope(shield=True):
            while self._made:
                try:
                    await self.operator.call("DELETE", self._made[-1])
                except SetupError as error:
                    raise SetupError(f"{error} Left behind: {', '.join(self._made)}") from None
                self._made.pop()

    async def workspace(
        self,
        key_limit: int = HIGHEST_LIMIT,
        user_limit: int = HIGHEST_LIMIT,
        plan: str | None = None,
    ) -> str:
        """Create a workspace that has these two limits, and no other that a test could reach."""
        body = {"name": "loadtest", "tier": "enterprise"} | ({"plan": plan} if plan else {})
        made = await self._make("workspaces", body)
        if made.get("plan"):
            await self.lift_plan(made["id"])
        await self.edit_workspace(made["id"], key_rate_limit=key_limit, user_rate_limit=user_limit)
        return str(made["id"])

    async def edit_workspace(self, workspace_id: str, **fields: object) -> None:
        await self.operator.call("PATCH", f"workspaces/{workspace_id}/", fields)

    async def limits(self, workspace_id: str) -> list[dict[str, Any]]:
        return list(
            (await self.operator.call("GET", f"workspaces/{workspace_id}/limits/"))["results"]
        )

    async def lift_plan(self, workspace_id: str, kept: Mapping[str, int] | None = None) -> None:
        """Override each limit of the workspace's plan with its highest value, or that in `kept`."""
        highest = {
            each["name"]: HIGHEST_QUOTA if each["burst"] is None else HIGHEST_LIMIT
            for each in await self.limits(workspace_id)
            if each["name"] != "workspace_rate_limit"
        }
        highest |= dict.fromkeys(PLAN_SETTINGS, HIGHEST_LIMIT) | {"max_keys": MOST_KEYS}
        await self.edit_workspace(workspace_id, limit_overrides={**highest, **(kept or {})})

    async def key(self, workspace_id: str, **terms: object) -> Key:
        body = {"name": "loadtest", "scopes": ["contacts:read", "contacts:write"], **terms}
        key = await self.operator.call("POST", f"workspaces/{workspace_id}/api-keys/", body)
        return Key(key["id"], key["key"])

    async def user(self) -> tuple[str, Account]:
        account = Account(f"loadtest-{secrets.token_hex(8)}@example.invalid", generate_password())
        return (await self._make("users", account._asdict()))["id"], account

    async def join(self, workspace_id: str, user_id: str) -> None:
        path = f"workspaces/{workspace_id}/members/{user_id}/"
        await self.operator.call("PUT", path, {"role": "member"})

    async def member(self, workspace_id: str) -> Account:
        user_id, account = await self.user()
        await self.join(workspace_id, user_id)
        return account

    async def log_in(self, account: Account) -> str:
        tokens = await self.operator.call_as(None, "POST", "auth/login/", account._asdict())
        return str(tokens["access_token"])

    def request(self, method: str, path: str, token: str | None, body: object = None) -> bytes:
        """Return an HTTP/1.1 request. A body of bytes is MessagePack, and any other JSON."""
        lines = [f"{method} /api/v1/{path} HTTP/1.1", f"Host: {urlsplit(self.url).netloc}"]
        kind, content = "json", b"" if body is None else msgspec.json.encode(body)
        if isinstance(body, bytes):
            kind, content = "msgpack", body
        if token is not None:
            lines.append(f"Authorization: Bearer {token}")
        if content:
            lines += [f"Content-Type: application/{kind}", f"Content-Length: {len(content)}"]
        return "\r\n".join([*lines, "", ""]).encode() + content

    def verify(self, token: str) -> bytes:
        return self.request("GET", "auth/verify/?scope=contacts:read", token)

    async def seed(self, requests: list[bytes], total: int, connections: int = 8) -> None:
        """Send the requests in turn, `total` in all, to store what a flood needs."""
        warnings, stolen_share = self.warnings[:], self.stolen_share
        stream = Stream(requests, min(connections, total), total=total)
        _, (outcome,) = await self.generate(_SEEDING_SECONDS, [stream])
        self.warnings, self.stolen_share = warnings, stolen_share  # nothing here was measured
        (samples,) = outcome.samples
        if (stored := sum(sample.is_admitted for sample in samples)) < total:
            status = next((each.status for each in samples if not each.is_admitted), None)
            route = requests[0].partition(b" HTTP/")[0].decode()
            raise SetupError(
                f"Only {stored:,} of {total:,} requests to {route} succeeded while a flood was "
                f"being prepared. The first of the others got {status or 'no answer'}."
            )

    async def generate(
        self,
        seconds: float,
        *groups: list[Stream],
        meanwhile: Callable[[float], Awaitable[None]] | None = None,
    ) -> tuple[float, list[Outcome]]:
        """Run each group in a process of its own, so that a flood does not delay a paced stream.

        Returns the start time, which `meanwhile` is given too, and each group's outcome.
        """
        async with AsyncExitStack() as stack:
            processes = [
                await self._start(stack, Job(self.url, seconds, each, self.more_urls))
                for each in groups
            ]
            start, stolen_before = time.monotonic() + 0.1, stolen_seconds()
            for process in processes:
                assert process.stdin is not None
                await process.stdin.send_all(f"{start}\n".encode())
            if meanwhile is not None:
                await meanwhile(start)
            outputs = [await _read_all(process.stdout) for process in processes]
            stolen = most_stolen(stolen_before, stolen_seconds())
            self.stolen_share = max(self.stolen_share, stolen / (time.monotonic() - start))
            for process in processes:
                if await process.wait():
                    raise await _generator_failure(process)
        outcomes = [msgspec.msgpack.decode(output, type=Outcome) for output in outputs]
        self.warnings += filter(None, map(bottleneck_warning, outcomes))
        return start, outcomes

    async def _start(self, stack: AsyncExitStack, job: Job) -> trio.Process:
        command = [sys.executable, "-m", "nimbus.cli.loadtest.generator"]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        process = await stack.enter_async_context(child_process(command, **pipes))
        assert process.stdin is not None
        assert process.stdout is not None
        await process.stdin.send_all(msgspec.json.encode(job) + b"\n")
        if not await process.stdout.receive_some(1):
            raise await _generator_failure(process)
        if not any(stream.per_second for stream in job.streams):
            with suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, process.pid, _FLOOD_NICENESS)
        return process
