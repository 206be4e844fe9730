"""The main stored records. They are immutable: a change makes a new one, used once committed."""

from typing import Any, Literal

from msgspec import Struct

from nimbus.domain.scopes import Role, Scopes

Tier = Literal["standard", "enterprise"]
Metadata = dict[str, Any]


class Workspace(Struct, frozen=True, gc=False):
    id: str
    name: str
    tier: Tier
    created_at: float
    require_two_factor: bool = False
    # The next five are kept, but have no effect, while the tier is standard. Under a plan the rate
    # limits among them count on any tier.
    user_rate_limit: int | None = None
    key_rate_limit: int | None = None
    workspace_rate_limit: int | None = None
    cors_origins: tuple[str, ...] = ()
    require_sso: bool = False
    # Only the operator sets the rest.
    plan: str | None = None  # None for the default plan, if there is one
    limit_overrides: dict[str, int] = {}
    suspended: bool = False
    metadata: Metadata | None = None


class Policy(Struct, frozen=True, gc=False):
    """The settings of a workspace that are in force on its tier, apart from its limits."""

    enterprise: bool = False
    cors_origins: tuple[str, ...] = ()
    require_sso: bool = False
    require_two_factor: bool = False

    @classmethod
    def of(cls, workspace: Workspace | None) -> "Policy":
        if workspace is None:
            return cls()
        if workspace.tier != "enterprise":
            return cls(require_two_factor=workspace.require_two_factor)
        return cls(
            True, workspace.cors_origins, workspace.require_sso, workspace.require_two_factor
        )


class User(Struct, frozen=True, gc=False):
    id: str
    email: str
    password_hash: str
    created_at: float
    disabled: bool = False
    # The workspace whose identity provider made this account, if one did. Such an account has no
    # password, joins no other workspace, and reserves its e-mail address nowhere else.
    local_to: str | None = None
    # Incremented when the account is disabled, enabled or renamed, to invalidate its tickets.
    ticket_version: int = 0


class Factor(Struct, frozen=True, gc=False):
    id: str
    user_id: str
    method: Literal["totp", "webauthn"]
    name: str
    created_at: float
    secret: bytes  # a sealed TOTP secret, or a WebAuthn public key
    counter: int  # the last time step or signature count that was accepted
    credential_id: str = ""  # WebAuthn's, in base64url
    transports: tuple[str, ...] = ()
    last_used_at: float | None = None


class Invitation(Struct, frozen=True, gc=False):
    id: str
    workspace_id: str
    email: str
    role: Role
    invited_by: str  # a user, a key, or "operator"
    created_at: float
    expires_at: float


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
    # When both the refresh token and the last access token will have expired.
    expires_at: float
    # Refresh tokens still in their grace time, oldest first: hex digest, and when the grace ends.
    replaced_tokens: tuple[tuple[str, float], ...] = ()
    two_factor: bool = False  # whether a second factor was shown
    connection_id: str | None = None  # the SSO connection that it came through
    app_id: str | None = None  # the OAuth app that holds it

    @property
    def is_confined(self) -> bool:
        """Whether the session works only in its home, whose admins chose the provider or app."""
        return self.connection_id is not None or self.app_id is not None


class SessionTerms(Struct, frozen=True):
    """What a login asks for, and how the user authenticated."""

    workspace_id: str | None = None
    scopes: Scopes | None = None
    device: str = ""
    in_browser: bool = False  # gets the console's cookie in place of tokens
    two_factor: bool = False
    connection_id: str | None = None
    app_id: str | None = None
    link_nonce: str = ""  # identifies the row of `sso_links` that this SSO login relied on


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
    limit_set_by_admin: bool = False  # if not, the workspace's key_rate_limit caps `rate_limit`
    # A cap on `creator_role`, for a key to which Nimbus 0.1.0 may have added hidden scopes.
    role_ceiling: Role | None = None
    # After a rotation, the first key of the line. A plan counts the whole line as one key.
    lineage_id: str | None = None
    disabled: bool = False
    disabled_by_admin: bool = False  # if so, only an admin can turn it on again
    metadata: Metadata | None = None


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
