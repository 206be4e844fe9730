"""The actor's arithmetic and the script in Valkey, each held to the reference."""

import random
import struct
import time
from datetime import UTC, datetime

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nimbus.actors.state.ledger import Ledger
from nimbus.domain.limits.bucket import HIGHEST_LIMIT, SECOND_US, TOKEN
from nimbus.domain.limits.charging import Charge, pay
from nimbus.domain.limits.plans import per_minute, plan_limit
from nimbus.domain.limits.quota import DAY_US, HIGHEST_QUOTA, Quota
from nimbus.domain.limits.usage import SHADOW
from nimbus.storage.cluster.redis_buckets import open_buckets, redis_clients
from tests.limits.reference import Reference
from tests.support.harness import StoppedClock

SIZES = [1, 2, 7, 600, 99_999_989, HIGHEST_LIMIT]
PAUSES_US = [0, 0, 0, 1, 13_337, 500_000, 7_000_001, 61 * SECOND_US, 4000 * SECOND_US, DAY_US]


def at(text):
    return int(datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()) * SECOND_US


def some_limits(chance, windows):
    """Returns limits of new sizes, with these windows."""
    own = per_minute("key_rate_limit", "key", chance.choice(SIZES[2:]))
    limits = [own, per_minute("workspace_rate_limit", "workspace", chance.choice(SIZES[2:]))]
    for name, window in windows.items():
        size, shadow = chance.choice(SIZES), chance.random() < 0.2
        if isinstance(window, str):
            size = chance.choice([size, HIGHEST_QUOTA])
            limits.append(plan_limit(name, "key", size, window, shadow=shadow))
        else:
            burst = chance.choice([0, *SIZES])
            per = chance.choice(["key", "workspace"])  # to one that is alone, these are the same
            limits.append(plan_limit(name, per, size, "", window * SECOND_US, burst, None, shadow))
    return limits


def story(chance, home, steps, keeps_windows=True):
    """Yields the time, a charge, and how many requests come with it."""
    now_us = at(chance.choice(["2028-02-27T23:59:30", "2026-12-30T12:00:00"]))
    choices = {"a": [1, 7, 300], "b": [3600, 86_399, 86_400], "c": ["day"], "d": ["month"]}
    if not keeps_windows:
        choices = {"a": [1, 7, 86_399], "b": [60, 86_400], "c": ["day", "month"]}
    for step in range(steps):
        if step == 0 or chance.random() < 0.15:
            if step == 0 or not keeps_windows:
                windows = {name: chance.choice(each) for name, each in choices.items()}
            limits = some_limits(chance, windows | {"e": chance.choice(["day", "month"])})
        now_us += chance.choice([*PAUSES_US, -SECOND_US, -90 * SECOND_US])
        if not keeps_windows and chance.random() < 0.02:
            now_us += chance.choice([-400, 400]) * DAY_US
        chosen = [each for each in limits if chance.random() < 0.7]
        cost = chance.choice([0, 1, 1, 3, 500, 33_333_333])
        cost = min([cost, *(each.capacity for each in chosen if each.counts_cost)])
        dues = tuple((each, each.subject_for(chance.choice("xxy"))) for each in chosen)
        yield (
            now_us,
            Charge(home, dues, chance.choice([1, 1, 0]), cost, True),
            chance.choice([1, 4]),
        )


def outcome(charge, counter_of, books, now_us):
    status, refusal = pay(charge, None, counter_of, books, now_us)
    named = (
        (refusal.members["limit_name"], refusal.retry_after_seconds) if refusal else (None, None)
    )
    return *named, status and msgspec.structs.astuple(status)


def shadowed(ledger):
    tallies = ledger.tallies().items()
    return sum(tally.requests for (_, name), tally in tallies if name.startswith(SHADOW))


@given(st.integers())
def test_one_node_agrees_with_the_reference(seed):
    ledger, reference = Ledger(lambda: None), Reference()
    for now_us, charge, times in story(random.Random(seed), "ws", 60):
        for _ in range(times):
            assert outcome(charge, ledger.touch, ledger, now_us) == reference.pay(charge, now_us)
    assert shadowed(ledger) == reference.would_refuse


async def outcomes_in_valkey(buckets, books, now_us, charge, times):
    (counters,) = await buckets.charge([(charge, times)], lambda *_: Quota(), now_us)
    by_subject = {due[1]: each for due, each in zip(charge.dues, counters, strict=True)}
    return [outcome(charge, by_subject.get, books, now_us) for _ in range(times)]


async def test_the_script_in_valkey_agrees_with_the_reference(valkey):
    async with open_buckets(valkey.url, StoppedClock(), required=True) as buckets:
        refusals = set()
        for seed in range(40):
            books, reference = Ledger(lambda: None), Reference()
            for now_us, charge, times in story(random.Random(seed), f"ws_{time.time_ns()}", 80):
                expected = [reference.pay(charge, now_us) for _ in range(times)]
                assert await outcomes_in_valkey(buckets, books, now_us, charge, times) == expected
                refusals |= {name for name, _, _ in expected}
            assert shadowed(books) == reference.would_refuse
    assert refusals >= {None, "a", "b", "c", "d", "key_rate_limit"}


