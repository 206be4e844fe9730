import re

import pytest

from nimbus.http.console.base.visit import Visit
from tests.support.console import Visitor, signed_in
from tests.support.harness import expect
from tests.support.oauth import App

HOUR = 3600
on_one_node_and_two = pytest.mark.deployments("sqlite-fast", "cluster")


async def is_signed_in(visitor):
    answer = await visitor.get("keys/")
    assert answer.status_code == 200 or "/sign-in/" in answer.headers["location"]
    return answer.status_code == 200


def copy_of(nimbus, visitor):
    copy = Visitor(nimbus)
    copy.cookies, copy.base = dict(visitor.cookies), visitor.base
    return copy


@on_one_node_and_two
async def test_a_session_ends_after_an_hour_without_a_page(nimbus, admin):
    used, idle = await signed_in(nimbus, admin), await signed_in(nimbus, admin)
    nimbus.clock.advance(HOUR - 1)
    assert await is_signed_in(used)
    nimbus.clock.advance(1)
    assert not await is_signed_in(idle)
    await nimbus.restart()
    assert [await is_signed_in(each) for each in (used, used, idle)] == [True, True, False]
    nimbus.clock.advance(HOUR)
    assert not await is_signed_in(used)
    fresh = await nimbus.log_in(admin.email)
    assert len(expect(await fresh.get("auth/sessions/"), 200)["results"]) == 2  # the API's own


@on_one_node_and_two
async def test_a_session_ends_after_12_hours_however_much_it_is_used(nimbus, admin):
    visitor = await signed_in(nimbus, admin)
    for seconds in [HOUR - 60] * 12 + [12 * 60 - 1]:
        nimbus.clock.advance(seconds)
        assert await is_signed_in(visitor)
    nimbus.clock.advance(1)
    assert not await is_signed_in(visitor)


async def test_use_is_written_down_once_in_five_minutes(nimbus, admin):
    visitor = await signed_in(nimbus, admin)
    for _ in range(11):
        nimbus.clock.advance(60)
        assert await is_signed_in(visitor)
    assert len(await nimbus.rows("SELECT 1 FROM audit_log WHERE action = 'session.refreshed'")) == 2


@on_one_node_and_two
async def test_a_new_sign_in_ends_the_session_that_the_browser_had(nimbus, admin):
    visitor, other_browser = await signed_in(nimbus, admin), await signed_in(nimbus, admin)
    for user in (admin, await nimbus.admin()):
        old = copy_of(nimbus, visitor)
        assert (await visitor.try_sign_in(user.email, "a wrong password")).status_code == 400
        assert await is_signed_in(old)
        assert (await visitor.try_sign_in(user.email)).status_code == 303
        assert not await is_signed_in(old)
        await visitor.enter(user.home)
    assert await is_signed_in(other_browser)


async def test_a_sign_in_prefers_the_workspace_in_next_if_the_user_belongs_to_it(nimbus, admin):
    nimbus.clock.advance(1)
    second, foreign = await nimbus.workspace(), await nimbus.workspace()
    await nimbus.join(second, admin.id, "member")
    for wanted, home in ((second, second), (foreign, admin.home), ("ws_" + "0" * 24, admin.home)):
        visitor, path = Visitor(nimbus), f"/console/workspaces/{wanted}/keys/"
        assert (await visitor.try_sign_in(admin.email, next=path)).headers["location"] == path
        landing = (await visitor.get("/console/")).headers["location"]
        assert landing == f"/console/workspaces/{home}/keys/"
        assert (await visitor.get(path)).status_code == (200 if wanted == home else 403)


@pytest.mark.deployments("sqlite-fast")
async def test_every_page_of_the_menu_can_sign_out(nimbus, enterprise_admin):
    visitor = await signed_in(nimbus, enterprise_admin)
    menu = re.search(r"<nav.*</nav>", (await visitor.get("keys/")).text, re.S)[0]
    paths = re.findall(r'href="([^"]+)"', menu)
    assert len(paths) >= 8
    app = await App().register(nimbus)
    paths.append((await visitor.get(app.authorization_path())).headers["location"])
    for path in paths:
        assert 'action="/console/sign-out/"' in (await visitor.get(path)).text, path
    old = copy_of(nimbus, visitor)
    await visitor.post("/console/sign-out/")
    assert not await is_signed_in(old)


@pytest.mark.deployments("sqlite-fast")
async def test_consent_names_the_app_the_scopes_and_how_long_it_lasts(nimbus, enterprise_admin):
    visitor, app = await signed_in(nimbus, enterprise_admin), await App().register(nimbus)
    await app.connect(visitor, enterprise_admin.home)  # which does not spare the next question
    page = await visitor.get((await visitor.get(app.authorization_path())).headers["location"])
    for words in ("Reports asks", "Read contacts", "app.example.com", "Acme", "until you withdraw"):
        assert words in page.text


@pytest.mark.deployments("sqlite-fast")
async def test_pages_on_https_tell_the_browser_to_keep_to_it(nimbus):
    for public_url, expected in (
        ("https://auth.example.com", "max-age=31536000"),
        ("http://auth.example.com", None),
        ("https://localhost:8443", None),
    ):
        await nimbus.restart(public_url=public_url)
        for path in ("sign-in/", "nowhere/"):
            page = await Visitor(nimbus).get(path)
            assert page.headers.get("strict-transport-security") == expected


async def test_a_page_that_was_sent_keeps_none_of_its_form_in_memory(nimbus, monkeypatch):
    visits, real = [], Visit.verify_csrf_token
    monkeypatch.setattr(Visit, "verify_csrf_token", lambda it: visits.append(it) or real(it))
    assert (await Visitor(nimbus).try_sign_in("nobody@example.com")).status_code == 400
    (visit,) = visits
    assert (visit.form, visit.files, visit.problem) == ({}, {}, None)
