import pytest
from playwright.sync_api import expect as see

from tests.support.browser import press, review, sign_in
from tests.support.console import signed_in
from tests.support.free_plan import put_on_plan
from tests.support.harness import expect, together

PLAN = """
key_rate_limit = 100
max_keys = 2
limits = [
  { name = "monthly", per = "workspace", limit = 25, window = "month" },
  { name = "daily", per = "key", limit = 10, window = "day" },
  { name = "writes", per = "user", category = "write", limit = 30, window = "5m", burst = 10 },
  { name = "trial", per = "workspace", limit = 5, window = "day", shadow = true },
]
"""


@pytest.fixture
def site_settings(tmp_path):
    routes = tmp_path / "plans.toml"
    routes.write_text(f'built_in = true\ndefault_plan = "free"\n[plans.free]\n{PLAN}')
    return {"routes": routes}


def test_an_admin_reads_the_meters_and_turns_a_key_off_and_on(site, page):
    admin = site.wait(site.admin())
    key = site.wait(admin.new_key(name="CRM sync"))
    for requests in (3, 13, 8):
        site.clock.advance(86_400)
        site.wait(together(*(key.verify() for _ in range(requests))))
    sign_in(page, admin.email)
    press(page, "Plan and usage")
    see(page.get_by_text("is on the free plan")).to_be_visible()
    see(page.get_by_role("meter", name="monthly")).to_have_attribute("value", "21")
    see(page.get_by_role("meter", name="API keys")).to_have_attribute("value", "1")
    see(page.locator(".legend dd")).to_have_text(["21", "3", "0"])
    see(page.get_by_text("Their cost so far is 21.")).to_be_visible()
    review(page, "plan")

    press(page, "Settings")
    see(page.get_by_label("Each key")).to_be_enabled()
    see(page.get_by_label("Each key")).to_have_value("")
    see(page.get_by_text("The plan allows 100 at most.")).to_be_visible()

    press(page, "API Keys")
    press(page, "CRM sync")
    see(page.get_by_role("meter", name="daily")).to_have_attribute("value", "8")
    page.get_by_label("Requests a minute").fill("101")
    page.get_by_label("Metadata").fill("team: sales")
    press(page, "Save")
    see(page.locator("#metadata-about .error")).to_contain_text("Give a JSON object")
    page.get_by_label("Metadata").fill('{"team": "</textarea>é"}')
    press(page, "Save")
    see(page.locator("#rate_limit-about .error")).to_contain_text("The plan allows 100 at most")
    page.get_by_label("Requests a minute").fill("50")
    press(page, "Save")
    see(page.get_by_label("Metadata")).to_have_value('{"team": "</textarea>é"}')

    press(page, "Turn off")
    press(page, "Turn off key")
    expect(site.wait(key.verify()), 401, "token_disabled")
    review(page, "key-off")
    press(page, "Turn on")
    expect(site.wait(key.verify()), 200)


@pytest.mark.deployments("sqlite-fast", "cluster")
async def test_a_member_sees_the_meters_and_the_suspension_but_no_chart(nimbus, admin):
    member = await nimbus.member(admin.home)
    visitor = await signed_in(nimbus, member)
    without_plan = (await visitor.get("plan/")).text
    assert ("has no plan" in without_plan, "is suspended" in without_plan) == (True, False)
    await put_on_plan(nimbus, PLAN)
    key, _ = await member.new_key(scopes=["contacts:read"]), await admin.new_key()
    expect(await key.verify(), 200)
    expect(await admin.patch(key.path, {"disabled": True}), 200)
    await nimbus.execute("UPDATE workspaces SET suspended = TRUE")
    await nimbus.restart()
    plan, shown = (await visitor.get("plan/")).text, (await visitor.get(f"keys/{key.id}/")).text
    assert ("1 of 25 used" in plan, "Requests in" in plan) == (True, False)
    assert ("1 of 10 used" in shown, "turn-on/" in shown) == (True, False)
    assert all("This workspace is suspended." in each for each in (plan, shown))
    assert (await visitor.post(f"keys/{key.id}/turn-on/")).status_code == 403
    form = {"name": "third", "scopes": "contacts:read", "lifetime": "never"}
    assert "limit on API keys is 2" in (await visitor.post("keys/new/", form)).text
