import os
import re
import signal
import tempfile

import pytest
import trio
from prometheus_client.parser import text_string_to_metric_families

from nimbus.actors.messages.verdicts import JudgeKey
from nimbus.flows.metrics import readings
from nimbus.flows.metrics.worker_exchange import WorkerExchange
from tests.support.faults import WriteFaults
from tests.support.harness import (
    GATEWAY_TOKEN,
    OPERATOR_TOKEN,
    eventually,
    expect,
    open_harness,
    settings_for,
)
from tests.support.process import serving
from tests.support.receivers import answer, open_receiver, settle
from tests.support.valkey import Valkey

METRICS, TOKEN = "operator/metrics/", "a-metrics-token-for-tests-only-0123456789"


async def scrape(nimbus, **options):
    """By name and the values of the labels, such as "verdicts_total allowed 1"."""
    response = await nimbus.operator.get(METRICS, **options)
    assert response.status_code == 200, response.text
    return {
        " ".join([sample.name.removeprefix("nimbus_"), *sample.labels.values()]): sample.value
        for family in text_string_to_metric_families(response.text)
        for sample in family.samples
    }


@pytest.mark.settings(metrics_token=TOKEN)
@pytest.mark.deployments("sqlite-fast")
async def test_metrics_take_a_token_that_opens_nothing_else(nimbus, admin):
    expect(await nimbus.anonymous.get(METRICS), 401, "credentials_missing")
    for client in (admin, await admin.new_key(), nimbus.client(GATEWAY_TOKEN)):
        expect(await client.get(METRICS), 401, "token_invalid")
    for token in (TOKEN, OPERATOR_TOKEN):
        assert (await nimbus.client(token).get(METRICS)).status_code == 200
    expect(await nimbus.client(TOKEN).get("operator/users/"), 401)
    expect(await nimbus.client(TOKEN).post("auth/verify/batch/", {"requests": []}), 401)
    await nimbus.restart(metrics_token=None)
    expect(await nimbus.client(TOKEN).get(METRICS), 401)
    expect(await nimbus.anonymous.get(METRICS), 401)


async def test_verdicts_are_counted_by_outcome_and_name_nobody(nimbus, enterprise_admin):
    key = await enterprise_admin.new_key(scopes=["sends:read"], rate_limit=4)
    before = await scrape(nimbus)
    expect(await key.get("contacts/"), 403)
    assert [(await key.verify()).status_code for _ in range(5)] == [200, 200, 200, 429, 429]
    batch = {"requests": [{"token": enterprise_admin.token}, {"token": "forged"}]}
    expect(await nimbus.client(GATEWAY_TOKEN).post("auth/verify/batch/", batch), 200)
    after = await scrape(nimbus)
    grown = {name: value - before.get(name, 0) for name, value in after.items()}
    assert {name: count for name, count in grown.items() if "verdicts_total" in name} == {
        "verdicts_total allowed 1": 4,
        "verdicts_total insufficient_scope 1": 1,
        "verdicts_total rate_limited 1": 2,
        "verdicts_total token_invalid 1": 1,
    }
    assert grown["verdict_seconds_count 1"] == grown["verdict_seconds_bucket +Inf 1"] == 6
    assert grown["batch_seconds_count 1"] == 1
    assert min(after["verdict_seconds_sum 1"], after["commit_seconds_sum 1"]) > 0
    assert not re.search(r"(ws|usr|key|ses)_\w{20}", " ".join(after))


