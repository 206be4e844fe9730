"""Changes to SSO connections. An actor does not cache them, so each change reads the database."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from msgspec.structs import replace

from nimbus.actors.messages.sessions import end_sessions_of
from nimbus.actors.state.draft import Draft
from nimbus.actors.state.message_types import Change
from nimbus.domain import errors
from nimbus.domain.scopes import ADMIN, require_scopes
from nimbus.domain.sso.connections import MOST_CONNECTIONS, Connection
from nimbus.domain.sso.saml_metadata import ProviderMetadata
from nimbus.storage.drivers.driver import changed_meanwhile
from nimbus.storage.tables.bulk_changes import BulkChange, begin
from nimbus.storage.tables.members import admins_with_a_password
from nimbus.storage.tables.sso import CONNECTIONS, connections_of
from nimbus.storage.tables.workspaces import WORKSPACES


async def stored_connections(draft: Draft) -> dict[str, Connection]:
    (rows,) = await draft.read(connections_of(draft.state.id))
    return {each.id: each for each in CONNECTIONS.parse(rows)}


async def stored_connection(draft: Draft, connection_id: str) -> Connection:
    if connection := (await stored_connections(draft)).get(connection_id):
        return connection
    raise errors.not_found("SSO connection")


def require_enterprise(draft: Draft) -> None:
    if not draft.state.policy.enterprise:
        raise errors.tier_required("Single sign-on")


def _require_admin(draft: Draft) -> None:
    require_scopes(draft.caller.scopes, [ADMIN])
    draft.caller.require_unnarrowed()


class CreateConnection(Change[Connection]):
    connection: Connection

    async def plan(self, draft: Draft) -> Connection:
        _require_admin(draft)
        require_enterprise(draft)
        if len(await stored_connections(draft)) >= MOST_CONNECTIONS:
            raise errors.conflict(
                f"A workspace may have {MOST_CONNECTIONS} connections. Delete one."
            )
        draft.write(CONNECTIONS.insert(self.connection))
        draft.audit("sso_connection.created", self.connection.id, type=self.connection.type)
        return self.connection


class EditConnection(Change[Connection]):
    seen: Connection  # the connection as it was when `values` were validated
    values: Mapping[str, Any]

    async def plan(self, draft: Draft) -> Connection:
        _require_admin(draft)
        require_enterprise(draft)
        before = await stored_connection(draft, self.seen.id)
        if before.authority != self.seen.authority:
            raise changed_meanwhile()
        after = replace(before, **self.values)
        changed = [name for name in self.values if getattr(before, name) != getattr(after, name)]
        is_replaced = after.authority != before.authority
        if is_replaced:  # at another provider, the same user id may be another person
            draft.write(*begin(BulkChange("drop_links", draft.state.id, after.id, draft.now)))
        if is_replaced or (before.trust_provider_mfa and not after.trust_provider_mfa):
            end_sessions_of(draft, after.id)
        draft.write(CONNECTIONS.update(after))
        draft.audit("sso_connection.updated", after.id, fields=changed)
        return after


class RenewMetadata(Change[Connection]):
    """Stores SAML metadata that was just downloaded, unless its URL or entity ID differs."""

    seen: Connection
    metadata: ProviderMetadata

    async def plan(self, draft: Draft) -> Connection:
        connection = await stored_connection(draft, self.seen.id)
        expected = (self.seen.idp_metadata_url, self.metadata.entity_id)
        if (connection.idp_metadata_url, connection.authority) != expected:
            return connection
        connection = replace(connection, metadata=self.metadata)
        draft.write(CONNECTIONS.update(connection, ["metadata"]))
        draft.audit("sso_connection.metadata_renewed", connection.id)
        return connection


async def _refuse_admin_lockout(draft: Draft) -> None:
    """Keys are exempt: a key outlives the connection, and may be deleting a hijacked one."""
    session = draft.caller.session
    if session is not None and session.connection_id is not None:
        (admins,) = await draft.read(admins_with_a_password(draft.state.id))
        if not admins:
            raise errors.conflict(
                "Every admin signs in through this connection, so nobody could manage the "
                "workspace. Add another connection, or invite an admin with a password, first."
            )


class DeleteConnection(Change[None]):
    """Deletes a connection, on any tier. Members stay, and another one can match them by e-mail."""

    connection_id: str
    urgent = True

    async def plan(self, draft: Draft) -> None:
        _require_admin(draft)
        others = await stored_connections(draft)
        if (connection := others.pop(self.connection_id, None)) is None:
            raise errors.not_found("SSO connection")
        is_last = connection.authority and not any(each.authority for each in others.values())
        if is_last and draft.state.policy.require_sso:
            raise errors.conflict(
                "This workspace requires single sign-on, and has no other connection. "
                "Turn require_sso off first."
            )
        if is_last:
            await _refuse_admin_lockout(draft)
        if is_last and draft.workspace.require_sso:
            # The standard tier ignores require_sso, but an upgrade would then lock everyone out.
            workspace = replace(draft.workspace, require_sso=False)
            draft.write(WORKSPACES.update(workspace))
            draft.audit("workspace.updated", workspace.id, require_sso=False)
            draft.then(partial(draft.state.put_workspace, workspace))
        end_sessions_of(draft, connection.id)
        draft.write(*begin(BulkChange("delete", draft.state.id, connection.id, draft.now)))
        draft.audit("sso_connection.deleted", connection.id, name=connection.name)
