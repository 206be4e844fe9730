"""Credentials compete for a shared bucket on a simulated clock, on one node and in Valkey."""

import heapq
import math
import random
import time
from collections import Counter
from typing import NamedTuple

import pytest
from msgspec.structs import replace

from nimbus.actors.state.ledger import Ledger
from nimbus.domain.limits.bucket import SECOND_US
from nimbus.domain.limits.charging import Charge, pay
from nimbus.domain.limits.plans import per_minute, plan_limit
from nimbus.domain.limits.quota import Quota
from nimbus.domain.limits.sharing import OWN_BANKS
from nimbus.storage.cluster.redis_buckets import open_buckets, redis_clients
from tests.limits.reference import max_min
from tests.support.harness import START, StoppedClock


def bucket(limit, seconds, burst=0, name="shared", shadow=False):
    return plan_limit(name, "workspace", limit, "", seconds * SECOND_US, burst, None, shadow)


CAP = per_minute("workspace_rate_limit", "workspace", 6000)


class Key(NamedTuple):
    """Sends at a `rate`, or else floods: each connection asks again when it has its answer."""

    name: str
    connections: int = 1
    rate: float = math.inf
    cost: int = 1
    start: float = 0
    stop: float = math.inf
    limits: tuple = ()  # in place of the workspace's
    at_once: int = 1


class Workspace:
    def __init__(self, buckets):
        self.id, self._buckets, self.ledger = f"ws_{time.time_ns()}", buckets, Ledger(lambda: None)

    async def ask(self, seconds, name, limits, cost=1, times=1):
        """Returns the refusal of each request, or None."""
        dues = tuple((limit, limit.name) for limit in limits)
        charge = Charge(self.id, dues, 1, cost, sharer_id=name)
        now_us, counter_of = round((START + seconds) * SECOND_US), self.ledger.touch
        if self._buckets:
            (counters,) = await self._buckets.charge([(charge, times)], lambda *_: Quota(), now_us)
            counter_of = {due[1]: each for due, each in zip(dues, counters, strict=True)}.get
        return [pay(charge, None, counter_of, self.ledger, now_us)[1] for _ in range(times)]

    async def drain(self, *limits):
        for limit in limits:
            answers = await self.ask(0, "drain", [limit], times=limit.capacity)
            assert not any(answers)

    async def run(self, limits, keys, seconds, hold=1):
        """Start from dry buckets. Returns the time, key and admission of each request."""
        await self.drain(*limits)
        chance, log = random.Random(1), []
        due = [
            (key.start + chance.random() * min(hold, 1 / key.rate or hold), key)
            for key in keys
            for _ in range(key.connections)
        ]
        heapq.heapify(due)
        while due and due[0][0] < seconds:
            now, key = heapq.heappop(due)
            answers = await self.ask(now, key.name, key.limits or limits, key.cost, key.at_once)
            log += [(now, key, refusal is None) for refusal in answers]
            pause = hold * chance.uniform(0.5, 1) if answers[-1] else 0.001
            if (later := now + (key.at_once / key.rate or pause)) < key.stop:
                heapq.heappush(due, (later, key))
        return log


@pytest.fixture
def one_node():
    return Workspace(None)


@pytest.fixture(params=["one node", "valkey"])
def store_url(request):
    return request.getfixturevalue("valkey").url if request.param == "valkey" else None


@pytest.fixture
async def workspace(store_url):
    if store_url is None:
        yield Workspace(None)
    else:
        async with open_buckets(store_url, StoppedClock(), required=True) as buckets:
            yield Workspace(buckets)


def tokens(log, since=0, until=math.inf):
    spent = Counter()
    for now, key, is_admitted in log:
        spent[key.name] += key.cost * (is_admitted and since <= now < until)
    return spent


def refused(log, name, since):
    return sum(key.name == name and now >= since and not got for now, key, got in log)


def assert_max_min(log, limit, keys, since, until):
    """Each is within 3% or two requests of its share, and the total within 1% of the refill."""
    rate, seconds = limit.limit * SECOND_US / limit.window_us, until - since
    shares = max_min(rate, {key.name: key.rate * key.cost for key in keys})
    got = tokens(log, since, until)
    for key in keys:
        slack = 2 * key.cost * key.at_once
        assert got[key.name] == pytest.approx(shares[key.name] * seconds, rel=0.03, abs=slack), key
    assert got.total() == pytest.approx(rate * seconds, rel=0.01, abs=2)
    assert tokens(log).total() <= rate * until


