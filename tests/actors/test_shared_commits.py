"""One workspace's waiting changes share a commit, and each is checked as if it came alone."""

import pytest
import trio
import trio.testing

from nimbus.actors.messages.contacts import CreateContact, DeleteContact, EditContact
from nimbus.actors.state.message_types import Change
from nimbus.domain.access.callers import Author, operator_in
from nimbus.domain.errors import Problem, conflict
from nimbus.scheduling import commit_shares
from nimbus.storage.drivers.driver import Statement
from tests.support.faults import WriteFaults
from tests.support.harness import eventually, expect, together


class Pause(Change):
    """Keeps the writer busy, so that a queue forms behind it."""

    until: trio.Event

    async def plan(self, draft):
        await self.until.wait()


class CreateOneOfTwo(CreateContact):
    """A limit on a count, written with no thought of shared commits."""

    async def plan(self, draft):
        (rows,) = await draft.read(Statement("SELECT count(*) FROM contacts"))
        if rows[0][0] >= 2:
            raise conflict("Too many.")
        return await super().plan(draft)


def is_change(transaction):
    rows = [it.held_back for it in transaction if it.held_back and it.script is None]
    return any(
        row.action.startswith(("contact.", "session.", "api_key.")) and row.action != "api_key.used"
        for row in rows
    )


class Queue:
    def __init__(self, nimbus, home):
        self._nimbus, self._home = nimbus, home
        self.by = Author(operator_in(home))
        self.commits = []  # the number of changes in each

        def note(transactions):
            if count := sum(map(is_change, transactions)):
                self.commits.append(count)
            return bool(count)

        self.faults = WriteFaults(nimbus.service, note)

    def create(self, name, kind=CreateContact):
        return kind({"email": f"{name}@example.com"}, by=self.by)

    async def _outcome(self, step):
        if not isinstance(step, Change):
            return await step
        try:
            return await self._nimbus.service.workspaces.ask(self._home, step)
        except Problem as problem:
            return problem.status

    async def run(self, *steps):
        """Queue the changes or requests in order, then let the writer at them all at once."""
        writer_queue = self._nimbus.service.workspaces._live[self._home].mailbox
        go, outcomes = trio.Event(), {}

        async def start(place, step):
            outcomes[place] = await self._outcome(step)

        self.commits.clear()
        async with trio.open_nursery() as nursery:
            for place, step in enumerate((Pause(go, by=self.by), *steps)):

                async def is_queued(place=place):
                    await trio.testing.wait_all_tasks_blocked()
                    return writer_queue.unanswered > place

                nursery.start_soon(start, place, step)
                await eventually(is_queued)
            go.set()
        return [outcomes[place + 1] for place in range(len(steps))]


@pytest.fixture
def queue(nimbus, admin, monkeypatch):
    monkeypatch.setattr(commit_shares, "ADDED_SECONDS", 1000)  # however busy the machine is
    monkeypatch.setattr(nimbus.service.database, "_shares", commit_shares.CommitShares())
    return Queue(nimbus, admin.home)


def statuses(outcomes):
    return [it if isinstance(it, int) else getattr(it, "status_code", "ok") for it in outcomes]


async def emails(admin):
    contacts = expect(await admin.get("contacts/"), 200)["results"]
    return sorted(contact["email"].partition("@")[0] for contact in contacts)


async def test_waiting_changes_share_bounded_commits_and_are_audited_in_order(nimbus, queue):
    contacts = await queue.run(*(queue.create(number) for number in range(91)))
    assert queue.commits == [8, 16, 32, 32, 3]
    audited = "SELECT target_id FROM audit_log WHERE action = 'contact.created' ORDER BY sequence"
    assert await nimbus.rows(audited) == [(contact.id,) for contact in contacts]


async def test_large_changes_fill_a_group_sooner(queue):
    wide = {"custom_fields": {"note": "x" * 50_000}}
    await queue.run(
        *(CreateContact({"email": f"{n}@example.com", **wide}, by=queue.by) for n in range(7))
    )
    assert queue.commits == [3, 3, 1]


async def test_a_refusal_by_storage_touches_no_other_change(nimbus, admin, queue):
    outcomes = await queue.run(*map(queue.create, "aabac"))
    assert (statuses(outcomes), queue.commits) == (["ok", 409, "ok", 409, "ok"], [5])
    assert await emails(admin) == ["a", "b", "c"]
    assert len(await nimbus.rows("SELECT id FROM audit_log WHERE action LIKE 'contact.%'")) == 3


