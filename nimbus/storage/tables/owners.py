"""Ends invitations and webhooks in the transaction in which their owner loses the right to them.

The check reads storage, not an actor's state, because the owner may be a key of another workspace,
or an account that no actor changes. It runs before a change as well as after it. No transaction
marks an owner's expiry, so extending the expiry date would otherwise revive what it owned.
The `owned_...` functions return queries that select what `end_ownerless` is to check.
"""

from collections.abc import Collection, Generator, Hashable, Iterable, Sequence
from typing import TypeVar

import msgspec

from nimbus.domain.access.callers import Author
from nimbus.domain.access.owners import Owners, RequiredRights
from nimbus.domain.audit.chain import AuditRow
from nimbus.domain.records import Policy
from nimbus.domain.scopes import ADMIN
from nimbus.storage.audit.appending import audit_row
from nimbus.storage.bulk import for_each_of, for_rows
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Row, Script, Statement
from nimbus.storage.tables.keys import KEYS
from nimbus.storage.tables.members import MEMBERS
from nimbus.storage.tables.sessions import SESSIONS
from nimbus.storage.tables.workspaces import WORKSPACES

T = TypeVar("T")
Reading = Generator[Statement, Sequence[Row], T]
"""A generator that yields queries, is sent the rows of each, and returns a result."""

NOTICE_WAKEUP = "webhook notices"
_REASON = "owner_lost_access"
_MOST_INVITATIONS_AUDITED = 100  # per sender; more share one audit row, to keep the commit short

# One sender's invitations are all kept or all ended, so they are selected as one row with no id.
_SENDERS = f"SELECT workspace_id, invited_by, '[\"{ADMIN}\"]', '' FROM invitations WHERE"
_WEBHOOKS = "SELECT workspace_id, owner_id, scopes, id FROM webhooks WHERE active AND"
_ENABLED_MEMBERS = MEMBERS.select(
    "(workspace_id, user_id) IN (SELECT * FROM (VALUES {}) AS places) AND NOT disabled"
).sql
_OF_SENDER = "FROM invitations WHERE workspace_id = $1 AND invited_by = $2"
_TURN_OFF = (
    f"UPDATE webhooks SET active = FALSE, disabled_reason = '{_REASON}', notice_due = TRUE,"
    " updated_at = $2, revision = revision + 1 WHERE id = $1"
)
_EXPIRED_OWNERS = (
    "SELECT owner_id FROM (SELECT invited_by AS owner_id FROM invitations"
    " UNION SELECT owner_id FROM webhooks WHERE active) AS owners"
    " WHERE (SELECT expires_at FROM api_keys WHERE id = owner_id) <= $1"
    " OR (SELECT expires_at FROM sessions WHERE id = owner_id) <= $1"
)


def owned_by(owner_ids: Iterable[str]) -> list[Statement]:
    sql = f"{_SENDERS} invited_by IN ({{0}}) UNION {_WEBHOOKS} owner_id IN ({{0}})"
    return list(for_each_of(sql, owner_ids))


def owned_through_member(user_id: str, home_id: str) -> list[Statement]:
    """Select what depends on the user's role in one workspace, there or in any other.

    That is what they and their apps own there, and what their keys own there or from there.
    """
    return [_owned_through(user_id, home_id)]


def owned_through_account(user_id: str) -> list[Statement]:
    return [_owned_through(user_id, "")]


def _owned_through(user_id: str, home_id: str) -> Statement:
    """The search starts from the things, since a user may have far more keys and sessions."""
    places = "SELECT workspace_id FROM members WHERE user_id = $1 UNION SELECT $2"

    def condition(table: str, owner: str) -> str:
        return (
            f"workspace_id IN ({places}) AND ("
            f"($2 IN ('', workspace_id) AND ({owner} = $1"
            f" OR $1 = (SELECT user_id FROM sessions WHERE id = {owner})))"
            f" OR $1 = (SELECT created_by FROM api_keys WHERE id = {owner}"
            f" AND $2 IN ('', api_keys.workspace_id, {table}.workspace_id)))"
        )

    senders, webhooks = condition("invitations", "invited_by"), condition("webhooks", "owner_id")
    return Statement(f"{_SENDERS} {senders} UNION {_WEBHOOKS} {webhooks}", (user_id, home_id))


def owned_by_apps_in(workspace_id: str) -> list[Statement]:
    return [Statement(f"{_WEBHOOKS} workspace_id = $1 AND owner_id LIKE 'ses%'", (workspace_id,))]


