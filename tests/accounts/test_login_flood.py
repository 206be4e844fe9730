"""Logins beside a flood. Waits are counted in hashes, which these tests let through one by one."""

import json
from contextlib import asynccontextmanager
from functools import partial
from ipaddress import ip_address

import pytest
import trio

from nimbus.flows.accounts.known_addresses import KnownAddresses
from nimbus.flows.service import passwords
from nimbus.http.app import create_app
from nimbus.http.guard import login_line
from tests.support.console import Visitor
from tests.support.harness import PASSWORD, eventually, expect, together
from tests.support.mail import token_mailed_to

HOME = "203.0.113.7"
pytestmark = pytest.mark.deployments("sqlite-fast")


@pytest.fixture(autouse=True)
def _one_hashing_thread(monkeypatch):
    monkeypatch.setattr(passwords, "_MOST_THREADS", 1)


def address(number):
    return str(ip_address("10.0.0.1") + number)


class Flood:
    """Calls one node's application directly, as thousands of sockets would slow the test."""

    def __init__(self, nimbus, nursery, monkeypatch):
        self.app, self.nursery = create_app(nimbus.service), nursery
        self.answers, self.waiting_hashes = [], []
        in_thread = passwords.Passwords._in_thread

        async def when_let_through(passwords, work):
            self.waiting_hashes.append(let_through := trio.Event())
            await let_through.wait()
            return await in_thread(passwords, work)

        monkeypatch.setattr(passwords.Passwords, "_in_thread", when_let_through)

    async def login(self, email, ip, password=PASSWORD):
        body, events = json.dumps({"email": email, "password": password}).encode(), []
        scope = {"type": "http", "method": "POST", "path": "/api/v1/auth/login/"}
        scope |= {"http_version": "1.1", "query_string": b"", "client": (ip, 1), "scheme": "http"}
        scope["headers"] = [(b"content-type", b"application/json")]

        async def receive():
            return {"type": "http.request", "body": body}

        async def send(event):
            events.append(event)

        await self.app(scope, receive, send)
        self.answers.append((events[0]["status"], dict(events[0]["headers"]).get(b"retry-after")))
        return events[0]["status"]

    async def start(self, logins):
        for login in logins:
            self.nursery.start_soon(self.login, *login)
        await trio.sleep(0.3)

    async def guess_from(self, count):
        await self.start((f"{n}@example.com", address(n), "a guess") for n in range(count))

    async def hashes_until(self, call):
        """Return the call's result, and how many hashes were made meanwhile."""
        results, hashes = [], 0

        async def run():
            results.append(await call)

        self.nursery.start_soon(run)
        while not results:
            await trio.testing.wait_all_tasks_blocked(0.03)
            if self.waiting_hashes and not results:
                self.waiting_hashes.pop().set()
                hashes += 1
        return results[0], hashes


@asynccontextmanager
async def flooding(nimbus, monkeypatch):
    async with trio.open_nursery() as nursery:
        with monkeypatch.context() as patch:
            yield (flood := Flood(nimbus, nursery, patch))
        nursery.cancel_scope.cancel()
        for let_through in flood.waiting_hashes:
            let_through.set()


@pytest.mark.deployments("sqlite-fast", "cluster")
@pytest.mark.parametrize("addresses", [500, 5000])
async def test_a_known_address_goes_first_even_after_a_restart(
    nimbus, admin, monkeypatch, addresses
):
    # Or the steady refusals would leave no quiet moment at which to let a hash through.
    monkeypatch.setattr(login_line, "_REFUSALS", login_line._REFUSALS._replace(every_seconds=60))
    expect(await nimbus.try_login(admin.email, ip=HOME), 200)
    await nimbus.restart()
    async with flooding(nimbus, monkeypatch) as flood:
        await flood.guess_from(addresses)

        async def some_are_refused():
            return flood.answers

        await eventually(some_are_refused)
        assert {status for status, _ in flood.answers} == {503}
        assert {int(seconds) for _, seconds in flood.answers} <= {2, 3, 4, 5}
        status, hashes = await flood.hashes_until(flood.login(admin.email.upper(), HOME))
    assert status == 200
    assert 1 <= hashes <= 8


async def test_the_console_puts_a_known_address_first_too(nimbus, admin, monkeypatch):
    visitor = Visitor(nimbus)
    await visitor.get("sign-in/")
    async with flooding(nimbus, monkeypatch) as flood:
        for number in range(40):
            form = {"email": f"{number}@example.com", "password": "a guess"}
            headers = {"X-Forwarded-For": address(number)}
            flood.nursery.start_soon(partial(visitor.post, "sign-in/", form, headers=headers))
        await trio.testing.wait_all_tasks_blocked(0.1)
        answer, hashes = await flood.hashes_until(Visitor(nimbus).try_sign_in(admin.email))
    assert answer.status_code == 303
    assert 1 <= hashes <= 8


