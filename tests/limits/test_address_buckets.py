"""The buckets of client addresses take bounded memory."""

import pytest

from nimbus.actors import registry
from nimbus.storage.cluster.redis_buckets import redis_clients

RULES = """
built_in = true

[[route]]
path = "/status"
public = true
rate_limit = 1
"""


@pytest.fixture
def routes(tmp_path):
    (file := tmp_path / "routes.toml").write_text(RULES)
    return file


async def statuses(nimbus, *addresses):
    asked = {"X-Forwarded-Method": "GET", "X-Forwarded-Uri": "/status"}
    return [(await nimbus.anonymous.verify(ip=ip, headers=asked)).status_code for ip in addresses]


@pytest.mark.deployments("sqlite-fast", "cluster")
async def test_an_ipv6_64_is_one_address(nimbus, routes):
    await nimbus.restart(routes=routes)
    same, next_network = "2001:db8:0:1:ffff:ffff:ffff:ffff", "2001:db8:0:2::1"
    assert await statuses(nimbus, "2001:db8:0:1::1", same, next_network) == [200, 429, 200]
    assert await statuses(nimbus, "192.0.2.1", "::ffff:192.0.2.1", "192.0.2.2") == [200, 429, 200]


@pytest.mark.deployments("sqlite-fast")
async def test_one_node_forgets_the_address_that_was_quiet_for_longest(nimbus, routes, monkeypatch):
    monkeypatch.setattr(registry, "MOST_ADDRESS_BUCKETS", 3)
    await nimbus.restart(routes=routes)
    quiet, busy, *others = (f"192.0.2.{number}" for number in range(1, 5))
    assert await statuses(nimbus, quiet, busy, *others) == [200] * 4
    assert await statuses(nimbus, busy, quiet, busy) == [429, 200, 429]


@pytest.mark.deployments("cluster")
async def test_valkey_keeps_an_address_only_for_minutes(nimbus, routes, valkey):
    await nimbus.restart(routes=routes)
    async with redis_clients(valkey.url)() as client:
        before = await client.keys("*")
        await statuses(nimbus, "198.51.100.1", "198.51.100.2")
        lifetimes = [await client.ttl(key) for key in await client.keys("*") - before]
    assert len(lifetimes) == 2
    assert all(60 <= seconds <= 300 for seconds in lifetimes)