async def test_two_edits_of_one_contact_lose_nothing(admin, queue):
    first, second = await queue.run(*map(queue.create, "ab"))
    await queue.run(
        EditContact(first.id, {"title": "Dr"}, by=queue.by),
        EditContact(second.id, {"title": "Ms"}, by=queue.by),
        EditContact(first.id, {"company": "Acme"}, by=queue.by),
    )
    stored = expect(await admin.get(f"contacts/{first.id}/"), 200)
    assert (stored["title"], stored["company"], queue.commits) == ("Dr", "Acme", [2, 1])


async def test_a_contact_is_deleted_once_and_its_address_is_free_at_once(admin, queue):
    (contact,) = await queue.run(queue.create("a"))
    delete = DeleteContact(contact.id, by=queue.by)
    edit = EditContact(contact.id, {"title": "Dr"}, by=queue.by)
    outcomes = await queue.run(delete, queue.create("a"), delete, edit)
    assert statuses(outcomes) == ["ok", "ok", 404, 404]


async def test_a_change_that_reads_storage_sees_all_earlier_ones(admin, queue):
    outcomes = await queue.run(*(queue.create(name, CreateOneOfTwo) for name in "abcd"))
    assert statuses(outcomes) == ["ok", "ok", 409, 409]


async def test_a_change_behind_the_loss_of_its_rights_is_refused(admin, queue):
    key = await admin.new_key()
    outcomes = await queue.run(
        key.post("contacts/", {"email": "a@example.com"}),
        admin.patch(key.path, {"scopes": ["contacts:read"]}),
        key.post("contacts/", {"email": "b@example.com"}),
    )
    assert statuses(outcomes) == [201, 200, 403]


async def test_a_reused_refresh_token_ends_its_session_before_the_next_check(nimbus, admin, queue):
    expect(await nimbus.refresh(admin.refresh_token), 200)
    nimbus.clock.advance(nimbus.settings.refresh_grace_seconds + 1)
    outcomes = await queue.run(
        admin.post("contacts/", {"email": "a@example.com"}),
        nimbus.refresh(admin.refresh_token),
        admin.post("contacts/", {"email": "b@example.com"}),
    )
    assert (statuses(outcomes), queue.commits) == ([201, 401, 401], [2])


async def test_new_keys_logins_and_refreshes_share_a_commit(nimbus, admin, queue):
    key, login, refresh = await queue.run(
        admin.new_key(), nimbus.log_in(admin.email), nimbus.refresh(admin.refresh_token)
    )
    assert queue.commits == [3]
    for client in (key, login, nimbus.client(expect(refresh, 200)["access_token"])):
        expect(await client.verify(), 200)


async def test_a_revocation_ends_the_group_that_is_being_planned(nimbus, admin, queue):
    key, planning, go = await admin.new_key(), trio.Event(), trio.Event()
    mailbox = nimbus.service.workspaces._live[admin.home].mailbox

    class SlowCreate(CreateContact):
        async def plan(self, draft):
            planning.set()
            await go.wait()
            return await super().plan(draft)

    async def revocation_waits():
        await trio.testing.wait_all_tasks_blocked()
        return mailbox.unanswered == 3

    async def revoke():
        await planning.wait()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(admin.delete, key.path)
            await eventually(revocation_waits)
            go.set()

    behind = key.post("contacts/", {"email": "b@example.com"})
    outcomes, _ = await together(queue.run(queue.create("a", SlowCreate), behind), revoke())
    assert (statuses(outcomes), queue.commits) == (["ok", 401], [1, 1])


@pytest.mark.logs_errors
@pytest.mark.parametrize(("when", "stored"), [("before", 0), ("after", 3)])
async def test_after_a_group_in_doubt_memory_is_as_storage_is(nimbus, admin, queue, when, stored):
    class CountKeys(Change):
        async def plan(self, draft):
            return len(draft.state.keys)

    queue.faults.fail_next = when
    outcomes = await queue.run(*(admin.post("api-keys/", {"name": name}) for name in "abc"))
    assert (statuses(outcomes), queue.commits) == ([503] * 3, [3])
    assert await nimbus.service.submit(CountKeys(by=queue.by)) == stored


async def test_nothing_is_answered_before_the_group_is_stored(nimbus, admin, queue):
    async def look():
        await queue.faults.is_holding.wait()
        await trio.testing.wait_all_tasks_blocked()
        unanswered = nimbus.service.workspaces._live[admin.home].mailbox.unanswered
        queue.faults.release()
        return unanswered

    queue.faults.hold()
    _, unanswered = await together(queue.run(*map(queue.create, "abc")), look())
    assert (unanswered, queue.commits) == (3, [3])
