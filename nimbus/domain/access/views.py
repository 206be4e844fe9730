"""Contacts, keys, members and sessions as API responses and webhook events show them."""

from typing import Any

import msgspec
from msgspec import UNSET, Struct, UnsetType

from nimbus.domain.limits.bucket import Meter
from nimbus.domain.limits.workspace_limits import WorkspaceLimits
from nimbus.domain.records import ApiKey, Contact, Member, Metadata, Session
from nimbus.domain.scopes import Role, ScopeCatalogue, Scopes
from nimbus.domain.times import format_time


class ContactView(Struct):
    id: str
    workspace_id: str
    email: str
    first_name: str | None
    last_name: str | None
    company: str | None
    title: str | None
    phone: str | None
    tags: tuple[str, ...]
    custom_fields: dict[str, Any]
    created_at: str
    updated_at: str


def contact_view(contact: Contact) -> ContactView:
    times: dict[str, Any] = {
        "created_at": format_time(contact.created_at),
        "updated_at": format_time(contact.updated_at),
    }
    return ContactView(**msgspec.structs.asdict(contact) | times)


class KeyView(Struct):
    id: str
    workspace_id: str
    name: str
    prefix: str
    scopes: Scopes
    expires_at: str | None
    allowed_cidrs: tuple[str, ...]
    workspace_ids: tuple[str, ...]
    rate_limit: int | None
    created_at: str
    created_by: str | None
    last_used_at: str | None
    request_count: int
    revoked_at: str | None
    replaced_by: str | None
    # A key that is on, or has no metadata, leaves these out.
    disabled: bool | UnsetType = UNSET
    disabled_by_admin: bool | UnsetType = UNSET
    metadata: Metadata | UnsetType = UNSET
    key: str | UnsetType = UNSET


def key_view(
    catalogue: ScopeCatalogue,
    limits: WorkspaceLimits,
    key: ApiKey,
    meter: Meter,
    secret: str | UnsetType = UNSET,
) -> KeyView:
    return KeyView(
        id=key.id,
        workspace_id=key.workspace_id,
        name=key.name,
        prefix=key.prefix,
        scopes=catalogue.within_role(key.scopes, key.creator_role),
        expires_at=format_time(key.expires_at),
        allowed_cidrs=key.allowed_cidrs,
        workspace_ids=key.workspace_ids,
        rate_limit=limits.own_limit_of(key),
        created_at=format_time(key.created_at),
        created_by=key.created_by,
        last_used_at=format_time(meter.last_used_at),
        request_count=meter.uses,
        revoked_at=format_time(key.revoked_at),
        replaced_by=key.replaced_by,
        disabled=key.disabled or UNSET,
        disabled_by_admin=key.disabled_by_admin if key.disabled else UNSET,
        metadata=key.metadata or UNSET,
        key=secret,
    )


class MemberView(Struct):
    id: str
    user_id: str
    workspace_id: str
    email: str
    role: Role
    disabled: bool
    created_at: str


def member_view(member: Member) -> MemberView:
    return MemberView(
        id=member.user_id,
        user_id=member.user_id,
        workspace_id=member.workspace_id,
        email=member.email,
        role=member.role,
        disabled=member.disabled,
        created_at=format_time(member.created_at),
    )


class SessionView(Struct):
    id: str
    workspace_id: str
    user_id: str
    current: bool
    device: str
    ip: str | None
    connection_id: str | None
    client_id: str | None
    created_at: str
    last_used_at: str
    refresh_expires_at: str


def session_origin(session: Session) -> dict[str, str]:
    """Return the details by which an audit row says where a session came from."""
    named = {"connection_id": session.connection_id, "client_id": session.app_id}
    return {name: value for name, value in named.items() if value is not None}


def session_view(session: Session, meter: Meter, current_id: str | None = None) -> SessionView:
    return SessionView(
        id=session.id,
        workspace_id=session.workspace_id,
        user_id=session.user_id,
        current=session.id == current_id,
        device=session.device,
        ip=session.ip,
        connection_id=session.connection_id,
        client_id=session.app_id,
        created_at=format_time(session.created_at),
        last_used_at=format_time(meter.last_used_at or session.created_at),
        refresh_expires_at=format_time(session.refresh_expires_at),
    )
