"""`workspace.quota_warning` and `workspace.quota_reached`."""

import pytest

from nimbus.domain.limits.alerts import REACHED, WARNING, QuotaAlerts
from nimbus.domain.limits.plans import plan_limit
from nimbus.domain.limits.quota import Quota
from tests.support.console import signed_in
from tests.support.free_plan import put_on_plan
from tests.support.harness import eventually, expect, together
from tests.support.receivers import settle

pytestmark = pytest.mark.settings(allow_private_urls=True)

DAILY = """limits = [
  { name = "daily", per = "workspace", limit = 10, window = "day" },
  { name = "trial", per = "workspace", limit = 2, window = "day", shadow = true },
]"""


async def delivered(nimbus, receiver):
    """Wait until every node's alerts are stored and sent, and return all that has arrived."""
    services = [each.service for each in getattr(nimbus, "servers", [nimbus.server])]

    async def are_stored():
        for service in services:
            service.database.wake("quota events")
        return not any(service.quota_alerts.next_in_turn() for service in services)

    await eventually(are_stored)
    await settle(nimbus)
    return receiver.received


@pytest.mark.deployments("sqlite-fast", "postgres-public", "cluster")
async def test_each_event_is_sent_once_a_period_and_never_for_a_shadow(nimbus, admin, receiver):
    await put_on_plan(nimbus, DAILY)
    key = await admin.new_key()
    await receiver.subscribe(admin, ["workspace.*"])

    async def events_after(requests):
        await together(*(key.verify() for _ in range(requests)))
        return [each.type for each in await delivered(nimbus, receiver)]

    assert await events_after(7) == []
    assert await events_after(1) == [WARNING]
    assert receiver.received[0].data == {
        "workspace_id": admin.home,
        "limit_name": "daily",
        "per": "workspace",
        "category": None,
        "window": "day",
        "limit": 10,
        "spent": 8,
        "reset_at": "2027-01-16T00:00:00Z",
    }
    assert await events_after(6) == [WARNING, REACHED]
    await nimbus.restart()
    assert await events_after(4) == [WARNING, REACHED]
    nimbus.clock.advance(86_400)
    assert sorted(await events_after(14)) == [REACHED, REACHED, WARNING, WARNING]


async def test_a_stop_right_after_the_last_request_loses_no_event(nimbus, admin, receiver):
    await put_on_plan(nimbus, 'limits = [{ name = "q", per = "key", limit = 1, window = "month" }]')
    key = await admin.new_key()
    await receiver.subscribe(admin, [REACHED])
    expect(await key.verify(), 200)
    await nimbus.restart()
    assert await nimbus.rows("SELECT event_type FROM deliveries") == [(REACHED,)]
    await settle(nimbus, 60)
    assert (await receiver.wait_for(1))[0].data["key_id"] == key.id


def note_many(alerts, workspace_id, count):
    limit, quota = plan_limit("q", "key", 1, "day"), Quota(1, ends_at=1_800_057_600)
    for number in range(count):
        alerts.note(REACHED, workspace_id, f"key_{number}/quota/q", limit, quota, f"key_{number}")


def test_thousands_of_alerts_of_some_workspaces_neither_delay_nor_crowd_out_another():
    alerts = QuotaAlerts()
    for number in range(21):
        note_many(alerts, f"ws_{number}", 5001)
    note_many(alerts, "ws_quiet", 1)
    served = []
    for _ in range(22):
        alerts.remove(alert := alerts.next_in_turn())
        served.append(alert.workspace_id)
    assert served[-1] == "ws_quiet"


async def test_the_console_offers_both_events_to_an_admin(on_sqlite):
    visitor = await signed_in(on_sqlite, await on_sqlite.admin())
    form = (await visitor.get("webhooks/new/")).text
    assert all(f'value="{name}"' in form for name in (WARNING, REACHED))
