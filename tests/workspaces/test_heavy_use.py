"""What one workspace sends or stores gets it no more memory, turns or room in a commit."""

import gc
import threading
import tracemalloc
from types import FrameType, SimpleNamespace
from unittest.mock import AsyncMock, Mock

import msgspec
import pytest
import segno
import trio
import trio.testing

from nimbus.actors.cluster.unsaved_uses import UnsavedUses
from nimbus.domain.audit.usage_counts import Attempt, RowTemplate, UsageCounts
from nimbus.domain.errors import Problem, overloaded
from nimbus.domain.webhooks.events import new_event
from nimbus.flows.audit.failures import WrongPasswordLog
from nimbus.flows.oauth import grants
from nimbus.flows.service.audit_recorder import AuditRecorder
from nimbus.flows.sso import login as sso_login
from nimbus.flows.verdicts.judging import verdict_steps
from nimbus.flows.webhooks.slots import PER_WORKSPACE, Slots
from nimbus.http.app import create_app
from nimbus.http.console.base.visit import Visit
from nimbus.http.guard import byte_budgets
from nimbus.http.guard.access import Access
from nimbus.http.guard.byte_budgets import MIB, Budget, Claim
from nimbus.http.routes import contacts
from nimbus.http.wire import formats
from nimbus.http.wire.pausing import at_once
from nimbus.scheduling import pacing
from nimbus.scheduling.fairness import Turnstile
from nimbus.storage.tables import members, workspaces
from nimbus.storage.tables.deliveries import fan_out_many
from nimbus.storage.tables.pruning import clear_expired_rows
from tests.support.console import signed_in
from tests.support.faults import WriteFaults
from tests.support.harness import PASSWORD, eventually, expect
from tests.support.mail import mailed_to
from tests.support.receivers import answer, open_receiver
from tests.support.wire import Wire, request_bytes

on_sqlite = pytest.mark.deployments("sqlite-fast")
NESTED = {"": {"": {"": {"": {"": {"": {}}}}}}}


@pytest.mark.parametrize("codec", ["json", "msgpack"])
@pytest.mark.parametrize("value", [NESTED, [[[[]]]], ["ab", "cd"], [1000, 0.5], {"ab": "cd"}])
@pytest.mark.parametrize("count", [200, 700])
def test_room_is_made_for_what_a_body_decodes_to(codec, value, count):
    body, asked = getattr(msgspec, codec).encode({"a": [value] * count}), []
    tracemalloc.start()
    try:
        decoded = at_once(formats.decoding(body, f"application/{codec}".encode(), asked.append))
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert len(decoded["a"]) == count
    assert held <= sum(asked) + 2 * len(body)


@on_sqlite
async def test_small_bodies_of_many_values_fill_only_their_own_budget(nimbus, monkeypatch):
    monkeypatch.setattr(byte_budgets, "WORKSPACE_BYTES", 4 * MIB)
    await nimbus.restart()
    key, other = await (await nimbus.admin()).new_key(), await nimbus.admin()
    faults, statuses = WriteFaults(nimbus.service), []

    async def post(client, number):
        body = {"email": f"{number}@example.com", "custom_fields": {"a": [NESTED] * 700}}
        statuses.append((await client.post("contacts/", body)).status_code)

    async def most_are_refused():
        return statuses.count(503) >= 5

    async with trio.open_nursery() as nursery:
        faults.hold()
        try:
            for number in range(8):
                nursery.start_soon(post, key, number)
            await eventually(most_are_refused)
            nursery.start_soon(post, other, 0)
        finally:
            faults.release()
    assert 3 <= statuses.count(201) <= 4


async def test_one_claim_at_a_time_may_grow_beyond_a_full_budget():
    budget = Budget(Mock(database=Mock(metrics=Mock(bytes_in_flight=0))), 8 * MIB, MIB, MIB)
    first, second = Claim(budget, "a"), Claim(budget, "a")
    Claim(budget, "a").resize(MIB)
    with pytest.raises(Problem):
        first.grow(MIB, may_lead=False)
    first.grow(MIB, may_lead=True)
    with pytest.raises(Problem):
        second.grow(MIB, may_lead=True)
    first.release()
    second.grow(MIB, may_lead=True)