async def test_both_agree_when_windows_change_and_the_clock_leaps(valkey):
    async with open_buckets(valkey.url, StoppedClock(), required=True) as buckets:
        for seed in range(40):
            ledger, books, home = Ledger(lambda: None), Ledger(lambda: None), f"ws_{time.time_ns()}"
            for now_us, charge, times in story(random.Random(seed), home, 80, keeps_windows=False):
                expected = [outcome(charge, ledger.touch, ledger, now_us) for _ in range(times)]
                assert await outcomes_in_valkey(buckets, books, now_us, charge, times) == expected


def contest_story(chance, home, steps, credentials):
    """Yields the time and a charge, as credentials compete for up to three buckets."""
    now_us, scale = at("2027-01-01T00:00:00"), chance.choice([1, 1, 1, 999_983])
    for step in range(steps):
        if step == 0 or chance.random() < 0.004:
            limits = [per_minute("workspace_rate_limit", "workspace", chance.choice([7, 60]))]
            for name in "ab":
                size, burst = chance.choice([3, 10, 97]), chance.choice([0, 0, 3, 20])
                window_us = chance.choice([1, 7, 3600]) * SECOND_US
                limits += [
                    plan_limit(name, "workspace", size * scale, "", window_us, burst * scale)
                ]
        now_us += chance.choice([0, 0, 1, 13_337, 13_337, 250_000])
        if chance.random() < 0.03:
            now_us += chance.choice([-2, 3, 4, 4, 30, 130]) * SECOND_US
        dues = tuple((each, each.name) for each in limits if chance.random() < 0.6)
        fee, cost = chance.choice([1, 1, 1, 0]), chance.choice([0, 1, 1, 1, 3]) * scale
        sharer = f"key_{min(chance.randrange(credentials) for _ in 'ab')}"
        yield now_us, Charge(home, dues, fee, cost, True, sharer_id=sharer)


async def test_both_agree_on_each_share_and_wait_while_credentials_compete(valkey):
    async with open_buckets(valkey.url, StoppedClock(), required=True) as buckets:
        unlike_first_come = 0
        for seed in range(16):
            ledger, books, home = Ledger(lambda: None), Ledger(lambda: None), f"ws_{time.time_ns()}"
            chance, first_come = random.Random(seed), Reference()
            story = list(contest_story(chance, home, 600, chance.choice([2, 5, 60])))
            for now_us, charge in story:
                expected = outcome(charge, ledger.touch, ledger, now_us)
                assert await outcomes_in_valkey(buckets, books, now_us, charge, 1) == [expected]
                unlike_first_come += expected != first_come.pay(charge, now_us)
    assert unlike_first_come > 1000


async def test_the_script_reads_a_bucket_that_0_1_0_left(valkey):
    home, now_us = f"ws_{time.time_ns()}", at("2027-01-01T00:00:00")
    async with redis_clients(valkey.url)() as client:
        await client.set(f"nimbus:{home}:key_1", struct.pack("<ddd", 600, 450 * TOKEN, now_us))
    charge = Charge(home, ((per_minute("key_rate_limit", "key", 600), "key_1"),), 1, 0)
    async with open_buckets(valkey.url, StoppedClock(), required=True) as buckets:
        ((meter,),) = await buckets.charge([(charge, 1)], None, now_us + SECOND_US)
    assert meter.remaining() == 160


def spend(quota, window, when, cost=1):
    limit = plan_limit("q", "workspace", 10, window)
    quota.advance(limit.limit, at(when), limit.window_us)
    if not (wait := quota.wait_seconds(cost)):
        quota.use(cost, 0)
    return wait


@pytest.mark.parametrize(
    ("window", "last_second", "next_period"),
    [
        ("month", "2027-02-28T23:59:59", "2027-03-01T00:00:00"),
        ("month", "2028-02-29T23:59:59", "2028-03-01T00:00:00"),
        ("month", "2100-02-28T23:59:59", "2100-03-01T00:00:00"),
        ("month", "2026-12-31T23:59:59", "2027-01-01T00:00:00"),
        ("day", "2028-02-28T23:59:59", "2028-02-29T00:00:00"),
    ],
)
def test_a_quota_starts_afresh_at_midnight_utc_and_only_once(window, last_second, next_period):
    quota = Quota()
    assert spend(quota, window, last_second, 10) == 0
    assert spend(quota, window, last_second) == 1
    assert spend(quota, window, next_period, 10) == 0
    assert spend(quota, window, last_second) > 86_400  # the clock is set back
    assert spend(quota, window, next_period) >= 86_400


def test_a_month_s_quota_lasts_through_the_leap_day():
    quota = Quota()
    spend(quota, "month", "2028-02-01T00:00:00", 10)
    assert spend(quota, "month", "2028-02-29T00:00:00") == 86_400


def test_a_clock_that_was_years_ahead_does_not_hold_a_quota_for_years():
    quota = Quota()
    spend(quota, "day", "2099-01-01T00:00:00", 10)
    assert spend(quota, "day", "2027-01-01T23:00:00") == 3600
    assert spend(quota, "day", "2027-01-02T00:00:00") == 0


def test_a_quota_has_the_true_count_when_it_changes_between_day_and_month():
    quota = Quota()
    assert spend(quota, "month", "2027-01-05T12:00:00", 7) == 0
    assert spend(quota, "month", "2027-01-06T12:00:00", 1) == 0
    assert spend(quota, "day", "2027-01-06T12:00:00", 9) == 0
    assert spend(quota, "day", "2027-01-06T12:00:00") == 12 * 3600
    assert spend(quota, "day", "2027-01-07T12:00:00") == 0
    assert spend(quota, "month", "2027-01-31T12:00:00") == 12 * 3600
    assert quota.spent_in_period == 18
