"""A quota is exact, and what was spent of it outlives whatever happens to the server."""

import time
from collections import Counter
from dataclasses import replace

import pytest
import trio

from nimbus.actors import registry
from nimbus.actors.cluster import known_quotas
from nimbus.actors.messages.sessions import ForgetExpired
from nimbus.actors.state.message_types import Query
from nimbus.domain.access.callers import Author
from nimbus.domain.errors import Problem
from nimbus.domain.limits.quota import day_of
from nimbus.storage.cluster.redis_buckets import redis_clients
from nimbus.storage.tables.checkpoints import append_to_journal
from tests.limits.quotas import MONTHLY, OF_KEY, moment, save_all, spend, tallied, write_plans
from tests.support.cluster import Cluster, open_cluster
from tests.support.commands import operate
from tests.support.faults import until_ready_is
from tests.support.harness import eventually, expect, open_harness, settings_for, together
from tests.support.process import serving

EVERYWHERE = pytest.mark.deployments("sqlite-fast", "postgres-public", "cluster")


class _Crash(Query[None]):
    def answer(self, state, now):
        raise RuntimeError("a planted crash")


async def crash_actor(nimbus, workspace_id):
    with pytest.raises(Problem):
        await nimbus.service.workspaces.ask(workspace_id, _Crash())


async def total(nimbus, workspace_id, *outcome):
    return (await tallied(nimbus, workspace_id, *outcome)).total()


@EVERYWHERE
async def test_64_connections_and_10_keys_get_exactly_the_quota(nimbus, tmp_path, monkeypatch):
    monkeypatch.setattr(Cluster, "size", 3)
    await nimbus.restart(routes=write_plans(tmp_path, monthly=150))
    admin = await nimbus.admin()
    keys, statuses = [await admin.new_key() for _ in range(10)], Counter()

    async def race(key):
        statuses.update([(await key.verify()).status_code for _ in range(3)])

    await together(*(race(keys[number % 10]) for number in range(64)))
    assert statuses == {200: 150, 429: 42}
    assert await total(nimbus, admin.home) == 150
    assert await total(nimbus, admin.home, "quota_exceeded") == 42


@EVERYWHERE
@pytest.mark.logs_errors
async def test_spending_outlives_rotations_a_crash_plans_and_the_workspace(nimbus, tmp_path):
    await nimbus.restart(routes=write_plans(tmp_path))
    admin = await nimbus.admin()
    key = await admin.new_key()
    await spend(key, 3)
    path = key.path
    for spent in (4, 5):
        new = expect(await admin.post(f"{path}rotate/", {"grace_seconds": 0}), 201)
        expect(await key.verify(), 401)
        key, path = nimbus.client(new["key"]), f"api-keys/{new['id']}/"
        assert await spend(key) == OF_KEY - spent
    await crash_actor(nimbus, admin.home)
    assert await spend(key) == OF_KEY - 6
    await nimbus.restart(routes=write_plans(tmp_path, "open"))
    await spend(key)
    await nimbus.restart(routes=write_plans(tmp_path, of_key=20))
    assert await spend(key) == 20 - 7
    await nimbus.execute("UPDATE workspaces SET plan = 'small'")
    await nimbus.restart(routes=write_plans(tmp_path, "large", monthly=10))
    assert await spend(key) == 10 - 8
    expect(await nimbus.operator.delete(f"operator/workspaces/{admin.home}/"), 204)
    await nimbus.restart()
    assert await total(nimbus, admin.home) == 9


async def test_spending_outlives_an_idle_actor(nimbus, tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "SWEEP_SECONDS", 0.05)
    await nimbus.restart(routes=write_plans(tmp_path))
    admin, workspaces = await nimbus.admin(), nimbus.service.workspaces
    await spend(key := await admin.new_key(), 3)
    workspaces.checkpointer.save_soon()

    async def has_left():
        return not workspaces.is_live(admin.home)

    await eventually(has_left)
    assert await spend(key) == OF_KEY - 4
    assert await total(nimbus, admin.home) == 4


@pytest.mark.logs_errors
@pytest.mark.deployments("sqlite-fast")
async def test_a_crash_does_not_refill_a_bucket_that_was_once_forgotten(nimbus, tmp_path):
    await nimbus.restart(routes=write_plans(tmp_path, of_key=5, key_window="1m"))
    admin = await nimbus.admin()
    await spend(key := await admin.new_key(), 5)
    await nimbus.restart()
    nimbus.clock.advance(61)
    await nimbus.service.workspaces.ask(admin.home, ForgetExpired(by=Author(None)))
    assert await spend(key, 3) == 2
    await crash_actor(nimbus, admin.home)
    assert await spend(key) == 1


@pytest.mark.logs_errors
@pytest.mark.deployments("sqlite-fast")
async def test_a_crash_does_not_bring_back_the_count_of_a_wrong_clock(nimbus, tmp_path):
    await nimbus.restart(routes=write_plans(tmp_path))
    admin, right = await nimbus.admin(), nimbus.clock.now
    key = await admin.new_key()
    nimbus.clock.now = moment("2040-01-01")
    await spend(key)
    nimbus.clock.now = right
    await nimbus.restart()
    left = await spend(key, 5)
    await crash_actor(nimbus, admin.home)
    assert await spend(key) == left - 1


