"""Fills a data folder through the service's own actors, before a server is started on it.

Sessions are opened without a password check, which would take minutes and is not what is measured.
"""

from dataclasses import dataclass, field
from pathlib import Path

import trio

from nimbus.actors.messages.keys import CreateKey
from nimbus.actors.messages.sessions import OpenSession
from nimbus.domain.access.callers import Author, operator_in
from nimbus.domain.ids import new_id
from nimbus.domain.limits.bucket import HIGHEST_LIMIT
from nimbus.domain.records import SessionTerms
from nimbus.flows.accounts import users, workspaces
from nimbus.flows.service.passwords import generate_password
from nimbus.flows.service.service import Service
from nimbus.flows.startup.open_service import open_service
from nimbus.settings.definitions import Settings

KINDS = ("API key", "JWT")
CLIENT_NETWORK = "198.18.0.0/15"  # set aside for benchmarks by RFC 2544
_KEY_TERMS = {
    "name": "bench",
    "scopes": ("campaigns:read", "contacts:read", "contacts:write"),
    "allowed_cidrs": ("127.0.0.0/8", CLIENT_NETWORK),
    "expires_at": 2.0**34,
}


@dataclass
class Seeded:
    workspace_id: str = ""
    keys: list[str] = field(default_factory=list)
    tokens: list[str] = field(default_factory=list)

    def by_kind(self) -> dict[str, list[str]]:
        return dict(zip(KINDS, (self.keys, self.tokens), strict=True))


async def _fill(service: Service, seeded: Seeded, keys: int, sessions: int) -> None:
    created = await workspaces.create_workspace(
        service, Author(operator_in()), "bench", "enterprise"
    )
    home = seeded.workspace_id = created.id
    by = Author(operator_in(home))
    limits = {"key_rate_limit": HIGHEST_LIMIT, "user_rate_limit": HIGHEST_LIMIT}
    await workspaces.edit_workspace(service, by, limits)
    for _ in range(keys):
        secret, minted = service.mint.new_key(home)
        await service.submit(CreateKey(minted, _KEY_TERMS, by=by))
        seeded.keys.append(secret)
    if sessions:
        user = await users.new_user(service, f"{home}@example.com", generate_password())
        await users.create_user(service, by, user)
        await workspaces.put_member(service, by, user.id, "member")
    for _ in range(sessions):
        token = service.mint.new_refresh_token(home, new_id("ses", service.clock()))
        change = OpenSession(
            user, token, SessionTerms(device="bench"), service.settings, by=Author(None)
        )
        grant = await service.workspaces.ask(home, change)
        issued_at = grant.issued_at
        seeded.tokens.append(
            service.access_tokens.issue(grant.session, user.email, issued_at, issued_at + 3600)
        )


def seed(
    data_dir: Path,
    *,
    count: int = 1,
    keys: int = 1,
    sessions: int = 0,
    database_url: str | None = None,
) -> list[Seeded]:
    """Make `count` workspaces with that many keys and sessions each."""
    seeded = [Seeded() for _ in range(count)]
    remaining = iter(seeded)

    async def fill_some(service: Service) -> None:
        for each in remaining:
            await _fill(service, each, keys, sessions)

    async def fill_all() -> None:
        async with (
            open_service(Settings(data_dir, database_url=database_url)) as service,
            trio.open_nursery() as nursery,
        ):
            for _ in range(64):
                nursery.start_soon(fill_some, service)

    trio.run(fill_all)
    return seeded