@pytest.mark.logs_errors
@pytest.mark.deployments("sqlite-fast")
async def test_mailboxes_failed_commits_and_crashes_show(nimbus, admin, monkeypatch):
    key, faults = await admin.new_key(), WriteFaults(nimbus.service)

    async def three_wait():
        found = await scrape(nimbus)
        return found["mailbox_depth_max 1"] == found["mailbox_calls 1"] == 3

    faults.hold()
    async with trio.open_nursery() as nursery:
        for _ in range(3):
            nursery.start_soon(admin.new_key)
        await eventually(three_wait)
        faults.release()
    faults.fail_next = "before"
    expect(await admin.delete(key.path), 503)
    monkeypatch.setattr(JudgeKey, "answer", lambda *_: 1 / 0)
    expect(await key.verify(), 503)
    found = await scrape(nimbus)
    names = ("failed_commits_total", "actor_restarts_total", "actors", "mailbox_calls")
    assert [found[f"{name} 1"] for name in names] == [1, 1, 1, 0]
    with monkeypatch.context() as outage:
        outage.setattr(nimbus.service.database, "connected", False)
        outage.setattr(nimbus.service.database, "_reconnect", trio.sleep_forever)
        found = await scrape(nimbus)
    assert found["database_up 1"] == found["ready 1"] == 0
    assert "backlog mail" not in found


@pytest.mark.logs_errors
async def test_an_outage_of_redis_shows(tmp_path, postgres):
    redis = Valkey(tmp_path)
    settings = settings_for(tmp_path / "data", postgres.new_database(), redis_url=redis.url)

    async def is_not_ready():
        return not (await scrape(nimbus))["ready 1"]

    redis.start()
    try:
        async with open_harness(settings) as nimbus:
            assert not await is_not_ready()
            redis.stop()
            await eventually(is_not_ready)
            assert (await scrape(nimbus))["database_up 1"] == 1
    finally:
        redis.stop()


@pytest.mark.settings(allow_private_urls=True)
async def test_backlogs_show(nimbus, enterprise_admin):
    async with open_receiver(answer(500)) as receiver:
        await receiver.subscribe(enterprise_admin, ["contact.created"])
        expect(await enterprise_admin.post("contacts/", {"email": "lead@example.com"}), 201)
        await settle(nimbus)
        await nimbus.execute("INSERT INTO mail VALUES ('m', 'a@b.test', '', 1, 3e9, 4e9, 0)")
        found = await scrape(nimbus)
    assert [found[f"backlog {queue}"] for queue in ("deliveries", "mail")] == [1, 1]
    assert [found[f"backlog_due {queue}"] for queue in ("deliveries", "mail")] == [0, 0]


@pytest.mark.deployments("sqlite-fast")
async def test_a_worker_that_is_silent_or_half_read_is_shown_as_down(nimbus, monkeypatch):
    ours = nimbus.service.part(readings.Readings)
    with tempfile.TemporaryFile() as file:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(ours.publish_periodically, WorkerExchange(file.fileno(), 3, 1))
            await scrape(nimbus)
            other = WorkerExchange(file.fileno(), 3, 2)
            other.post(other.read(1))
            assert [(await scrape(nimbus))[f"worker_up {n}"] for n in (1, 2, 3)] == [1, 1, 0]
            with monkeypatch.context() as patch:
                patch.setattr(readings, "_STALE_SECONDS", 0)
                found = await scrape(nimbus)
            assert (found["worker_up 1"], found["worker_up 2"]) == (1, 0)
            assert "actors 2" not in found
            file.truncate(os.fstat(file.fileno()).st_size - 1)
            assert other.read(2) is None
            nursery.cancel_scope.cancel()


async def test_any_worker_answers_for_all(tmp_path, postgres, valkey):
    cluster = ["--database-url", postgres.new_database(), "--redis-url", valkey.url]
    anew = {"headers": {"Connection": "close"}}
    async with serving(tmp_path, *cluster, "--workers", 2) as nimbus:
        for _ in range(30):
            expect(await nimbus.client("forged").verify(**anew), 401)

        async def all_are_counted():
            found = await scrape(nimbus, **anew)
            return sum(found.get(f"verdicts_total token_invalid {n}", 0) for n in (1, 2)) == 30

        await eventually(all_are_counted)
        for _ in range(10):
            found = await scrape(nimbus, **anew)
            assert found["worker_up 1"] == found["worker_up 2"] == 1
            for name in ("loop_hold_max_seconds", "loop_holds_total work", "bytes_in_flight"):
                assert {f"{name} 1", f"{name} 2"} <= found.keys()
        nimbus.process.send_signal(signal.SIGTERM)
        assert await nimbus.process.wait() == 0
