import itertools
import random
from contextlib import suppress

import httpx
import trio

from tests.support.harness import expect
from tests.support.process import serving

UNLIMITED = {"user_rate_limit": 10**8}


async def test_every_acknowledged_change_outlives_kill_9(tmp_path, database_url):
    flags = ["--database-url", database_url] if database_url else []
    acknowledged = {}  # token: the status that it must have
    dice = random.Random(1)

    async def note(token, status):
        acknowledged[token] = status
        if next(changes) == fatal_change:
            nimbus.process.kill()

    async def churn_keys(admin):
        with suppress(httpx.TransportError):
            while True:
                kept, doomed = await admin.new_key(), await admin.new_key()
                await note(kept.token, 200)
                expect(await admin.delete(doomed.path), 204)
                await note(doomed.token, 401)

    async def churn_sessions(admin):
        with suppress(httpx.TransportError):
            while True:
                session = await nimbus.log_in(admin.email)
                expect(await session.post("auth/logout/"), 204)
                await note(session.token, 401)
                logouts.append(session)

    logouts = []
    for last_round in (False, False, False, True):
        async with serving(tmp_path, *flags) as nimbus:
            for token, status in acknowledged.items():
                expect(await nimbus.client(token).verify(), status)
            if last_round:
                break
            admins = [await nimbus.admin("enterprise", **UNLIMITED) for _ in range(2)]
            changes, fatal_change = itertools.count(), dice.randrange(60, 100)
            async with trio.open_nursery() as nursery:
                for admin in admins:
                    nursery.start_soon(churn_sessions, admin)
                    for _ in range(3):
                        nursery.start_soon(churn_keys, admin)
    assert len(acknowledged) > 180
    assert logouts
