"""The life of actors, with a real database and a mock clock that the tests move by hand."""

import gc
from ipaddress import ip_address

import pytest
import trio
import trio.testing

from nimbus.actors import checkpointer, mailbox, registry
from nimbus.actors.actor import ALONE_AFTER_CALLS, MESSAGES_PER_TURN
from nimbus.actors.messages.contacts import CreateContact
from nimbus.actors.state.message_types import Change, Query
from nimbus.domain.access.callers import Author, operator_in
from nimbus.domain.errors import Problem
from nimbus.storage.drivers.driver import Statement
from tests.support.clock import jump
from tests.support.faults import WriteFaults
from tests.support.harness import expect, new_http_client, open_harness, settings_for, together


class Crash(Query):
    def answer(self, state, now):
        state.keys.clear()
        state.keys_by_digest.clear()
        raise RuntimeError("a planted bug")


class CrashingChange(Change):
    async def plan(self, draft):
        raise RuntimeError("a planted bug")


class Note(Query):
    served: list

    def answer(self, state, now):
        self.served.append(state.id)


@pytest.fixture
async def nimbus(tmp_path):
    async with open_harness(settings_for(tmp_path)) as harness:
        yield harness


async def status_of(nimbus, workspace, message):
    try:
        await nimbus.service.workspaces.ask(workspace, message)
    except Problem as problem:
        return problem.status
    return 200


@pytest.mark.logs_errors
@pytest.mark.parametrize("crash", [Crash(), CrashingChange(by=Author(None))])
async def test_a_crash_stays_in_its_workspace_and_refills_nothing(nimbus, admin, crash):
    key, neighbour = await admin.new_key(), await nimbus.admin()
    await key.verify()
    served = []
    crashed, beside = await together(
        status_of(nimbus, admin.home, crash), status_of(nimbus, neighbour.home, Note(served))
    )
    assert (crashed, beside) == (503, 200)
    assert (await key.verify()).headers["x-ratelimit-remaining"] == "598"


@pytest.mark.logs_errors
async def test_callers_waiting_at_a_crash_get_503(nimbus, admin):
    faults = WriteFaults(nimbus.service)
    faults.hold()
    answers = []

    async def create(number):
        answers.append(await admin.post("contacts/", {"email": f"{number}@example.com"}))

    async with trio.open_nursery() as writers:
        for number in range(3):
            writers.start_soon(create, number)
            await faults.is_holding.wait()  # or the others might share the first one's commit
        await trio.testing.wait_all_tasks_blocked(0.1)
        assert await status_of(nimbus, admin.home, Crash()) == 503
        faults.release()
    assert sorted(answer.status_code for answer in answers) == [201, 503, 503]
    assert len(expect(await admin.get("contacts/"), 200)["results"]) == 1


@pytest.mark.logs_errors
async def test_a_crash_that_meets_a_stop_stays_in_its_workspace(nimbus, admin, caplog):
    neighbour, faults = await nimbus.admin(), WriteFaults(nimbus.service)
    faults.hold()
    async with trio.open_nursery() as writers:
        writers.start_soon(admin.post, "contacts/", {"email": "a@example.com"})
        await faults.is_holding.wait()
        assert await status_of(nimbus, admin.home, Crash()) == 503
        nimbus.service.workspaces._live[admin.home].stop()
        faults.release()
    expect(await neighbour.verify(), 200)
    assert "an actor crashed" in caplog.text


@pytest.mark.logs_errors
async def test_restarts_have_a_budget_and_then_back_off(nimbus, admin, mock_clock):
    for _ in range(3):
        await status_of(nimbus, admin.home, Crash())
        expect(await admin.verify(), 200)
    for pause in (1, 2, 4):
        await status_of(nimbus, admin.home, Crash())
        refused = await admin.verify()
        assert (refused.status_code, refused.headers["retry-after"]) == (503, str(pause))
        await jump(pause)
        expect(await admin.verify(), 200)


async def test_an_idle_actor_leaves_after_saving_and_comes_back_on_demand(
    nimbus, admin, mock_clock
):
    key, busy = await admin.new_key(), await nimbus.admin()
    await key.verify()
    workspaces = nimbus.service.workspaces
    for _ in range(2):
        assert workspaces.is_live(admin.home)
        await workspaces.ask(busy.home, Note([]))
        await jump(registry.SWEEP_SECONDS)
    assert (workspaces.is_live(admin.home), workspaces.is_live(busy.home)) == (False, True)
    nimbus.http = new_http_client()  # the old connections have timed out
    async with nimbus.http:
        assert (await key.verify()).headers["x-ratelimit-remaining"] == "598"


async def test_a_crash_of_the_process_loses_one_second_of_charges_at_most(
    nimbus, admin, mock_clock, monkeypatch
):
    key = await admin.new_key()
    for seconds in (checkpointer.SAVE_SECONDS, 1, 1, 0):
        await key.verify()
        await jump(seconds)
    assert len(await nimbus.rows("SELECT number FROM checkpoint_journal")) == 2
    monkeypatch.setattr(nimbus.service.workspaces.checkpointer, "save", trio.lowlevel.checkpoint)
    await nimbus.restart()
    assert await nimbus.rows("SELECT number FROM checkpoint_journal") == []
    assert (await key.verify()).headers["x-ratelimit-remaining"] == "596"


