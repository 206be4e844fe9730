"""Keys and users compete for a workspace's bucket through the API, on one node and on two."""

from collections import Counter

import pytest

from nimbus.storage.cluster.redis_buckets import RedisBuckets
from tests.support.harness import GATEWAY_TOKEN, expect, together

pytestmark = pytest.mark.deployments("sqlite-fast", "cluster")

PLAN = """
built_in = true
default_plan = "team"

[plans.team]
limits = [
  { name = "bulk", per = "workspace", category = "export", limit = 60, window = "1h", burst = 40 },
]
"""


async def admitted(client, requests):
    answers = await together(*(client.verify() for _ in range(requests)))
    assert {each.status_code for each in answers} <= {200, 429}
    return sum(each.is_success for each in answers)


async def in_a_batch(nimbus, clients, **fields):
    items = [{"token": client.token, **fields} for client in clients]
    answer = await nimbus.client(GATEWAY_TOKEN).post("auth/verify/batch/", {"requests": items})
    results = zip(clients, expect(answer, 200)["results"], strict=True)
    return Counter(client.token for client, result in results if result["status"] == 200)


async def test_a_modest_key_is_served_and_two_floods_split_the_rest(nimbus):
    admin = await nimbus.admin("enterprise", workspace_rate_limit=540)
    large, small, modest = [await admin.new_key() for _ in range(3)]
    assert (await in_a_batch(nimbus, [large] * 550)).total() == 540
    assert [await admitted(key, 1) for key in (small, modest)] == [0, 0]
    seconds = []
    for _ in range(6):
        nimbus.clock.advance(1)
        seconds.append([await admitted(*each) for each in ((large, 18), (small, 6), (modest, 1))])
    assert seconds[0] == [3, 3, 1]
    assert [sum(each) for each in zip(*seconds[2:], strict=True)] == [16, 16, 4]
    assert sum(map(sum, seconds)) <= 6 * 9


async def test_further_sessions_and_a_rotation_gain_no_further_share(nimbus):
    admin = await nimbus.admin("enterprise", workspace_rate_limit=6)
    sessions = [user := await nimbus.member(admin.home), await nimbus.log_in(user.email)]
    plain, old = await admin.new_key(), await admin.new_key()
    rotated = await admin.post(f"{old.path}rotate/", {"grace_seconds": 3600})
    keys = [old, nimbus.client(expect(rotated, 201)["key"])]
    assert await admitted(plain, 7) == 6
    refusals = [await client.verify() for client in (*sessions, *keys, plain)]
    assert [each.headers["retry-after"] for each in refusals] == ["20", "20", "30", "30", "30"]
    nimbus.clock.advance(30)
    answers = [await client.verify() for client in (*sessions, *keys, plain)]
    assert [each.status_code for each in answers] == [200, 429, 200, 429, 200]
    # The bucket still had tokens when it refused, but none of them was this user's.
    assert [each.headers["x-ratelimit-remaining"] for each in answers] == ["0"] * 5


async def test_a_plan_s_bucket_is_shared_by_cost_and_only_in_its_category(nimbus, tmp_path):
    (routes := tmp_path / "plans.toml").write_text(PLAN)
    await nimbus.restart(routes=routes)
    admin = await nimbus.admin()
    dear, cheap = await admin.new_key(), await admin.new_key()

    async def export(key, cost):
        return (await in_a_batch(nimbus, [key] * 50, category="export", cost=cost)).total()

    assert [await export(dear, 5), await export(cheap, 1)] == [8, 0]
    got = Counter()
    for _ in range(10):
        nimbus.clock.advance(120)
        got.update(cheap=await export(cheap, 1), dear=await export(dear, 5))
    assert got == {"cheap": 10, "dear": 2}
    assert await admitted(dear, 3) == 3


@pytest.mark.deployments("cluster")
async def test_a_batch_of_competing_keys_goes_to_redis_in_slices_and_in_order(nimbus, monkeypatch):
    admin = await nimbus.admin("enterprise", workspace_rate_limit=101)
    keys, sizes, charge = [await admin.new_key() for _ in "ab"], [], RedisBuckets.charge

    async def counting(self, bills, *rest):
        sizes.append(len(bills))
        return await charge(self, bills, *rest)

    monkeypatch.setattr(RedisBuckets, "charge", counting)
    assert await in_a_batch(nimbus, keys * 100) == {keys[0].token: 51, keys[1].token: 50}
    assert (sum(sizes), max(sizes)) == (200, 32)
