"""The buckets and quotas of a cluster, in Redis or Valkey: one script call for a whole batch."""

import logging
import ssl
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from functools import partial
from typing import Any, Protocol
from urllib.parse import parse_qs, urlsplit

import trio

from nimbus.domain.errors import Problem, SetupError, first_cause
from nimbus.domain.limits.charging import Charge
from nimbus.domain.limits.plans import Counter, per_minute
from nimbus.domain.limits.quota import Quota
from nimbus.domain.times import Clock
from nimbus.logs import fields
from nimbus.storage.cluster.redis_script import (
    SCRIPT,
    Bill,
    KnownQuota,
    decode_counters,
    encode_bills,
)

log = logging.getLogger(__name__)

_CALL_SECONDS = 2
_RECONNECT_SECONDS = 0.25
_PROBE = [(Charge("", ((per_minute("probe", "key", 1), "probe"),), 0, 0), 0)]
"""The health check runs the real script, since a replica or a full server answers a ping too."""


class BucketStore(Protocol):
    async def charge(
        self, bills: Sequence[Bill], known: KnownQuota, now_us: int
    ) -> list[list[Counter]]:
        """Pay each bill in order, as many times as it says or as its limits allow.

        Returns the counters of each bill as they were before it, and as of `now_us`. That is the
        node's time, which decides the day of a quota.
        """


def limits_unavailable() -> Problem:
    return Problem(
        503, "storage_unavailable", "The store of rate limits is unavailable. Retry shortly.", 1
    )


class _RedisCluster(SetupError):
    def __init__(self) -> None:
        super().__init__(
            "redis_url leads to a node of Redis Cluster. Nimbus charges the buckets of all "
            "workspaces in one script, so it needs a single primary with cluster-enabled no."
        )


def _describe(error: BaseException) -> str:
    """Describe a failure without the client library's message, which can quote the URL."""
    cause = first_cause(error)
    if isinstance(cause, _RedisCluster):
        return str(cause)
    if type(cause).__name__ == "ReadOnlyError":
        return "it is a replica, and Nimbus needs the primary"
    beneath: BaseException | None = cause
    while beneath is not None:
        if isinstance(beneath, ssl.SSLCertVerificationError):
            return f"its certificate is refused ({beneath.verify_message})"
        beneath = beneath.__cause__
    from_server = any(kind.__name__ == "ResponseError" for kind in type(cause).__mro__)
    return f"{type(cause).__name__}: {cause}"[:200] if from_server else type(cause).__name__


def _checking_the_name(url: str) -> str:
    """Add the check of the host name, since by default coredis accepts any trusted certificate."""
    parts = urlsplit(url)
    if parts.scheme != "rediss" or parse_qs(parts.query).get("ssl_cert_reqs") == ["none"]:
        return url
    return parts._replace(query=f"{parts.query}&ssl_check_hostname=true").geturl()


def redis_clients(url: str) -> Callable[[], Any]:
    """Return a factory of clients, each of which is an async context manager."""
    try:
        from coredis import Redis
        from coredis.retry import NoRetryPolicy
    except ImportError:
        raise SetupError(
            'redis_url takes the extra "cluster". In the clone, run: pip install ".[cluster]"'
        ) from None
    return partial(
        Redis.from_url,
        _checking_the_name(url),
        decode_components=True,
        retry_policy=NoRetryPolicy(),  # a retry could charge twice
    )


async def _refuse_cluster(client: Any) -> None:
    """Raise if the server is a node of Redis Cluster. No access rule can forbid HELLO."""
    with trio.fail_after(_CALL_SECONDS):
        greeting = await client.hello(3)
    if greeting.get(b"mode", greeting.get("mode")) in (b"cluster", "cluster"):
        raise _RedisCluster


class RedisBuckets:
    def __init__(self, url: str, clock: Clock) -> None:
        self._tried = trio.Event()
        self._connect = redis_clients(url)
        # Redis's own clock is the same for every node, so the wall's is not passed on.
        self._has_own_time = clock is not time.time
        self._client: Any = None
        self._failed = trio.Event()
        self._cause = ""
        self.is_cluster = False

    async def _call(
        self, client: Any, bills: Sequence[Bill], known: KnownQuota, now_us: int
    ) -> list[list[Counter]]:
        arguments = [now_us if self._has_own_time else "", *encode_bills(bills, known, now_us)]
        with trio.fail_after(_CALL_SECONDS):
            packed = await client.eval(SCRIPT, args=arguments)
        return decode_counters(bills, packed, now_us)

    async def _probe(self, client: Any) -> None:
        await self._call(client, _PROBE, lambda *_: Quota(), 0)

    async def charge(
        self, bills: Sequence[Bill], known: KnownQuota, now_us: int
    ) -> list[list[Counter]]:
        if (client := self._client) is None:
            raise limits_unavailable()
        try:
            if bills:
                return await self._call(client, bills, known, now_us)
            await self._probe(client)
        except Exception as error:
            if client is self._client:
                self._client, self._cause = None, _describe(error)
                self._failed.set()
                log.error("lost Redis", extra=fields(cause=self._cause))
            raise limits_unavailable() from None
        return []

    async def _hold_connection(self) -> None:
        """Connect, and return when the connection fails."""
        self._failed = trio.Event()
        try:
            async with self._connect() as client:
                await _refuse_cluster(client)
                await self._probe(client)
                self._client = client
                if self._tried.is_set():
                    log.warning("Redis is back")
                self._tried.set()
                await self._failed.wait()
        except Exception as error:  # or that of a background task of the client
            self.is_cluster = isinstance(first_cause(error), _RedisCluster)
            cause = _describe(error)
            if self._tried.is_set() and cause != self._cause:
                log.warning("Redis is not back yet", extra=fields(cause=cause))
            self._cause = cause
        finally:
            self._client = None
            self._tried.set()

    async def run(self) -> None:
        while True:
            await self._hold_connection()
            await trio.sleep(_RECONNECT_SECONDS)

    async def first_failure(self) -> str | None:
        await self._tried.wait()
        return self._cause if self._client is None else None


@asynccontextmanager
async def open_buckets(url: str, clock: Clock, *, required: bool) -> AsyncIterator[BucketStore]:
    buckets = RedisBuckets(url, clock)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(buckets.run)
        try:
            if cause := await buckets.first_failure():
                if buckets.is_cluster:  # no outage, so waiting would not help
                    raise _RedisCluster
                if required:
                    raise SetupError(f"Cannot use the server of redis_url: {cause}.")
                log.error("cannot use Redis yet", extra=fields(cause=cause))
            yield buckets
        finally:
            nursery.cancel_scope.cancel()