def _rows_for(sql: str, ids: Iterable[str]) -> Reading[list[Row]]:
    rows: list[Row] = []
    for query in for_each_of(sql, sorted(set(ids))):
        rows += yield query
    return rows


def _read_owners(claims: Collection[RequiredRights]) -> Reading[Owners]:
    def named(prefix: str) -> list[str]:
        return [claim.owner_id for claim in claims if claim.owner_id.startswith(prefix)]

    by_id = "id IN ({})"
    keys = KEYS.parse((yield from _rows_for(KEYS.select(by_id).sql, named("key_"))))
    grants = SESSIONS.parse((yield from _rows_for(SESSIONS.select(by_id).sql, named("ses_"))))
    user_behind = {key.id: key.created_by for key in keys if key.workspace_ids}
    user_behind |= {grant.id: grant.user_id for grant in grants}
    user_behind |= {user_id: user_id for user_id in named("usr_")}
    memberships = {
        (claim.workspace_id, user_id)
        for claim in claims
        if (user_id := user_behind.get(claim.owner_id))
    }
    members = []
    for query in for_rows(_ENABLED_MEMBERS, sorted(memberships)):
        members += MEMBERS.parse((yield query))
    homes = yield from _rows_for(WORKSPACES.select(by_id).sql, (it.workspace_id for it in grants))
    return Owners(
        keys={key.id: key for key in keys},
        grants={grant.id: grant for grant in grants},
        roles={(member.workspace_id, member.user_id): member.role for member in members},
        policies={home.id: Policy.of(home) for home in WORKSPACES.parse(homes)},
    )


async def upheld_claims(
    database: Database, lane: Hashable, claims: Collection[RequiredRights], now: float
) -> set[RequiredRights]:
    """Return the rights that their owners still have. Ask before each use, since owners expire."""
    reading = _read_owners(claims)
    try:
        query = next(reading)
        while True:
            query = reading.send(await database.read(lane, query))
    except StopIteration as done:
        owners: Owners = done.value
    return {claim for claim in claims if owners.have_rights(claim, now)}


def end_ownerless(queries: Sequence[Statement], now: float) -> Statement:
    """Delete each invitation, and turn off each webhook, whose owner has no right to it."""
    audited: list[AuditRow] = []

    def audit(claim: RequiredRights, action: str, target_id: str, **details: object) -> None:
        details["reason"] = _REASON
        row = audit_row(claim.workspace_id, now, Author(None), action, target_id, details)
        audited.append(row.held_back)

    def end_invitations(claim: RequiredRights) -> Script:
        sender = (claim.workspace_id, claim.owner_id)
        rows = yield Statement(f"SELECT id {_OF_SENDER}", sender)
        if len(rows) > _MOST_INVITATIONS_AUDITED:
            audit(claim, "invitation.withdrawn", claim.owner_id, invitations=len(rows))
        else:
            for (invitation_id,) in rows:
                audit(claim, "invitation.withdrawn", invitation_id)
        _ = yield Statement(f"DELETE {_OF_SENDER}", sender)

    def script() -> Script:
        audited.clear()  # a transaction can be tried more than once
        owned: set[tuple[RequiredRights, str]] = set()
        for query in queries:
            for workspace_id, owner_id, scopes, webhook_id in (yield query):
                claim = RequiredRights(workspace_id, owner_id, tuple(msgspec.json.decode(scopes)))
                owned.add((claim, webhook_id))
        owners = yield from _read_owners([claim for claim, _ in owned])
        for claim, webhook_id in sorted(it for it in owned if not owners.have_rights(it[0], now)):
            if webhook_id:
                _ = yield Statement(_TURN_OFF, (webhook_id, float(now)))
                audit(claim, "webhook.disabled", webhook_id)
            else:
                yield from end_invitations(claim)

    return Statement("", script=script, held_back=audited, wakes=NOTICE_WAKEUP)


def with_owners_checked(
    transaction: Iterable[Statement], queries: Sequence[Statement], now: float
) -> list[Statement]:
    """Put `end_ownerless` before and after a transaction that can change the owners' rights."""
    return [end_ownerless(queries, now), *transaction, end_ownerless(queries, now)]


async def end_owned_by_expired(database: Database, now: float) -> None:
    query = Statement(_EXPIRED_OWNERS, (float(now),))
    for (owner_id,) in await database.read("expired owners", query):
        await database.commit([end_ownerless(owned_by([owner_id]), now)])