async def test_a_modest_key_is_served_and_floods_split_the_rest_whatever_their_connections(
    workspace,
):
    keys = [Key("large", 900), Key("small", 250), Key("modest", rate=20, start=0.5)]
    log = await workspace.run([CAP], keys, 7)
    assert refused(log, "modest", since=1.5) == 0
    assert_max_min(log, CAP, keys, 4.5, 7)


FLOODS = [Key("large", 40), Key("small", 8)]
# A bucket, its keys, and the seconds in which a token comes in for each.
SCENES = {
    "just under an equal share": (CAP, [*FLOODS, Key("modest", rate=32)], 1),
    "a flood on one connection": (CAP, [Key("large", 90), Key("one"), Key("modest", rate=1)], 1),
    "a small burst": (bucket(10, 1), [*FLOODS, Key("modest", rate=2)], 1),
    "a tiny burst": (bucket(10, 1, 3), [Key("large", 300), Key("modest", rate=2)], 1),
    "several at once": (CAP, [*FLOODS, Key("modest", rate=20, at_once=20)], 1),
    "seldom": (CAP, [*FLOODS, Key("modest", rate=1 / 30)], 1),
    "costs": (
        bucket(6000, 60),
        [Key("dear", 30, cost=25), Key("cheap", 30), Key("modest", rate=2, cost=10)],
        1,
    ),
    "above an equal share": (
        CAP,
        [*FLOODS, Key("modest", rate=1), Key("eager", rate=30), Key("greedy", rate=60)],
        1,
    ),
    "many modest": (CAP, [*FLOODS, *(Key(f"modest {n}", rate=1) for n in range(50))], 1),
    "slow": (bucket(60, 3600), [*FLOODS, Key("modest", rate=1 / 400)], 180),
}


@pytest.mark.parametrize("scene", SCENES)
async def test_each_key_gets_its_max_min_share(one_node, scene):
    limit, keys, unit = SCENES[scene]
    log = await one_node.run([limit], keys, 100 * unit, hold=unit)
    for key in keys:
        if key.name.startswith("modest"):
            first = next(now for now, each, _ in log if each is key)
            assert refused(log, key.name, since=first + unit) == 0
    assert_max_min(log, limit, keys, 10 * unit, 100 * unit)


async def test_a_bucket_that_holds_one_request_is_shared_in_turn(one_node):
    limit, keys = bucket(10, 10), [Key("large", 90, cost=10), Key("small", 20, cost=10)]
    got = tokens(await one_node.run([limit], keys, 200))
    assert sorted(got.values()) in ([90, 100], [100, 100])


async def test_more_keys_than_the_bucket_has_tokens_waste_none(one_node):
    keys = [Key(f"key {n}", 1 + n % 4) for n in range(200)]
    log = await one_node.run([limit := bucket(100, 10)], keys, 120, hold=4)
    assert tokens(log, 10).total() == pytest.approx(1100, rel=0.01)
    assert max(tokens(log).values()) - min(tokens(log).values()) <= 2
    assert tokens(log).total() <= 12 * limit.limit


async def test_one_that_is_alone_gets_it_all_and_gets_it_back_when_its_rivals_stop(workspace):
    keys = [Key("stays", 60), Key("rival", 60, start=3, stop=6), Key("m", rate=5, start=3, stop=6)]
    log = await workspace.run([CAP], keys, 12)
    assert tokens(log, 0, 3)["stays"] >= 290
    assert tokens(log, 4, 6)["stays"] <= 110
    assert tokens(log, 9, 12)["stays"] >= 290
    assert (await workspace.ask(72, "stays", [CAP], times=6001)).count(None) == 6000


async def test_a_flood_that_pauses_does_not_cost_a_modest_key_its_bank(one_node):
    waves = [Key("flood", 60, start=at, stop=at + 3) for at in (0, 15, 30)]
    log = await one_node.run([CAP], [*waves, Key("modest", rate=10)], 35)
    assert refused(log, "modest", since=1) == 0
    assert refused(log, "flood", since=30) > 0


async def test_each_of_several_buckets_is_shared_and_a_refusal_costs_none_of_them(workspace):
    both = (total := bucket(1800, 60), writes := bucket(10, 1, name="writes"))
    keys = [Key("writer", 60), Key("other writer", 15), Key("reader", 30, limits=(total,))]
    log = await workspace.run(both, [*keys, Key("modest", rate=2)], 20)
    assert refused(log, "modest", since=1.5) == 0
    expected = {"writer": 60, "other writer": 60, "modest": 30, "reader": 300}
    assert tokens(log, 5) == pytest.approx(expected, rel=0.05)
    assert tokens(log).total() - tokens(log)["reader"] <= 20 * writes.limit


