"""A tenant's heaviest ordinary work, each kind prepared through the public and operator APIs."""

import random
import secrets
import socket
import time
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from ipaddress import IPv4Address
from typing import Annotated
from urllib.parse import urlsplit

import msgspec
import trio
from msgspec import Meta, Struct

from nimbus.cli.loadtest.rig import Account, Rig
from nimbus.cli.loadtest.scenario import Connections, Scenario, Unavailable
from nimbus.cli.loadtest.stalls import speaks_http2, stall, stall_http2
from nimbus.cli.loadtest.traffic import NO_ANSWER, SERIAL, Sample, Stream
from nimbus.domain.addresses import parse_address
from nimbus.domain.errors import SetupError
from nimbus.domain.limits.workspace_limits import MOST_KEYS

_EMAIL = f"{SERIAL.decode()}@example.invalid"
_LARGE_FIELDS = {f"field {number}": "x" * 50 for number in range(900)}  # nearly the 64 KiB allowed
_BATCH_SCOPES = ("sends:read", "contacts:read", "webhooks:read")
_CIDR_BLOCKS = 200
_FIRST_BLOCK = IPv4Address("10.0.0.0")
_FIRST_SOURCE = IPv4Address("127.1.0.1")
_PAGE = "contacts/?page_size=500"

Rows = Annotated[int, Meta(ge=1, le=1_000_000)]
Keys = Annotated[int, Meta(ge=1, le=MOST_KEYS - 1)]  # one more is the admin's


class Sizes(Scenario):
    """How heavy each flood is."""

    connections: Connections = 4  # of a flood that repeats one request
    cidr_keys: Keys = 400
    body_bytes: Annotated[int, Meta(ge=10_000, le=1_048_000)] = 1_000_000
    large_contacts: Rows = 200
    batch_items: Annotated[int, Meta(ge=1, le=1000)] = 1000
    batch_scopes: Annotated[int, Meta(ge=1, le=60)] = 60
    keys: Keys = 3000
    sessions: Rows = 100
    workspaces: Annotated[int, Meta(ge=1, le=10_000)] = 100
    readers: Connections = 60
    uploads: Connections = 200
    exports: Annotated[int, Meta(ge=1, le=100)] = 10
    audit_rows: Keys = 2000
    addresses: Connections = 100
    searchers: Annotated[int, Meta(ge=1, le=200)] = 4
    contacts: Rows = 2000


class Flood(Struct):
    about: str
    status: int  # the answer which shows that the server took on the work
    streams: Sequence[Stream] = ()
    act: Callable[[float], Awaitable[list[Sample]]] | None = None
    """Work that is not a stream. It is given the time at which the phase ends."""
    holds_memory: bool = False
    delays_logins: bool = False


def new_contact(rig: Rig, token: str, **fields: object) -> bytes:
    return rig.request("POST", "contacts/", token, {"email": _EMAIL, **fields})


def login(rig: Rig, account: Account) -> bytes:
    return rig.request("POST", "auth/login/", None, account._asdict())


async def _admin(rig: Rig) -> tuple[str, str]:
    """Return a new workspace's id, and a key that may do everything there."""
    workspace_id = await rig.workspace()
    return workspace_id, (await rig.key(workspace_id, scopes=["admin:*"])).token


async def _member(rig: Rig, workspace_id: str) -> tuple[str, str]:
    """Return a new member's path and access token."""
    user_id, account = await rig.user()
    await rig.join(workspace_id, user_id)
    return f"members/{user_id}/", await rig.log_in(account)


def _new_key(rig: Rig, token: str, **terms: object) -> bytes:
    body = {"name": "loadtest", "scopes": ["contacts:write"], **terms}
    return rig.request("POST", "api-keys/", token, body)


async def _store_cidr_keys(rig: Rig, token: str, count: int) -> None:
    """Each key has blocks of its own, so that a cache of parsed blocks does not hide their cost."""
    blocks = [f"{_FIRST_BLOCK + n}/32" for n in range(min(count, 1000) * _CIDR_BLOCKS)]
    requests = [
        _new_key(rig, token, allowed_cidrs=blocks[first : first + _CIDR_BLOCKS])
        for first in range(0, len(blocks), _CIDR_BLOCKS)
    ]
    await rig.seed(requests, count)