def test_tags_are_not_kept_folded_while_they_are_parsed(monkeypatch):
    monkeypatch.setattr(contacts, "fold_tag", contacts.fold_tag.__wrapped__)
    tags = [f"{number}" + "\ufdfa" * 190 for number in range(100)]
    tracemalloc.start()
    try:
        assert len(at_once(contacts._parse_tags(tags))) == 100
        assert tracemalloc.get_traced_memory()[1] < 250_000
    finally:
        tracemalloc.stop()


@on_sqlite
async def test_many_credentials_get_no_more_turns_at_revoking_than_one(nimbus):
    app, order = create_app(nimbus.service), []

    async def enter(home_id, credential_id):
        caller = SimpleNamespace(home_id=home_id, lane=home_id, credential_id=credential_id)
        await app._wait_for_turn(SimpleNamespace(caller=caller), Access(urgent=True))
        order.append(credential_id)

    for crowd, last in (
        ([("heavy", number) for number in range(100)], ("quiet", "last")),
        ([("heavy", "stolen")] * 100, ("heavy", "last")),
    ):
        order.clear()
        async with trio.open_nursery() as nursery:
            for each in crowd:
                nursery.start_soon(enter, *each)
            while len(order) < 3:
                await trio.lowlevel.checkpoint()
            await enter(*last)
        assert order.index("last") < 10


@on_sqlite
async def test_a_session_reads_in_one_lane_whichever_sessions_it_names(nimbus, admin, monkeypatch):
    own, lanes = expect(await admin.get("auth/sessions/"), 200)["results"][0]["id"], set()
    real = nimbus.service.database.read

    async def read(lane, query):
        if "FROM sessions" in query.sql and "AND id = $3" in query.sql:
            lanes.add(lane)
        return await real(lane, query)

    monkeypatch.setattr(nimbus.service.database, "read", read)
    for number in range(3):
        expect(await admin.delete(f"auth/sessions/{own[:-8]}0000000{number}/"), 404)
    assert lanes == {own}


@on_sqlite
async def test_one_workspaces_refreshes_leave_room_for_another_workspaces(nimbus):
    other, entered = await nimbus.admin(), []

    async def stall(number):
        async with nimbus.service.one_at_a_time("heavy", number):
            entered.append(number)
            await trio.sleep_forever()

    async with trio.open_nursery() as nursery:
        for number in range(1100):
            nursery.start_soon(stall, number)
        await trio.testing.wait_all_tasks_blocked()
        expect(await nimbus.refresh(other.refresh_token), 200)
        assert len(entered) == 1024
        nursery.cancel_scope.cancel()


async def test_listing_grants_keeps_few_of_their_sessions(monkeypatch):
    async def list_sessions(_, caller, now, window, *, of_apps):
        start = int(window.after or 0) + 1
        return [
            SimpleNamespace(id=str(n), app_id="app", workspace_id="ws", scopes=(f"{n % 2}:read",))
            for n in range(start, min(start + window.size, 10_001))
        ]

    monkeypatch.setattr(grants, "list_sessions", list_sessions)
    monkeypatch.setattr(grants, "names_of_apps", AsyncMock(return_value={"app": "Reports"}))
    (grant,) = await grants.grants_of(Mock(), Mock())
    assert (grant.first.id, grant.app_name, grant.scopes) == ("1", "Reports", {"0:read", "1:read"})
    assert list(grant.newest_ids) == [str(number) for number in range(9901, 10_001)]


@pytest.mark.parametrize("store", ["uses", "audit"])
async def test_workspaces_take_turns_at_flushing_counts_for_a_reader(autojump_clock, store):
    async def commit(_):
        await trio.sleep(1)

    database, counts, done = SimpleNamespace(commit=commit), UsageCounts(), []
    uses = UnsavedUses(database, lambda: 0, Mock())
    recorder = AuditRecorder(database, counts, lambda: 0)

    async def read(home_id):
        if store == "uses":
            uses.ledger_of(home_id).touch("key_a")
            await uses.save(home_id)
        else:
            failure = RowTemplate(home_id, "refused", "user", "", None, "")
            counts.count_failure(failure, Attempt(None), "wrong", 0)
            await recorder.settle(home_id)
        done.append(home_id)

    async with trio.open_nursery() as nursery:
        for home_id in [*["heavy"] * 20, "quiet"]:
            nursery.start_soon(read, home_id)
            await trio.testing.wait_all_tasks_blocked()
    assert done.index("quiet") <= 2


