"""HTTP calls to identity providers, and CPU-heavy SSO work, shared fairly between workspaces."""

from collections.abc import Callable, Mapping
from typing import TypeVar
from urllib.parse import urljoin

import trio

from nimbus.domain.errors import Problem
from nimbus.domain.sso.saml_metadata import ProviderMetadata, read_metadata
from nimbus.flows.service.outbound import Outbound, OutboundError, Reply
from nimbus.scheduling.fairness import FairGate

T = TypeVar("T")

_REQUEST_SECONDS = 10
_LARGEST_METADATA = 1 << 20
_LARGEST_JSON = 1 << 18  # less, since it is parsed on the event loop
_MOST_REDIRECTS = 3
_THREADS = 2


class ProviderCalls:
    def __init__(self, outbound: Outbound) -> None:
        self.outbound = outbound
        self._computing = FairGate(_THREADS, waiting_per_lane=64, most_lanes=256)
        self._threads = trio.CapacityLimiter(_THREADS)
        self._calling = FairGate(512, waiting_per_lane=64, most_lanes=4096, slots_per_lane=4)

    async def compute(self, workspace_id: str, work: Callable[[], T]) -> T:
        """Run `work` in a thread. Once it has begun, cancelling waits for it."""
        results: list[T] = []
        refusals: list[Exception] = []

        def run() -> None:
            try:
                results.append(work())
            except (ValueError, Problem) as refusal:
                # Raised through Trio, it would be in a cycle that keeps the parsed document alive.
                refusal.__context__ = None
                refusals.append(refusal.with_traceback(None))

        async with self._computing.turn(workspace_id):
            await trio.to_thread.run_sync(run, limiter=self._threads)
        if refusals:
            raise refusals.pop()
        return results.pop()

    async def call(
        self, workspace_id: str, url: str, headers: Mapping[str, str], form: str | None = None
    ) -> Reply:
        if form is not None:
            headers = {**headers, "Content-Type": "application/x-www-form-urlencoded"}
        with trio.move_on_after(2 * _REQUEST_SECONDS):
            async with self._calling.turn(workspace_id):
                return await self.outbound.request(
                    "GET" if form is None else "POST",
                    url,
                    headers=headers,
                    body=(form or "").encode(),
                    seconds=_REQUEST_SECONDS,
                    most_bytes=_LARGEST_METADATA if "xml" in headers["Accept"] else _LARGEST_JSON,
                )
        raise OutboundError("Too many logins are waiting for the provider.")

    async def download(self, workspace_id: str, url: str, accept: str) -> bytes:
        """GET a public document. Each redirect's URL is checked like the first one."""
        for _ in range(_MOST_REDIRECTS + 1):
            reply = await self.call(workspace_id, url, {"Accept": accept})
            if reply.status == 200:
                return reply.body
            if reply.status not in (301, 302, 303, 307, 308) or "location" not in reply.headers:
                raise OutboundError(f"The provider answered with HTTP {reply.status}.")
            try:
                url = urljoin(url, reply.headers["location"])
            except ValueError:
                break
        raise OutboundError("The provider's redirects lead to no document.")

    async def download_metadata(self, workspace_id: str, url: str) -> ProviderMetadata:
        accept = "application/samlmetadata+xml, application/xml, */*"
        document = await self.download(workspace_id, url, accept)
        return await self.compute(workspace_id, lambda: read_metadata(document))