async def _large_page(rig: Rig, sizes: Sizes) -> bytes:
    _, token = await _admin(rig)
    await rig.seed([new_contact(rig, token, custom_fields=_LARGE_FIELDS)], sizes.large_contacts)
    return rig.request("GET", _PAGE, token)


def _once(about: str, *calls: Callable[[], Awaitable[object]]) -> Flood:
    """Make the calls one after another, early in the phase. A refusal stops the run."""

    async def act(end: float) -> list[Sample]:
        await trio.sleep(max(0, end - time.monotonic()) / 5)
        samples = []
        for call in calls:
            sent = time.monotonic()
            await call()
            samples.append(Sample(sent, sent, time.monotonic(), 200))
        return samples

    return Flood(about, 200, act=act)


async def _role_changes(rig: Rig, sizes: Sizes) -> Flood:
    workspace_id, admin = await _admin(rig)
    path, token = await _member(rig, workspace_id)
    await _store_cidr_keys(rig, token, sizes.cidr_keys)
    changes = [rig.request("PATCH", path, admin, {"role": role}) for role in ("viewer", "member")]
    about = f"changes the role of a member with {sizes.cidr_keys:,} keys of 200 CIDR blocks each"
    return Flood(about, 200, [Stream(changes, 1)])


async def _msgpack_bodies(rig: Rig, sizes: Sizes) -> Flood:
    _, token = await _admin(rig)
    body = msgspec.msgpack.encode({"tags": [()] * sizes.body_bytes})
    about = f"sends MessagePack bodies of {sizes.body_bytes:,} empty lists, which must be refused"
    request = rig.request("POST", "contacts/", token, body)
    return Flood(about, 400, [Stream([request], sizes.connections)])


async def _large_pages(rig: Rig, sizes: Sizes) -> Flood:
    about = f"asks for a page of {sizes.large_contacts:,} contacts of 60 KB each"
    return Flood(about, 200, [Stream([await _large_page(rig, sizes)], sizes.connections)])


async def _batches(rig: Rig, sizes: Sizes) -> Flood:
    path, gateway_token = "auth/verify/batch/", rig.server.gateway_token
    try:
        await rig.operator.call_as(gateway_token, "POST", path, {"requests": []})
    except SetupError:
        raise Unavailable(
            "The batches flood needs the server's gateway token. "
            "Set NIMBUS_GATEWAY_TOKEN, or give --data-dir."
        ) from None
    _, token = await _admin(rig)
    choose = partial(random.Random(0).choices, _BATCH_SCOPES, k=sizes.batch_scopes)
    items = [{"token": token, "scope": " ".join(choose())} for _ in range(sizes.batch_items)]
    about = f"sends batches of {sizes.batch_items:,} verdicts with {sizes.batch_scopes} scopes each"
    request = rig.request("POST", path, gateway_token, {"requests": items})
    return Flood(about, 200, [Stream([request], sizes.connections)])


async def _searches(rig: Rig, sizes: Sizes) -> Flood:
    streams = []
    for _ in range(sizes.searchers):
        _, token = await _admin(rig)
        await rig.seed([new_contact(rig, token, company="Example Ltd")], sizes.contacts)
        search = rig.request("GET", "contacts/?search=absent", token)
        streams.append(Stream([search], sizes.connections))
    about = f"searches all {sizes.contacts:,} contacts in each of {sizes.searchers} workspaces"
    return Flood(about, 200, streams)


async def _stalled_readers(rig: Rig, sizes: Sizes) -> Flood:
    act = partial(stall, [rig.url, *rig.more_urls], await _large_page(rig, sizes), sizes.readers)
    about = f"asks for a large page on {sizes.readers} connections, and reads none of them"
    return Flood(about, 200, act=act, holds_memory=True)


async def _unfinished_uploads(rig: Rig, sizes: Sizes) -> Flood:
    _, token = await _admin(rig)
    unfinished = new_contact(rig, token, title="x" * sizes.body_bytes)[:-1]
    act = partial(stall, [rig.url, *rig.more_urls], unfinished, sizes.uploads)
    about = f"sends all but the last byte of {sizes.uploads} bodies of {sizes.body_bytes:,} bytes"
    return Flood(about, NO_ANSWER, act=act, holds_memory=True)


