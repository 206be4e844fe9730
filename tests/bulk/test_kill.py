"""`kill -9` during a bulk revocation."""

import random
import time
from contextlib import suppress

import httpx
import trio

from tests.support.audit import faults
from tests.support.bulk import copy_key
from tests.support.harness import GATEWAY_TOKEN, expect, open_harness, settings_for
from tests.support.process import serving

PUBLIC_URL = "http://localhost"  # the tokens' issuer, which must not change with the port
KEYS = 3000
STORED = "SELECT id FROM api_keys WHERE revoked_at > 0 ORDER BY id"
AUDITED = "SELECT target_id FROM audit_log WHERE action = 'api_key.revoked' ORDER BY target_id"


async def statuses(nimbus, secrets):
    found = set()
    for start in range(0, len(secrets), 1000):
        body = {"requests": [{"token": each} for each in secrets[start : start + 1000]]}
        answer = expect(await nimbus.client(GATEWAY_TOKEN).post("auth/verify/batch/", body), 200)
        found |= {each["status"] for each in answer["results"]}
    return found


async def test_every_key_is_revoked_or_none_and_the_clean_up_goes_on_after_a_restart(
    tmp_path, database_url, resume
):
    settings = settings_for(tmp_path / "nimbus-data", database_url, public_url=PUBLIC_URL)
    async with open_harness(settings, now=time.time()) as nimbus:
        admin = await nimbus.admin()
        leaver = await nimbus.member(admin.home, "admin")
        key = await leaver.new_key()
        secrets = [key.token, *(await copy_key(nimbus, key, KEYS - 1)).values()]

    async def remove(nimbus):
        with suppress(httpx.TransportError):
            await nimbus.client(admin.token).delete(f"members/{leaver.id}/?revoke_keys=true")

    # The first kill comes at about the commit, and the second after the answer.
    for is_answered in (False, True):
        flags = "--public-url", PUBLIC_URL
        async with serving(tmp_path, *flags, NIMBUS_DATABASE_URL=database_url) as nimbus:
            expect(await nimbus.client(admin.token).verify(), 200)
            async with trio.open_nursery() as nursery:
                if is_answered:
                    await remove(nimbus)
                else:
                    nursery.start_soon(remove, nimbus)
                    await trio.sleep(random.uniform(0, 0.02))
                nimbus.process.kill()
        async with open_harness(settings, now=time.time()) as nimbus:
            members = expect(await nimbus.client(admin.token).get("members/"), 200)["results"]
            is_removed = len(members) == 1
            assert is_removed or not is_answered
            assert await statuses(nimbus, secrets) == {401 if is_removed else 200}
            assert await nimbus.rows(AUDITED) == (stored := await nimbus.rows(STORED))
            assert len(stored) < KEYS

    async with open_harness(settings, now=time.time()) as nimbus:
        await resume(nimbus)
        assert await nimbus.rows(AUDITED) == (stored := await nimbus.rows(STORED))
        assert len(stored) == KEYS
        assert await faults(nimbus) == {}
