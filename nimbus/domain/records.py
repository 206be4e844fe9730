"""What is stored. Records are immutable: a change makes a new one, which counts once committed."""

from typing import Any, Literal

from msgspec import Struct

from nimbus.domain.scopes import Role, Scopes

Tier = Literal["standard", "enterprise"]

STANDARD_USER_LIMIT = 120
STANDARD_KEY_LIMIT = 600


class Workspace(Struct, frozen=True, gc=False):
    id: str
    name: str
    tier: Tier
    created_at: float
    # Kept, but without effect, while the tier is standard.
    user_rate_limit: int | None = None
    key_rate_limit: int | None = None
    workspace_rate_limit: int | None = None
    cors_origins: tuple[str, ...] = ()


class Policy(Struct, frozen=True, gc=False):
    """The settings of a workspace that are in force on its tier."""

    enterprise: bool = False
    user_rate_limit: int = STANDARD_USER_LIMIT
    key_rate_limit: int = STANDARD_KEY_LIMIT
    workspace_rate_limit: int | None = None
    cors_origins: tuple[str, ...] = ()

    @classmethod
    def of(cls, workspace: Workspace | None) -> "Policy":
        if workspace is None or workspace.tier != "enterprise":
            return cls()
        return cls(
            True,
            workspace.user_rate_limit or STANDARD_USER_LIMIT,
            workspace.key_rate_limit or STANDARD_KEY_LIMIT,
            workspace.workspace_rate_limit,
            workspace.cors_origins,
        )


class User(Struct, frozen=True, gc=False):
    id: str
    email: str
    password_hash: str
    created_at: float
    disabled: bool = False


class Member(Struct, frozen=True, gc=False):
    workspace_id: str
    user_id: str
    email: str
    disabled: bool
    role: Role
    created_at: float


class Session(Struct, frozen=True, gc=False):
    id: str
    workspace_id: str
    user_id: str
    scopes: Scopes | None
    device: str
    ip: str | None
    created_at: float
    refresh_digest: bytes
    refresh_expires_at: float
    # When neither its refresh token nor its last access token is of use any more.
    expires_at: float
    # Refresh tokens still in their grace time, oldest first: hex digest, and when the grace ends.
    replaced_tokens: tuple[tuple[str, float], ...] = ()


class ApiKey(Struct, frozen=True, gc=False):
    id: str
    workspace_id: str
    name: str
    prefix: str
    digest: bytes
    scopes: Scopes
    created_at: float
    created_by: str | None
    # The creator's latest role here. It caps the key's scopes, and stays when the creator leaves.
    creator_role: Role
    expires_at: float | None = None
    allowed_cidrs: tuple[str, ...] = ()
    workspace_ids: tuple[str, ...] = ()
    rate_limit: int | None = None
    revoked_at: float | None = None
    replaced_by: str | None = None

    def has_expired(self, now: float) -> bool:
        return self.expires_at is not None and now >= self.expires_at


class Contact(Struct, frozen=True):
    id: str
    workspace_id: str
    created_at: float
    updated_at: float
    email: str
    first_name: str | None = None
    last_name: str | None = None
    company: str | None = None
    title: str | None = None
    phone: str | None = None
    tags: tuple[str, ...] = ()
    custom_fields: dict[str, Any] = {}
