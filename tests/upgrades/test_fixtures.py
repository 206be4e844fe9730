"""What each released version stored opens whole."""

import gzip
import json
import tarfile
from dataclasses import replace
from datetime import UTC, datetime

import msgpack
import pytest
from standardwebhooks import Webhook

from tests.limits.quotas import spend, tallied, write_plans
from tests.support.commands import on_database
from tests.support.console import Visitor
from tests.support.factors import log_in_with, totp
from tests.support.harness import PASSWORD, expect, open_harness
from tests.support.receivers import open_receiver
from tests.upgrades.make_fixture import FIXTURES, MASTER_KEY, fixture_settings, listed


def holds_all_of(now, then):
    """A later version may show more fields, but no fewer and no others."""
    return all(any(was.items() <= each.items() for each in now) for was in then)


def unpack(tmp_path, request, version, mode):
    """Returns the settings that open a fixture, and its facts."""
    fixture, folder = FIXTURES / version, tmp_path / "data"
    if mode == "sqlite":
        with tarfile.open(fixture / "data-folder.tar.gz") as archive:
            archive.extractall(tmp_path, filter="data")
        settings = fixture_settings(folder)
    else:
        postgres = request.getfixturevalue("postgres")
        postgres.load(
            url := postgres.new_database(),
            gzip.decompress((fixture / "postgres.sql.gz").read_bytes()).decode(),
        )
        redis_url = request.getfixturevalue("own_valkey").url if mode == "cluster" else None
        settings = fixture_settings(folder, url, master_key=MASTER_KEY, redis_url=redis_url)
    facts = json.loads(
        (fixture / f"{'sqlite' if mode == 'sqlite' else 'postgres'}.json").read_text()
    )
    return settings, facts


@pytest.mark.parametrize("mode", ["sqlite", "postgres", "cluster"])
@pytest.mark.parametrize("version", sorted(each.name for each in FIXTURES.iterdir()))
async def test_a_released_version_opens_whole(tmp_path, request, version, mode):
    settings, facts = unpack(tmp_path, request, version, mode)
    async with open_harness(settings) as nimbus, open_receiver() as receiver:
        assert nimbus.clock() == facts["now"]
        admin, member, app = nimbus.client(facts["admin"]["token"]), facts["member"], facts["app"]
        for path, then in facts["lists"].items():
            assert then
            assert holds_all_of(await listed(admin, path), then), path
        logs = expect(await nimbus.operator.get("operator/audit-log/verify/"), 200)["results"]
        assert [log["faults"] for log in logs] == [[], []]

        verdict = await nimbus.client(facts["key"]).verify()
        assert verdict.headers["x-ratelimit-remaining"] == ("4" if mode == "cluster" else "2")
        expect(await nimbus.client(facts["revoked_key"]).verify(), 401, "token_revoked")
        for name in ("sso_token", "later_token"):
            expect(await nimbus.client(facts[name]).verify(), 200)
        expect(await nimbus.refresh(facts["admin"]["refresh_token"]), 200)
        for code in (totp(nimbus, member["totp_secret"]), member["backup_code"]):
            await log_in_with(nimbus, member["email"], code)
        visitor = Visitor(nimbus)
        visitor.cookies["nimbus_session"] = facts["cookie"]
        await visitor.enter(verdict.json()["workspace_id"])
        form = {"grant_type": "refresh_token", "refresh_token": app["refresh_token"]}
        expect(
            await nimbus.anonymous.post("/oauth/token", data=form, auth=(app["id"], app["secret"])),
            200,
        )
        joining = {"token": facts["invitation"], "password": PASSWORD}
        expect(await nimbus.anonymous.post("invitations/accept/", joining), 200)

        path = f"webhooks/{facts['webhook']['id']}/"
        expect(await admin.patch(path, {"url": receiver.url}), 200)
        expect(await admin.post(f"{path}test/"), 202)
        await receiver.wait_for(1)
        (sent,) = receiver.received
        moment = datetime.fromtimestamp(int(sent.headers["webhook-timestamp"]), UTC)
        assert sent.headers["webhook-signature"] == Webhook(facts["webhook"]["secret"]).sign(
            sent.id, moment, sent.body.decode()
        )


@pytest.mark.parametrize("mode", ["sqlite", "postgres", "cluster"])
async def test_0_1_0_s_crash_journal_is_replayed_and_a_plan_starts_from_nothing(
    tmp_path, request, mode
):
    settings, facts = unpack(tmp_path, request, "0.1.0", mode)
    listed_key = next(each for each in facts["lists"]["api-keys"] if each["rate_limit"] == 5)
    key_id, now = listed_key["id"], facts["now"]

    def leave_journal(connection):
        ((home,),) = connection.execute(f"SELECT workspace_id FROM api_keys WHERE id = '{key_id}'")
        four_of_five_spent = 5, 4 * 60_000_000, int(now * 1e6), 4, now
        row = 0, msgpack.packb([(home, key_id, four_of_five_spent)])
        connection.insert("checkpoint_journal", ["number", "meters"], [row])
        return home

    home = await on_database(settings, leave_journal, writing=True)
    planned = replace(settings, routes=write_plans(tmp_path, monthly=3))
    async with open_harness(planned) as nimbus:
        key, admin = nimbus.client(facts["key"]), nimbus.client(facts["admin"]["token"])
        # A cluster's buckets start full, so there the quota has the least left.
        assert await spend(key) == (2 if mode == "cluster" else 0)
        assert expect(await admin.get(f"api-keys/{key_id}/"), 200)["request_count"] == 5
        assert (await tallied(nimbus, home)).total() == 1