async def test_retry_after_is_the_wait_at_the_present_share(workspace):
    await workspace.drain(limit := bucket(6, 60))
    waits = [(await workspace.ask(0, name, [limit]))[0].retry_after_seconds for name in "abcabc"]
    assert waits == [10, 20, 30, 30, 30, 30]
    assert (await workspace.ask(29, "a", [limit]))[0].retry_after_seconds == 1
    for name in "abc":
        first, second = await workspace.ask(30, name, [limit], times=2)
        assert (first, second.retry_after_seconds) == (None, 30)


async def test_what_a_key_took_before_the_bucket_ran_dry_is_not_held_against_it(workspace):
    assert (await workspace.ask(0, "a", [CAP], times=6001)).count(None) == 6000
    await workspace.ask(0, "b", [CAP])
    for name in "ab":
        assert (await workspace.ask(1, name, [CAP], times=60)).count(None) == 50


async def test_a_free_request_a_shadow_limit_and_a_quota_take_no_part(workspace):
    shadow, quota = bucket(1, 60, name="s", shadow=True), plan_limit("q", "workspace", 10, "day")
    assert not any(await workspace.ask(0, "a", [shadow, quota], times=9))
    assert (await workspace.ask(0, "b", [shadow, quota], times=2)).count(None) == 1
    await workspace.drain(limit := bucket(60, 60))
    assert all(await workspace.ask(0, "a", [limit]))
    assert not any(await workspace.ask(0, "b", [limit], cost=0))
    assert not any(await workspace.ask(1, "a", [limit]))


async def test_nothing_is_kept_until_a_shared_bucket_refuses(valkey, one_node):
    own = per_minute("key_rate_limit", "key", 5)
    async with open_buckets(valkey.url, StoppedClock(), required=True) as buckets:
        for each in (in_valkey := Workspace(buckets)), one_node:
            await each.drain(CAP)
            assert (await each.ask(1, "a", [own, CAP], times=6)).count(None) == 5
    async with redis_clients(valkey.url)() as client:
        assert len(await client.keys(f"nimbus:{in_valkey.id}:*")) == 2
    assert one_node.ledger.peek(CAP.name).contest is None


async def test_a_contest_starts_again_if_redis_loses_its_banks(valkey):
    async with open_buckets(valkey.url, StoppedClock(), required=True) as buckets:
        await (workspace := Workspace(buckets)).drain(CAP)
        for name in "ab":
            await workspace.ask(0, name, [CAP])
        async with redis_clients(valkey.url)() as client:
            assert await client.delete([f"nimbus:{workspace.id}:{CAP.name} order"]) == 1
        assert (await workspace.ask(1, "a", [CAP], times=101)).count(None) == 100


async def test_the_banks_are_bounded_and_keys_beyond_them_are_still_served(valkey, one_node):
    names, limit = [f"key_{n}" for n in range(3 * OWN_BANKS)], bucket(60_000, 60)
    charges = [Charge("", ((limit, limit.name),), 1, 1, sharer_id=name) for name in names]
    served = []
    async with open_buckets(valkey.url, StoppedClock(), required=True) as buckets:
        for each in (in_valkey := Workspace(buckets)), one_node:
            await each.ask(0, "drain", [limit], cost=limit.capacity)
        for seconds, first in (0, 0), (5, 2 * OWN_BANKS):
            now_us = round((START + seconds) * SECOND_US)
            for start in range(first, len(names), 512):
                some = [replace(it, workspace_id=in_valkey.id) for it in charges[start:][:512]]
                found = await buckets.charge([(it, 1) for it in some], None, now_us)
                for charge, counters in zip(some, found, strict=True):
                    by_subject = {limit.name: counters[0]}
                    _, refusal = pay(charge, None, by_subject.get, in_valkey.ledger, now_us)
                    (expected,) = await one_node.ask(seconds, charge.sharer_id, [limit])
                    assert (refusal and refusal.detail) == (expected and expected.detail)
                    served.append(refusal is None)
    assert sum(served) > OWN_BANKS / 2
    async with redis_clients(valkey.url)() as client:
        in_redis = await client.hlen(f"nimbus:{in_valkey.id}:{limit.name} banks")
    assert in_redis == len(one_node.ledger.peek(limit.name).contest._banks) <= 2 * OWN_BANKS
