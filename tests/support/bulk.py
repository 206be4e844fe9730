"""Many keys and sessions at little cost, and control over the clean-up after a bulk change."""

import pytest
from msgspec.structs import replace

from nimbus.domain.ids import new_id
from nimbus.flows.bulk import clean_up
from nimbus.storage.tables.keys import KEYS
from nimbus.storage.tables.sessions import SESSIONS
from tests.support.harness import eventually


async def _first(nimbus, table, condition, value):
    return table.parse(await nimbus.service.database.read("test", table.select(condition, value)))[
        0
    ]


async def copy_key(nimbus, key, count):
    """Stores copies behind the actors' backs, so restart afterwards. Returns secrets by id."""
    model, copies, secrets = await _first(nimbus, KEYS, "id = $1", key.id), [], {}
    for _ in range(count):
        secret, minted = nimbus.service.mint.new_key(model.workspace_id)
        new = {"id": new_id("key", nimbus.clock()), "digest": minted.digest}
        copies.append(KEYS.insert(replace(model, prefix=minted.prefix, **new)))
        secrets[new["id"]] = secret
    await nimbus.service.database.commit(copies)
    return secrets


async def copy_session(nimbus, condition, value, count):
    """The same for the first session that meets the condition. Returns access tokens by id."""
    model, now = await _first(nimbus, SESSIONS, condition, value), int(nimbus.clock())
    copies = [replace(model, id=new_id("ses", now)) for _ in range(count)]
    await nimbus.service.database.commit([SESSIONS.insert(each) for each in copies])
    issue = nimbus.service.access_tokens.issue
    return {each.id: issue(each, "a@example.com", now, now + 3600) for each in copies}


async def cleaned_up(nimbus):
    async def is_done():
        nimbus.service.database.wake("bulk changes")
        return not await nimbus.rows("SELECT 1 FROM bulk_changes LIMIT 1")

    await eventually(is_done)


@pytest.fixture
def resume(monkeypatch):
    """No slice is done until `await resume(nimbus)`, which waits for the last one."""

    async def nothing(*_):
        return None

    real = clean_up.oldest_of, clean_up.owners_with_work

    async def no_owners(_):
        return []

    monkeypatch.setattr(clean_up, "oldest_of", nothing)
    monkeypatch.setattr(clean_up, "owners_with_work", no_owners)

    async def resume(nimbus):
        monkeypatch.setattr(clean_up, "oldest_of", real[0])
        monkeypatch.setattr(clean_up, "owners_with_work", real[1])
        await cleaned_up(nimbus)

    return resume