async def _unread_exports(rig: Rig, sizes: Sizes) -> Flood:
    _, token = await _admin(rig)
    await _store_cidr_keys(rig, token, sizes.audit_rows)  # these make the largest rows
    path = "audit-log/export/?format=jsonl"
    about = f"starts {sizes.exports} exports of {sizes.audit_rows:,} audit rows, and reads none"
    if await speaks_http2(rig.url):
        act = partial(stall_http2, rig.url, f"/api/v1/{path}", token, sizes.exports)
        return Flood(f"{about} (over HTTP/2)", 200, act=act, holds_memory=True)
    act = partial(stall, [rig.url], rig.request("GET", path, token), sizes.exports)
    return Flood(f"{about} (over HTTP/1.1)", 200, act=act, holds_memory=True)


def is_on_loopback(url: str) -> bool:
    """Whether the URL's host is one that addresses of 127.0.0.0/8 can reach."""
    host = urlsplit(url).hostname or ""
    address = parse_address(host)
    return host == "localhost" or (isinstance(address, IPv4Address) and address.is_loopback)


def _can_send_from(address: str) -> bool:
    try:
        socket.create_server((address, 0)).close()
    except OSError:
        return False
    return True


async def _wrong_passwords(rig: Rig, sizes: Sizes) -> Flood:
    sources = [str(_FIRST_SOURCE + number) for number in range(sizes.addresses)]
    if not (all(map(is_on_loopback, [rig.url, *rig.more_urls])) and _can_send_from(sources[-1])):
        raise Unavailable(
            "The wrong-passwords flood sends from many addresses of 127.0.0.0/8, so it needs a "
            "server on 127.0.0.1 and a system that has those addresses, as Linux does."
        )
    guess = login(rig, Account(f"loadtest-{secrets.token_hex(4)}-{_EMAIL}", "a wrong password"))
    about = f"tries wrong passwords from {sizes.addresses} IP addresses at once"
    stream = Stream([guess], sizes.addresses, source_addresses=sources)
    return Flood(about, 401, [stream], delays_logins=True)


async def _many_workspaces(rig: Rig, sizes: Sizes) -> Flood:
    user_id, account = await rig.user()
    for _ in range(sizes.workspaces):
        await rig.join(await rig.workspace(), user_id)
    return _once(
        f"has a user of {sizes.workspaces:,} workspaces join another, and log out everywhere",
        partial(rig.join, await rig.workspace(), user_id),
        partial(rig.operator.call_as, await rig.log_in(account), "POST", "auth/logout-all/"),
    )


async def _logout_all(rig: Rig, sizes: Sizes) -> Flood:
    account = await rig.member(await rig.workspace())
    await rig.seed([login(rig, account)], sizes.sessions, connections=1)
    log_out = partial(rig.operator.call_as, await rig.log_in(account), "POST", "auth/logout-all/")
    return _once(f"logs a user out of {sizes.sessions:,} sessions", log_out)


async def _bulk_revocation(rig: Rig, sizes: Sizes) -> Flood:
    workspace_id, admin = await _admin(rig)
    path, token = await _member(rig, workspace_id)
    await rig.seed([_new_key(rig, token)], sizes.keys)
    remove = partial(rig.operator.call_as, admin, "DELETE", path, None, {"revoke_keys": "true"})
    return _once(f"removes a member, and revokes their {sizes.keys:,} keys", remove)


async def _workspace_deletion(rig: Rig, sizes: Sizes) -> Flood:
    workspace_id, token = await _admin(rig)
    await rig.seed([_new_key(rig, token)], sizes.keys)
    await rig.seed([new_contact(rig, token)], sizes.contacts)
    about = f"has its workspace deleted, with {sizes.keys:,} keys and {sizes.contacts:,} contacts"
    return _once(about, partial(rig.delete_workspace, workspace_id))


# Those whose clean-up goes on in the background come last, so that it disturbs few others.
FLOODS: dict[str, Callable[[Rig, Sizes], Awaitable[Flood]]] = {
    "role-changes": _role_changes,
    "msgpack-bodies": _msgpack_bodies,
    "large-pages": _large_pages,
    "batches": _batches,
    "searches": _searches,
    "stalled-readers": _stalled_readers,
    "unfinished-uploads": _unfinished_uploads,
    "unread-exports": _unread_exports,
    "wrong-passwords": _wrong_passwords,
    "many-workspaces": _many_workspaces,
    "logout-all": _logout_all,
    "bulk-revocation": _bulk_revocation,
    "workspace-deletion": _workspace_deletion,
}