async def test_a_tenants_many_known_addresses_count_as_one(nimbus, admin, monkeypatch):
    other = await nimbus.workspace()
    logins = [((await nimbus.member(other)).email, address(n)) for n in range(25)]
    for email, ip in logins:
        expect(await nimbus.try_login(email, ip=ip), 200)
    async with flooding(nimbus, monkeypatch) as flood:
        await flood.start(logins * 2)
        status, hashes = await flood.hashes_until(flood.login(admin.email, "127.0.0.1"))
    assert status == 200
    assert 1 <= hashes <= 8


async def test_only_a_correct_password_makes_an_address_known_and_for_30_days(nimbus, admin):
    async def standing(email):
        return await KnownAddresses(nimbus.service).standing_of(email, int(ip_address(HOME)))

    expect(await nimbus.try_login(admin.email, "a guess!", ip=HOME), 401)
    stranger = await standing("nobody@example.com")
    assert await standing(admin.email) == stranger
    expect(await nimbus.try_login(admin.email, ip=HOME), 200)
    assert await standing(admin.email) == (admin.home, True)
    assert await standing("nobody@example.com") == stranger
    for days, is_known in ((29, True), (29, True), (31, False)):
        nimbus.clock.advance(days * 86_400)
        assert (await standing(admin.email)).is_known == is_known
        expect(await nimbus.try_login(admin.email, ip=HOME), 200)


async def test_a_first_login_goes_before_addresses_that_keep_failing(nimbus, admin, monkeypatch):
    for number in [*range(40)] * 2:
        expect(await nimbus.try_login(f"{number}@example.com", ip=address(number)), 401)
    async with flooding(nimbus, monkeypatch) as flood:
        await flood.guess_from(40)
        status, hashes = await flood.hashes_until(flood.login(admin.email, HOME))
    assert status == 200
    assert 1 <= hashes <= 8


async def test_other_hashing_does_not_wait_behind_the_flood(nimbus, admin, monkeypatch):
    expect(await admin.post("invitations/", {"email": "new@example.com"}), 201)
    accept = {"token": await token_mailed_to(nimbus, "new@example.com"), "password": PASSWORD}
    change = {"current_password": PASSWORD, "new_password": "another long password"}
    user = {"email": "made@example.com", "password": PASSWORD}
    async with flooding(nimbus, monkeypatch) as flood:
        await flood.guess_from(500)
        for client, path, body in (
            (nimbus.operator, "operator/users/", user),
            (nimbus.anonymous, "invitations/accept/", accept),
            (admin, "auth/password/", change),
        ):
            answer, hashes = await flood.hashes_until(client.post(path, body))
            assert answer.is_success, answer.text
            assert hashes <= 10


async def test_an_honest_burst_of_first_logins_is_served(nimbus, admin):
    answers = await together(*(nimbus.try_login(admin.email, ip=address(n)) for n in range(100)))
    assert {answer.status_code for answer in answers} == {200}


async def test_a_crowd_of_refusals_does_not_stand_before_other_routes(nimbus, admin, monkeypatch):
    monkeypatch.setattr(login_line, "_REFUSALS", login_line._REFUSALS._replace(burst=10_000))
    async with flooding(nimbus, monkeypatch) as flood:
        for number in range(2000):
            flood.nursery.start_soon(flood.login, f"{number}@example.com", address(number))
        while len(flood.answers) < 300:
            await trio.lowlevel.checkpoint()
        before = len(flood.answers)
        await flood.app._turnstile.pass_through(admin.home)
        assert len(flood.answers) - before <= 2


async def test_waits_are_bounded_and_refusals_are_spaced_out(mock_clock, nimbus, monkeypatch):
    async def pass_time(seconds):
        mock_clock.jump(seconds)
        await trio.testing.wait_all_tasks_blocked(0.1)
        return len(flood.answers)

    async with flooding(nimbus, monkeypatch) as flood:
        for number in range(1000):
            flood.nursery.start_soon(flood.login, f"{number}@example.com", address(number))
        at_once = await pass_time(0)
        assert 19 <= at_once <= 20
        assert await pass_time(1) - at_once == pytest.approx(500, abs=1)
        queued = passwords.LONGEST_WAIT_SECONDS / passwords.HASH_SECONDS
        not_waiting = 1000 - login_line.STRANGERS_AT_ONCE
        assert await pass_time(8) == pytest.approx(not_waiting - queued, abs=2)
        await pass_time(1)
        assert await pass_time(1) == not_waiting
    assert {status for status, _ in flood.answers} == {503}