@pytest.mark.settings(allow_private_urls=True)
async def test_a_workspaces_webhooks_have_one_place_in_a_commit(nimbus, admin, monkeypatch):
    driver, most = nimbus.service.database._driver, [0]
    real = driver.write

    async def write(transactions, closing=None):
        of_deliveries = [
            each for each in transactions if any("UPDATE deliveries" in it.sql for it in each)
        ]
        most.append(len(of_deliveries))
        return await real(transactions, closing)

    async with open_receiver() as receiver:
        ids = [(await receiver.subscribe(admin, "login.failed"))["id"] for _ in range(8)]
        expect(await admin.patch(f"webhooks/{ids[0]}/", {"active": False}), 200)
        monkeypatch.setattr(driver, "write", write)
        events = [new_event(admin.home, "login.failed", n, nimbus.clock.now) for n in range(6)]
        statements = fan_out_many(events, ids)
        assert len(statements) == len(events) + 1
        await nimbus.service.database.commit(statements)
        received = await receiver.wait_for(42)
    assert sorted(each.data for each in received) == sorted([*range(6)] * 7)
    assert await nimbus.rows("SELECT count(*) FROM deliveries") == [(42,)]
    assert max(most) == 1


@on_sqlite
@pytest.mark.settings(allow_private_urls=True)
async def test_a_notice_goes_to_the_longest_standing_admins_only(nimbus, admin, monkeypatch):
    monkeypatch.setattr(members, "MOST_ADMINS_MAILED", 2)
    admins = [admin]
    for _ in range(2):
        nimbus.clock.advance(1)
        admins.append(await nimbus.member(admin.home, "admin"))
    async with open_receiver(answer(410)) as receiver:
        webhook = await receiver.subscribe(admin, "contact.*")
        expect(await admin.post(f"{webhook['path']}test/"), 202)

        async def is_off():
            return not expect(await admin.get(webhook["path"]), 200)["active"]

        await eventually(is_off)
    assert [len(await mailed_to(nimbus, each.email)) for each in admins] == [1, 1, 0]


def note_statements(monkeypatch, database, method):
    real, noted = getattr(database, method), []

    async def noting(*arguments):
        noted.append(arguments[-1])
        return await real(*arguments)

    monkeypatch.setattr(database, method, noting)
    return noted


async def plan_of(nimbus, statement):
    rows = await nimbus.rows(f"EXPLAIN QUERY PLAN {statement.sql}", *statement.arguments)
    return " ".join(row[-1] for row in rows)


@on_sqlite
async def test_the_writer_searches_no_table_for_expired_rows(nimbus, monkeypatch):
    commits = note_statements(monkeypatch, nimbus.service.database, "commit")
    await nimbus.execute("INSERT INTO spent VALUES ('old', 1), ('new', 1e12)")
    await clear_expired_rows(nimbus.service.database, nimbus.clock.now)
    delete = next(it for each in commits for it in each if it.sql.startswith("DELETE FROM spent"))
    assert "SCAN" not in await plan_of(nimbus, delete)
    assert await nimbus.rows("SELECT id FROM spent WHERE id IN ('old', 'new')") == [("new",)]


@on_sqlite
async def test_a_page_of_members_sorts_no_others(nimbus, admin, monkeypatch):
    reads = note_statements(monkeypatch, nimbus.service.database, "read")
    expect(await admin.get("members/"), 200)
    (page,) = [each for each in reads if "named_members" in each.sql]
    assert "ORDER BY" not in await plan_of(nimbus, page)


async def test_origins_are_gathered_in_short_reads(nimbus, monkeypatch):
    monkeypatch.setattr(workspaces, "_ROWS_PER_READ", 2)
    origins = {f"https://{number}.example.com" for number in range(5)}
    for origin in origins:
        await nimbus.workspace("enterprise", cors_origins=[origin])
    reads = note_statements(monkeypatch, nimbus.service.database, "read")
    assert await workspaces.listed_origins(nimbus.service.database) == origins
    assert sum("cors_origins <>" in each.sql for each in reads) == 3