async def test_a_waiting_actor_keeps_no_answered_message(nimbus):
    workspace, served = await nimbus.workspace(), []
    workspaces = nimbus.service.workspaces
    assert not workspaces.is_live(workspace)
    for _ in range(2):  # the first message starts the actor
        await workspaces.ask(workspace, Note(served))
        assert not any(isinstance(each, Note) for each in gc.get_referrers(served))


async def test_live_actors_are_bounded(nimbus, monkeypatch, mock_clock):
    monkeypatch.setattr(registry, "MOST_LIVE_ACTORS", 2)
    admins = [await nimbus.admin() for _ in range(3)]
    assert [nimbus.service.workspaces.is_live(each.home) for each in admins] == [False, True, True]
    assert [(await each.verify()).status_code for each in admins] == [200, 200, 503]
    await jump(1)
    expect(await admins[2].verify(), 200)


async def test_a_forged_or_dead_credential_reaches_no_mailbox(nimbus, admin):
    key = await admin.new_key()
    await nimbus.restart()
    for forged in (key.token[:50] + "x" + key.token[51:], admin.token[:-8] + "A" * 8):
        expect(await nimbus.client(forged).verify(), 401, "token_invalid")
    assert not nimbus.service.workspaces.is_live(admin.home)
    await admin.delete(key.path)
    await key.verify()
    nimbus.service.workspaces._live[admin.home].stop()
    await trio.testing.wait_all_tasks_blocked()
    expect(await key.verify(), 401, "token_revoked")


async def test_verdicts_go_on_while_a_commit_waits(nimbus, admin):
    key = await admin.new_key()
    faults = WriteFaults(nimbus.service)
    faults.hold()
    async with trio.open_nursery() as revoking:
        revoking.start_soon(admin.delete, key.path)
        await faults.is_holding.wait()
        expect(await key.verify(), 200)
        faults.release()
    expect(await key.verify(), 401)


async def test_the_1025th_waiting_request_is_shed_in_that_workspace_only(nimbus, admin):
    neighbour = await nimbus.admin()
    flood = [status_of(nimbus, admin.home, Note([])) for _ in range(mailbox.CAPACITY + 6)]
    *statuses, beside = await together(*flood, status_of(nimbus, neighbour.home, Note([])))
    assert (statuses.count(200), statuses.count(503), beside) == (1024, 6, 200)


async def test_a_long_queue_gets_no_more_turns_than_a_short_one(nimbus, admin):
    quiet, served = await nimbus.admin(), []
    for _ in range(ALONE_AFTER_CALLS + 1):  # its longer turns must end with the other's first call
        await status_of(nimbus, admin.home, Note([]))
    homes = [admin.home] * 500 + [quiet.home] * 20
    await together(*(status_of(nimbus, home, Note(served)) for home in homes))
    assert served[: 2 * (20 + MESSAGES_PER_TURN)].count(quiet.home) == 20


async def test_a_stream_of_urgent_changes_starves_no_other(nimbus, admin):
    order = []

    class Ordinary(Change):
        async def plan(self, draft):
            order.append(self.urgent)

    class Urgent(Ordinary):
        urgent = True

    async def stream():
        while len(order) < 500:
            await nimbus.service.workspaces.ask(admin.home, Urgent(by=Author(None)))

    ordinary = status_of(nimbus, admin.home, Ordinary(by=Author(None)))
    await together(*(stream() for _ in range(20)), ordinary)
    assert order.index(False) < 40


async def test_a_stopped_actor_refuses_rather_than_hangs(nimbus, admin):
    nimbus.service.workspaces._live[admin.home].stop()
    await trio.testing.wait_all_tasks_blocked()
    expect(await admin.verify(), 503, "unavailable")


async def test_a_tenants_queue_of_writes_does_not_stand_before_anothers(nimbus, admin):
    quiet, written = await nimbus.admin(), []

    async def write(client, number):
        by = Author(operator_in(client.home))
        await nimbus.service.submit(CreateContact({"email": f"{number}@example.com"}, by=by))
        written.append(client)

    await together(*(write(admin, number) for number in range(100)), write(quiet, 0))
    assert written.index(quiet) <= 3


async def test_one_addresss_queue_of_logins_does_not_stand_before_anothers(nimbus):
    served = []

    async def check(address):
        async def find_user():
            served.append(address)

        with pytest.raises(Problem):
            await nimbus.service.passwords.check(
                f"{len(served)}@a.example", "x", ip_address(address), find_user
            )

    await together(*(check("192.0.2.1") for _ in range(9)), check("192.0.2.2"))
    assert served.index("192.0.2.2") <= 1


async def test_a_tenants_queue_of_reads_does_not_stand_before_anothers(nimbus):
    served = []

    async def read(lane):
        await nimbus.service.database.read(lane, Statement("SELECT 1"))
        served.append(lane)

    await together(*(read("busy") for _ in range(300)), read("quiet"))
    assert served.index("quiet") < 150
