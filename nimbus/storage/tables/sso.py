"""SQL for SSO connections, and for their links to members."""

import hashlib
from collections.abc import Callable, Hashable

from nimbus.domain.errors import Problem
from nimbus.domain.records import SessionTerms
from nimbus.domain.sso.connections import Connection
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Statement, changed_meanwhile
from nimbus.storage.table import Table
from nimbus.storage.tables.bulk_changes import EPOCH, covering, not_deleted
from nimbus.storage.tables.users import USERS

CONNECTIONS = Table(
    "sso_connections",
    Connection,
    json_columns=["domains", "group_roles", "redirect_uris", "metadata"],
    visible_if=not_deleted("sso_connections.id", "sso_connections.workspace_id"),
)
_IS_DROPPED = f"EXISTS (SELECT 1 {covering('drop_links', 'sso_links', 'connection_id')})"
_LINK = f"FROM sso_links WHERE connection_id = $1 AND subject = $2 AND NOT {_IS_DROPPED}"


def connections_of(workspace_id: str) -> Statement:
    return CONNECTIONS.select("workspace_id = $1 ORDER BY id", workspace_id)


async def find_connections(database: Database, lane: Hashable, identifier: str) -> list[Connection]:
    """Return the connection with this id, or all connections of the workspace with this id."""
    query = CONNECTIONS.select("id = $1 OR workspace_id = $1 ORDER BY id", identifier)
    return CONNECTIONS.parse(await database.read(lane, query))


def claim_metadata_reading(connection: Connection, now: float) -> Statement:
    """Let only one of the logins that find the provider's metadata stale fetch it again."""
    return Statement(
        "UPDATE sso_connections SET metadata_read_at = $3 WHERE id = $1 AND metadata_read_at = $2",
        (connection.id, connection.metadata_read_at, float(now)),
        if_no_row=changed_meanwhile,
    )


def _subject_digest(subject: str) -> str:
    """Hash the subject to a fixed length, since PostgreSQL cannot index long text."""
    return hashlib.sha256(subject.encode()).hexdigest()


def linked_user(connection_id: str, subject: str) -> Statement:
    return USERS.select(
        f"id IN (SELECT user_id {_LINK})",
        connection_id,
        _subject_digest(subject),
    )


def members_with_email(workspace_id: str, email: str) -> Statement:
    """Select by e-mail address. Two can match: a local account, and a user invited after it."""
    return USERS.select(
        "email = $2 AND EXISTS (SELECT 1 FROM members"
        " WHERE workspace_id = $1 AND user_id = users.id) ORDER BY id",
        workspace_id,
        email,
    )


def links_with_email(connection_id: str, email: str) -> Statement:
    return Statement(
        f"SELECT user_id FROM {USERS.source} CROSS JOIN sso_links WHERE email = $2"
        " AND workspace_id = (SELECT workspace_id FROM sso_connections WHERE id = $1)"
        f" AND user_id = users.id AND connection_id = $1 AND NOT {_IS_DROPPED}",
        (connection_id, email),
    )


def nonce_of_link(connection_id: str, subject: str) -> Statement:
    return Statement(f"SELECT nonce {_LINK}", (connection_id, _subject_digest(subject)))


def link(connection: Connection, subject: str, user_id: str, nonce: str) -> list[Statement]:
    """Insert the link, in place of any that a bulk change hides or that a deleted user left."""
    values = (connection.id, _subject_digest(subject), connection.workspace_id, user_id)
    delete = f"DELETE FROM sso_links WHERE ({_IS_DROPPED} OR NOT {not_deleted('user_id')}) AND"
    return [
        Statement(f"{delete} connection_id = $1 AND subject = $2", values[:2]),
        Statement(
            f"{delete} workspace_id = $1 AND user_id = $2 AND connection_id = $3",
            (*values[2:], connection.id),
        ),
        Statement(
            "INSERT INTO sso_links (connection_id, subject, workspace_id, user_id, nonce, epoch)"
            f" VALUES ($1, $2, $3, $4, $5, {EPOCH})",
            (*values, nonce),
        ),
    ]


def require_link(terms: SessionTerms, user_id: str, if_gone: Callable[[], Problem]) -> Statement:
    """Refuse the transaction if the link has ended, with the membership or a change of provider.

    Also refuse it if the terms rely on the provider's second factor, and that is not trusted.
    """
    return Statement(
        "UPDATE sso_links SET user_id = $3"
        " WHERE workspace_id = $1 AND connection_id = $2 AND user_id = $3 AND nonce = $4"
        f" AND NOT {_IS_DROPPED} AND EXISTS"
        f" (SELECT 1 FROM {CONNECTIONS.source} WHERE id = $2 AND (trust_provider_mfa OR NOT $5))",
        (terms.workspace_id, terms.connection_id, user_id, terms.link_nonce, terms.two_factor),
        if_no_row=if_gone,
    )