@on_sqlite
async def test_a_long_usage_report_is_built_in_turns(nimbus, admin, monkeypatch):
    key, paces = await admin.new_key(), []

    async def pace(self):
        paces.append(self)

    monkeypatch.setattr(pacing.Pacer, "pace", pace)
    report = expect(await admin.get(f"{key.path}usage/?interval=minute"), 200)
    assert len(paces) >= len(report["series"]) == 60


@on_sqlite
async def test_what_a_console_page_showed_is_freed_with_no_collection(nimbus, admin):
    visitor, key = await signed_in(nimbus, admin), await admin.new_key()
    gc.collect()
    gc.disable()
    try:
        for path in ("keys/", f"keys/{key.id}/", f"keys/{key.id}/usage/"):
            assert key.id in (await visitor.get(path)).text
        await trio.testing.wait_all_tasks_blocked()
        assert not [each for each in gc.get_objects() if type(each) is Visit]
    finally:
        gc.enable()


@on_sqlite
@pytest.mark.parametrize(
    ("path", "start", "content_type"),
    [("contacts/", b'{"a": "', "application/json"), ("sso/connections/", b"<a>", "text/xml")],
)
async def test_a_malformed_body_is_freed_with_no_collection(
    enterprise_admin, path, start, content_type
):
    options = {"content": start + b"x" * 500_000, "headers": {"Content-Type": content_type}}
    gc.collect()
    gc.disable()
    try:
        expect(await enterprise_admin.post(path, **options), 400)
        await trio.testing.wait_all_tasks_blocked()
        frames = [each.f_code.co_name for each in gc.get_objects() if type(each) is FrameType]
        assert not {"decoding", "parse_xml"} & set(frames)
    finally:
        gc.enable()


@on_sqlite
async def test_a_wrong_login_leaves_no_long_text_in_a_cache(nimbus, admin):
    expect(await nimbus.try_login(admin.email, "wrong", workspace_id="x" * 4000), 401)
    targets = nimbus.service.part(WrongPasswordLog)._targets
    assert targets.get((admin.email, None)) == (admin.id, admin.home)
    assert targets.get((admin.email, "x" * 4000)) is None


@on_sqlite
@pytest.mark.parametrize(("length", "waits"), [(10, 0), (2000, 1)])
async def test_a_verdict_on_a_long_url_waits_for_a_turn(nimbus, admin, monkeypatch, length, waits):
    key, real, lanes = await admin.new_key(), Turnstile.pass_through, []
    expect(await key.verify(), 200)

    async def pass_through(self, lane):
        lanes.append(lane)
        await real(self, lane)

    monkeypatch.setattr(Turnstile, "pass_through", pass_through)
    monkeypatch.setattr(pacing.Pacer, "is_due", False)
    uri = "/api/v1/contacts" + "/a" * length
    expect(await key.verify(headers={"X-Forwarded-Method": "GET", "X-Forwarded-Uri": uri}), 200)
    assert len(lanes) == waits
    expect(await key.get("auth/verify/?scope=contacts:read" + "+" * length), 200)
    assert len(lanes) == 2 * waits


@on_sqlite
async def test_long_urls_from_one_address_wait_by_workspace(nimbus, monkeypatch):
    keys, lanes = [await (await nimbus.admin()).new_key() for _ in range(2)], []
    monkeypatch.setattr(Turnstile, "pass_through", AsyncMock(side_effect=lanes.append))
    monkeypatch.setattr(pacing.Pacer, "is_due", False)  # long work has a turnstile too
    for key in (*keys, keys[0]):
        expect(await key.get("auth/verify/?scope=contacts:read" + "+" * 2000), 200)
    assert lanes[0] == lanes[2] != lanes[1]


