"""Pages end by their encoded size, searches go on in short reads, and both let others run."""

import msgpack
import trio
from trio.testing import wait_all_tasks_blocked

from nimbus.http.guard import pages
from nimbus.http.routes import contacts as contact_routes
from nimbus.scheduling import pacing
from nimbus.storage.database import READ_CONNECTIONS, SCANS_AT_ONCE, Database
from nimbus.storage.drivers.driver import Statement
from nimbus.storage.tables import contacts
from tests.support.harness import expect, together


async def all_pages(client, path, **params):
    found, cursor = [], ""
    while cursor is not None:
        page = expect(await client.get(path, params=params | {"cursor": cursor}), 200)
        found.append(page["results"])
        cursor = page["next_cursor"]
    return found


async def add_contacts(admin, count, **fields):
    bodies = [{"email": f"{number}@example.com", **fields} for number in range(count)]
    made = [expect(await admin.post("contacts/", body), 201) for body in bodies]
    return sorted(made, key=lambda contact: contact["id"])


async def test_every_list_ends_a_page_by_size_with_one_item_at_least(nimbus, admin, monkeypatch):
    await add_contacts(admin, 3)
    for _ in range(3):
        await admin.new_key(metadata={"note": "é" * 100})
        await nimbus.member(admin.home)
        await nimbus.join(await nimbus.workspace(), admin.id, "viewer")
        await nimbus.log_in(admin.email)
    paths = ("contacts/", "api-keys/", "members/", "workspaces/", "auth/sessions/")
    for client, path in (*((admin, path) for path in paths), (nimbus.operator, "operator/users/")):
        (whole,) = await all_pages(client, path)
        assert len(whole) >= 3
        with monkeypatch.context() as patch:
            patch.setattr(pages, "LARGEST_PAGE", 1)
            found = await all_pages(client, path)
        assert [[each["id"] for each in page] for page in found] == [[it["id"]] for it in whole]


async def test_a_page_counts_every_field_and_reads_little_more_than_it_shows(admin, monkeypatch):
    made = await add_contacts(admin, 40, tags=[f"{number} {'é' * 190}" for number in range(100)])
    read, real = [], contact_routes.contact_rows

    async def counting(*arguments):
        read.extend(rows := await real(*arguments))
        return rows

    monkeypatch.setattr(contact_routes, "contact_rows", counting)
    answer = await admin.get("contacts/?page_size=500", headers={"Accept": "application/msgpack"})
    first = msgpack.unpackb(answer.content)
    assert 1_000_000 < len(answer.content) < pages.LARGEST_PAGE + 100
    assert len(read) <= len(first["results"]) + 7
    rest = expect(await admin.get("contacts/", params={"cursor": first["next_cursor"]}), 200)
    assert (first["results"] + rest["results"], rest["next_cursor"]) == (made, None)


async def test_a_page_lets_others_run_between_its_items(admin, monkeypatch):
    await add_contacts(admin, 10)
    order, real = [], contact_routes.contact_view
    monkeypatch.setattr(pacing, "TURN_SECONDS", 0)
    monkeypatch.setattr(contact_routes, "contact_view", lambda it: order.append("v") or real(it))

    async def run_meanwhile():
        while order.count("v") < 10:
            if order[-1:] == ["v"]:
                order.append(" ")
            await trio.lowlevel.checkpoint()

    await together(admin.get("contacts/"), run_meanwhile())
    assert max(map(len, "".join(order).split())) <= 2


async def test_a_search_finds_the_same_however_its_reads_are_cut(nimbus, admin, monkeypatch):
    await add_contacts(await nimbus.admin(), 2, company="Acme", tags=["vip"])
    wanted = []
    for number in range(12):
        fields = {"company": "ACME", "tags": ["VIP"]} if number in (0, 1, 2, 5, 11) else {}
        body = {"email": f"{number}@example.com", **fields}
        contact = expect(await admin.post("contacts/", body), 201)
        nimbus.clock.advance(1)
        wanted += [contact] if fields else []
    scans, real = [], Database.scan
    monkeypatch.setattr(Database, "scan", lambda *given: scans.append(1) or real(*given))
    for rows, reads in ((1, 13), (3, 5), (5, 3), (100, 1)):
        monkeypatch.setattr(contacts, "ROWS_PER_SCAN", rows)
        for params in ({"search": "acme"}, {"tag": "vip"}):
            found = await all_pages(admin, "contacts/", page_size=2, **params)
            assert found == [wanted[:2], wanted[2:4], wanted[4:]]
        scans.clear()
        assert await all_pages(admin, "contacts/", search="nobody") == [[]]
        assert len(scans) == reads


async def test_searches_leave_connections_for_other_reads():
    running, finish = [], trio.Event()

    class SlowDriver:
        async def read(self, queries):
            running.append(queries[0].sql)
            await finish.wait()
            return [[]]

    database = Database(SlowDriver())
    database.connected = True
    async with trio.open_nursery() as nursery:
        for tenant in range(2 * READ_CONNECTIONS):
            nursery.start_soon(database.scan, tenant, [Statement("search")])
        await wait_all_tasks_blocked()
        nursery.start_soon(database.read, 0, Statement("read"))
        await wait_all_tasks_blocked()
        assert running == ["search"] * SCANS_AT_ONCE + ["read"]
        finish.set()
    assert running.count("search") == 2 * READ_CONNECTIONS