async def test_a_journal_that_is_older_than_the_rows_lowers_nothing(nimbus, tmp_path):
    """A crash between saving the rows and clearing the journal leaves one."""
    await nimbus.restart(routes=write_plans(tmp_path, monthly=10))
    admin, today = await nimbus.admin(), day_of(nimbus.clock())
    await spend(key := await admin.new_key(), 5)
    await nimbus.restart()
    older = [
        (admin.home, f"usage/{today}/allowed", (2, 2)),
        (admin.home, f"{admin.home}/quota/monthly", (2, today, 0)),
    ]
    await nimbus.service.database.commit([append_to_journal(0, older)])
    await nimbus.restart()
    assert (await spend(key), await total(nimbus, admin.home)) == (4, 6)


async def test_spending_outlives_kill_9_and_a_backup_beside_the_server(tmp_path, database_url):
    routes = write_plans(tmp_path, key_window="month")
    settings = settings_for(tmp_path / "nimbus-data", database_url, routes=routes)
    async with serving(tmp_path, "--routes", routes, NIMBUS_DATABASE_URL=database_url) as served:
        admin = await served.admin()
        await spend(key := await admin.new_key(), 7)
        spent_at = time.time()
        await trio.sleep(2)  # all that a crash may forgive
        await operate(settings, "backup", tmp_path / "backup")
        served.process.kill()
    master_key = (settings.data_dir / "master-key").read_text().strip()
    restored = replace(
        settings, data_dir=tmp_path / "new", database_url=None, master_key=master_key
    )
    await operate(restored, "restore", tmp_path / "backup")
    for each in (settings, restored):
        async with open_harness(each, now=spent_at) as nimbus:
            assert await spend(nimbus.client(key.token)) == OF_KEY - 8
            assert await total(nimbus, admin.home) == 8


async def test_spending_outlives_switches_between_one_node_and_a_cluster(
    tmp_path, postgres, valkey
):
    alone = settings_for(tmp_path / "data", postgres.new_database(), routes=write_plans(tmp_path))
    async with open_harness(alone) as nimbus:
        admin = await nimbus.admin()
        await spend(key := await admin.new_key(), 2)
        # The second time, Valkey still has its count from the first.
        for spent, redis_url in [(4, valkey.url), (6, None), (8, valkey.url)]:
            await nimbus.restart(redis_url=redis_url)
            assert await spend(key, 2) == OF_KEY - spent
            assert await total(nimbus, admin.home) == spent


@pytest.fixture
async def cluster(tmp_path, postgres, own_valkey):
    routes = write_plans(tmp_path, monthly=OF_KEY, of_key=MONTHLY)
    settings = settings_for(
        tmp_path / "data", postgres.new_database(), redis_url=own_valkey.url, routes=routes
    )
    async with open_cluster(settings) as nimbus:
        yield nimbus


async def tell(valkey, command):
    async with redis_clients(valkey.url)() as client:
        await getattr(client, command)()


async def until_all_have_redis(cluster):
    async def have_it():
        stores = [each.service.workspaces.shared_buckets._buckets for each in cluster.servers]
        return all([await _answers(store) for store in stores])

    await eventually(have_it)


async def _answers(store):
    try:
        return await store.charge([], None, 0) == []
    except Problem:
        return False


@pytest.mark.logs_errors
async def test_spending_outlives_flushall_and_a_valkey_with_old_data(
    cluster, own_valkey, monkeypatch
):
    admin = await cluster.admin()
    key = await admin.new_key()
    busy, idle = cluster.on(0, key), cluster.on(1, key)
    await spend(idle)
    await spend(busy, 4)
    await tell(own_valkey, "flushall")
    assert await spend(busy) == OF_KEY - 6

    monkeypatch.setattr(known_quotas, "FRESH_SECONDS", 0)  # as if the other had been idle for long
    await save_all(cluster)
    await tell(own_valkey, "flushall")
    assert await spend(idle) == OF_KEY - 7

    await tell(own_valkey, "save")
    await spend(busy, 10)
    await save_all(cluster)
    own_valkey.stop()
    own_valkey.start()
    await until_all_have_redis(cluster)
    assert await spend(idle) == OF_KEY - 18
    assert await total(cluster, admin.home) == 18


async def test_a_node_that_stays_busy_after_flushall_learns_what_another_has_stored(
    cluster, own_valkey, monkeypatch
):
    monkeypatch.setattr(known_quotas, "FRESH_SECONDS", 0.3)
    key = await (await cluster.admin()).new_key()
    first, second = cluster.on(0, key), cluster.on(1, key)
    await spend(first, 30)
    await tell(own_valkey, "flushall")
    await spend(second)
    await save_all(cluster)
    for _ in range(8):
        await trio.sleep(0.05)
        left = await spend(second)
    assert left < OF_KEY - 30


@pytest.mark.logs_errors
async def test_nodes_without_redis_go_on_from_what_was_spent(cluster, own_valkey):
    await cluster.restart(per_node_limits_without_redis=True)
    admin = await cluster.admin()
    key = cluster.on(0, await admin.new_key())
    await spend(key, OF_KEY - 3)
    own_valkey.stop()
    assert await spend(key, 3) == 0
    expect(await key.verify(), 429, "quota_exceeded")
    await until_ready_is(cluster, 200)
    await save_all(cluster)
    own_valkey.start()
    await until_all_have_redis(cluster)
    expect(await cluster.on(1, key).verify(), 429, "quota_exceeded")
    assert await total(cluster, admin.home) == OF_KEY