@on_sqlite
async def test_a_revoked_key_loses_its_place_in_its_workspaces_lanes(nimbus, admin):
    key, home_of = await admin.new_key(), nimbus.service.part(verdict_steps).home_of
    assert home_of(key.token.encode()) == home_of(admin.token.encode()) == admin.home
    expect(await admin.delete(f"api-keys/{key.id}/"), 204)
    expect(await key.verify(), 401)
    nimbus.clock.advance(86_400)
    assert home_of(key.token.encode()) is home_of(admin.token.encode()) is None


@on_sqlite
async def test_a_long_url_with_no_room_to_wait_ends_a_proxys_connection(nimbus, admin, monkeypatch):
    """Or the length that a proxy passed on, without the body, would be cut off its next request."""
    monkeypatch.setattr(Turnstile, "pass_through", AsyncMock(side_effect=overloaded()))
    monkeypatch.setattr(pacing.Pacer, "is_due", False)  # long work's turnstile never refuses
    url = "/api/v1/auth/verify/envoy/api/v1/contacts/?q=" + "a" * 2000
    async with await Wire.to(nimbus.url) as wire:
        answer = await wire.ask(request_bytes("GET", url, admin.token, "Content-Length: 50"))
    assert (answer.status, answer.headers["connection"]) == (503, "close")


def test_text_in_messagepack_claims_no_room_for_values():
    body, asked = msgspec.msgpack.encode({"note": "これはメモです。" * 300}), []
    assert at_once(formats.decoding(body, b"application/msgpack", asked.append))["note"]
    assert not asked


def test_deleted_webhooks_cannot_take_the_slots_of_other_workspaces():
    slots = Slots()
    assert sum(slots.take("heavy") for _ in range(300)) == PER_WORKSPACE
    assert all(slots.take("quiet") for _ in range(20))


@on_sqlite
async def test_domains_in_a_query_are_parsed_in_turns(enterprise_admin, monkeypatch):
    pace, domains = AsyncMock(), ",".join(f"{number}.example" for number in range(100))
    monkeypatch.setattr(pacing.Pacer, "is_due", True)
    monkeypatch.setattr(pacing.Pacer, "pace", pace)
    expect(await enterprise_admin.post(f"sso/connections/?domains={domains}", {}), 400)
    assert pace.await_count >= 100


@on_sqlite
async def test_a_form_that_is_shown_again_claims_room_and_drops_a_huge_field(
    nimbus, admin, monkeypatch
):
    visitor, real, grown = await signed_in(nimbus, admin), Claim.grow, []

    def grow(self, size, **options):
        grown.append(size)
        real(self, size, **options)

    monkeypatch.setattr(Claim, "grow", grow)
    page = await visitor.post("keys/new/", {"name": "Kept", "allowed_cidrs": "x" * 500_000})
    assert (page.status_code, grown) == (400, [byte_budgets.BUILDING_BYTES])
    assert "Kept" in page.text
    assert len(page.text) < 100_000
    assert "too long to show again" in page.text
    page = await visitor.post("keys/new/", {"name": "Kept", "allowed_cidrs": "x" * 100_000})
    assert "x" * 100_000 in page.text
    assert "too long to show again" not in page.text


@on_sqlite
async def test_visitors_of_one_sso_connection_read_in_one_lane(
    nimbus, enterprise_admin, monkeypatch
):
    expect(await enterprise_admin.post("sso/connections/", {"type": "oidc", "draft": True}), 201)
    find = AsyncMock(wraps=sso_login.find_connections)
    monkeypatch.setattr(sso_login, "find_connections", find)
    for lane in ("sso/1", "sso/2"):
        assert await sso_login.connections_at(nimbus.service, lane, enterprise_admin.home)
    first, second = (call.args[1] for call in find.await_args_list)
    assert first == second


@on_sqlite
async def test_a_qr_code_is_not_drawn_on_the_event_loop(nimbus, admin, monkeypatch):
    real, threads = segno.make, []

    def make(*arguments, **options):
        threads.append(threading.current_thread())
        return real(*arguments, **options)

    monkeypatch.setattr(segno, "make", make)
    begun = expect(await admin.post("auth/2fa/totp/", {"password": PASSWORD}), 200)
    assert begun["qr_code"].startswith("data:image/svg+xml")
    assert len(threads) == 1
    assert threads[0] is not threading.current_thread()
