"""Quotas and tallies through a running server, as its clock passes midnight or is set wrongly."""

import pytest

from nimbus.domain.limits import usage
from nimbus.storage.tables.pruning import clear_old_usage
from tests.limits.quotas import moment, spend, tallied, write_plans
from tests.support.harness import eventually, expect

pytestmark = pytest.mark.deployments("sqlite-fast", "cluster")


async def key_on_plan(nimbus, tmp_path, when, **plan):
    nimbus.clock.now = moment(when)
    await nimbus.restart(routes=write_plans(tmp_path, **plan))
    admin = await nimbus.admin()
    return admin.home, await admin.new_key()


async def refused(key):
    answer = await key.verify()
    return expect(answer, 429, "quota_exceeded")["limit_name"], int(answer.headers["retry-after"])


async def test_quotas_and_tallies_turn_at_midnight_through_a_leap_day(nimbus, tmp_path):
    home, key = await key_on_plan(nimbus, tmp_path, "2028-02-28T23:59:59", monthly=5, of_key=3)
    assert await spend(key, 3) == 0
    assert await refused(key) == ("of_key", 1)
    nimbus.clock.advance(1)
    assert await spend(key, 2) == 0
    assert await refused(key) == ("monthly", 86_400)
    nimbus.clock.advance(86_399)
    assert await refused(key) == ("monthly", 1)
    nimbus.clock.advance(1)
    assert await spend(key) == 2
    assert await tallied(nimbus, home) == {"2028-02-28": 3, "2028-02-29": 2, "2028-03-01": 1}
    assert await tallied(nimbus, home, "quota_exceeded") == {"2028-02-28": 1, "2028-02-29": 2}


async def test_a_clock_set_back_over_new_year_frees_nothing(nimbus, tmp_path):
    home, key = await key_on_plan(nimbus, tmp_path, "2027-12-31T23:59:00", monthly=5)
    await spend(key, 4)
    nimbus.clock.advance(120)
    assert await spend(key, 2) == 3
    nimbus.clock.advance(-120)
    assert await spend(key) == 2
    await nimbus.restart()
    assert await spend(key) == 1
    nimbus.clock.advance(120)
    assert await spend(key) == 0
    assert await tallied(nimbus, home) == {"2027-12-31": 6, "2028-01-01": 3}


async def test_a_workspace_that_loaded_years_ahead_adds_to_the_right_day(nimbus, tmp_path):
    wrong = "2031-01-01"
    home, key = await key_on_plan(nimbus, tmp_path, "2027-03-10T12:00:00")
    await spend(key, 5)
    await nimbus.stop()
    nimbus.clock.now = moment(wrong)
    await nimbus.start()
    await spend(key)
    await clear_old_usage(nimbus.service.database, nimbus.clock())
    nimbus.clock.now = moment("2027-03-10T12:01:00")
    await spend(key, 2)

    async def is_added():
        return await tallied(nimbus, home) == {"2027-03-10": 7, wrong: 1}

    await eventually(is_added)
    await spend(key)
    nimbus.clock.now = moment("2027-02-01")
    await spend(key)
    await nimbus.restart()
    assert await tallied(nimbus, home) == {"2027-02-01": 1, "2027-03-10": 8, wrong: 1}


async def test_old_tallies_and_quotas_are_pruned(nimbus, tmp_path, monkeypatch):
    monkeypatch.setattr(usage, "KEPT_DAYS", 2)
    home, key = await key_on_plan(nimbus, tmp_path, "2027-01-01")
    await spend(await (await nimbus.admin()).new_key())
    for _ in range(36):
        nimbus.clock.advance(86_400)
        await spend(key)
    await nimbus.restart()
    await clear_old_usage(nimbus.service.database, nimbus.clock())
    assert sorted(await tallied(nimbus, home)) == ["2027-02-04", "2027-02-05", "2027-02-06"]
    assert await nimbus.rows("SELECT workspace_id FROM quotas") == [(home,)] * 2
