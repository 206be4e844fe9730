import pytest
import trio

from nimbus.actors import mailbox
from nimbus.actors.messages.keys import RevokeKey
from tests.support.faults import WriteFaults
from tests.support.harness import PASSWORD, eventually, expect, together
from tests.support.wire import Wire, request_bytes

CLIENTS = 24
UNLIMITED = {"user_rate_limit": 10**8, "key_rate_limit": 10**8}


async def statuses_after(nimbus, token, revoke, workspace):
    """The statuses of requests that began after `revoke` was answered, with many in flight."""
    request = request_bytes(
        "GET", "/api/v1/auth/verify/?scope=contacts:write", token, f"X-Workspace-Id: {workspace}"
    )
    revoked, admitted, late = False, 0, []

    async def hammer():
        async with await Wire.to(nimbus.url) as wire:
            nonlocal admitted
            while len(late) < 3 * CLIENTS:
                began_late = revoked
                status = (await wire.ask(request)).status
                admitted += status == 200
                if began_late:
                    late.append(status)

    async def busy():
        return admitted > 2 * CLIENTS

    async with trio.open_nursery() as nursery:
        for _ in range(CLIENTS):
            nursery.start_soon(hammer)
        await eventually(busy)
        assert (await revoke()).is_success
        revoked = True
    return set(late)


KINDS = {
    "revoke key": ("key", 401),
    "narrow key": ("key", 403),
    "logout": ("user", 401),
    "logout all": ("user", 401),
    "change password": ("user", 401),
    "disable": ("user", 401),
    "demote": ("user", 403),
    "remove": ("user", 403),
    "demote creator": ("key", 403),
}


@pytest.mark.parametrize("kind", KINDS)
async def test_no_request_that_starts_after_the_answer_is_admitted(nimbus, kind):
    user = await nimbus.admin("enterprise", **UNLIMITED)
    nimbus.clock.advance(1)
    owner = await nimbus.admin()
    await nimbus.join(owner.home, user.id, "admin")
    key = await user.new_key(workspace_ids=[owner.home])
    elsewhere = await nimbus.log_in(user.email, workspace_id=owner.home)
    passwords = {"current_password": PASSWORD, "new_password": "a new password"}
    revoke = {
        "revoke key": lambda: user.delete(key.path),
        "narrow key": lambda: user.patch(key.path, {"scopes": ["sends:read"]}),
        "logout": lambda: user.post("auth/logout/"),
        "logout all": lambda: elsewhere.post("auth/logout-all/"),
        "change password": lambda: elsewhere.post("auth/password/", passwords),
        "disable": lambda: nimbus.operator.patch(f"operator/users/{user.id}/", {"disabled": True}),
        "demote": lambda: owner.patch(f"members/{user.id}/", {"role": "viewer"}),
        "remove": lambda: owner.delete(f"members/{user.id}/"),
        "demote creator": lambda: owner.patch(f"members/{user.id}/", {"role": "member"}),
    }[kind]
    credential, status = KINDS[kind]
    token = key.token if credential == "key" else user.token
    assert await statuses_after(nimbus, token, revoke, owner.home) == {status}


@pytest.mark.parametrize("visiting", [False, True])
async def test_a_request_whose_body_was_still_arriving_changes_nothing(nimbus, admin, visiting):
    workspace = await nimbus.workspace() if visiting else admin.home
    await nimbus.join(workspace, admin.id, "admin")
    key = await admin.new_key(workspace_ids=[workspace])
    path = f"/api/v1/workspaces/{workspace}/api-keys/"
    request = request_bytes("POST", path, key.token, body=b'{"name": "a way back in"}')

    async def was_judged():
        return (await admin.get(key.path)).json()["request_count"] == 1

    async with await Wire.to(nimbus.url) as wire:
        await wire.send(request[:-1])
        await eventually(was_judged)
        expect(await admin.delete(key.path), 204)
        assert (await wire.ask(request[-1:])).json["code"] == "token_revoked"


@pytest.mark.deployments("sqlite-fast", "postgres-public")  # it looks inside one node
async def test_a_key_that_floods_its_workspace_can_still_be_revoked(nimbus, monkeypatch):
    monkeypatch.setattr(mailbox, "CAPACITY", 32)
    admin, neighbour = await nimbus.admin("enterprise", **UNLIMITED), await nimbus.admin()
    leaked = await admin.new_key()
    box = nimbus.service.workspaces._live[admin.home].mailbox
    faults = WriteFaults(nimbus.service)
    faults.hold()
    answers = {}

    async def record(name, call):
        answers[name] = await call

    async def wait_for(count):
        async def reached():
            return box.unanswered >= count

        await eventually(reached)

    async with trio.open_nursery() as nursery:
        for number in range(32):
            write = leaked.post("contacts/", {"email": f"{number}@example.com"})
            nursery.start_soon(record, number, write)
            await wait_for(number + 1)
        # It also tries to use up the room that is kept for revocations.
        for number in range(32, 32 + mailbox.RESERVE_PER_SENDER):
            nursery.start_soon(record, number, leaked.delete(f"api-keys/key_{'0' * 24}/"))
            await wait_for(number + 1)
        shed = await together(leaked.verify(), leaked.delete(leaked.path), admin.verify())
        assert [(each.status_code, each.headers["retry-after"]) for each in shed] == [
            (503, "1")
        ] * 3
        expect(await neighbour.verify(), 200)
        waiting, submitted = box.unanswered, trio.Event()
        ask = mailbox.Mailbox.ask

        def watch(self, message, urgent_for):
            if self is box and isinstance(message, RevokeKey):
                submitted.set()
            return ask(self, message, urgent_for)

        monkeypatch.setattr(mailbox.Mailbox, "ask", watch)
        nursery.start_soon(record, "revocation", admin.delete(leaked.path))

        async def revocation_is_queued():
            return box.unanswered > waiting and submitted.is_set()

        await eventually(revocation_is_queued)
        faults.release()
    expect(answers["revocation"], 204)
    expect(await leaked.verify(), 401, "token_revoked")
    # The revocation went ahead of the flood, of which only the write under way was made.
    assert await nimbus.rows("SELECT email FROM contacts") == [("0@example.com",)]
