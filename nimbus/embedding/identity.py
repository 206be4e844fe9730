"""The identity of the caller, as a guarded application sees it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from nimbus.domain.scopes import allows

IDENTITY = "nimbus.identity"


@dataclass(frozen=True, slots=True)
class Identity:
    type: str
    """Either "user", "api_key" or "oauth" (an app that acts for a user)."""
    subject: str
    """The id of the user or of the key."""
    workspace_id: str
    """The request's verified workspace. Separate data by this, never by a header or a URL."""
    scopes: tuple[str, ...]
    email: str | None = None
    plan: str | None = None
    """The plan of the request's workspace."""
    workspace_metadata: dict[str, Any] | None = field(default=None, hash=False)
    """Like `key_metadata`, it is this request's own copy, so changing it changes nothing else."""
    key_metadata: dict[str, Any] | None = field(default=None, hash=False)

    def has_scope(self, scope: str) -> bool:
        return allows(self.scopes, scope)


def identity_of(scope: Mapping[str, Any]) -> Identity:
    """Return the caller's identity from an ASGI scope, such as `request.scope`.

    Raises LookupError if the route is public or the application is not guarded.
    """
    identity = scope.get(IDENTITY)
    if not isinstance(identity, Identity):
        raise LookupError("This request has no identity: its route is public, or not guarded.")
    return identity
