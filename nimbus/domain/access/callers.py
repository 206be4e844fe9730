"""The caller behind a credential, the author of a change, and the verdict on a request."""

from typing import Literal, final

from msgspec import Struct

from nimbus.domain.errors import Problem, insufficient_scope
from nimbus.domain.limits.bucket import LimitStatus
from nimbus.domain.limits.charging import Charge
from nimbus.domain.records import Metadata, Session
from nimbus.domain.scopes import ADMIN, Scopes


class Caller(Struct, frozen=True, gc=False):
    type: Literal["user", "api_key", "oauth", "operator"]
    credential_id: str  # the session or the key
    user_id: str | None  # for a key, its creator
    email: str | None
    home_id: str  # where the credential was issued, and is charged
    workspace_id: str  # where this request acts
    granted: Scopes | None  # what the credential itself is limited to
    scopes: Scopes  # `granted`, cut down to the role in `workspace_id`
    workspaces: tuple[str, ...]
    session: Session | None = None
    plan: str | None = None  # that of `workspace_id`, like the metadata
    workspace_metadata: Metadata | None = None
    key_metadata: Metadata | None = None
    lineage_id: str | None = None

    @property
    def subject(self) -> str:
        return self.credential_id if self.session is None else self.session.user_id

    @property
    def confined_to(self) -> str | None:
        """For an SSO or OAuth session, the only workspace that it may see. Otherwise None."""
        return self.home_id if self.session is not None and self.session.is_confined else None

    @property
    def lane(self) -> str:
        """The queue in which this caller waits for the database. The operator has their own."""
        return "operator" if self.type == "operator" else self.workspace_id

    @property
    def is_admin(self) -> bool:
        return ADMIN in self.scopes

    def require_unnarrowed(self) -> None:
        if self.type == "oauth":
            raise insufficient_scope(ADMIN, "An OAuth token cannot do this, whatever its scopes.")
        if self.granted is not None and ADMIN not in self.granted:
            raise insufficient_scope(
                ADMIN,
                "A narrowed token or a scoped key cannot do this. "
                f"Log in without scopes, or use a key with {ADMIN}.",
            )


def operator_in(workspace_id: str = "") -> Caller:
    return Caller(
        "operator", "operator", None, None, workspace_id, workspace_id, None, (ADMIN,), ()
    )


class Author(Struct, frozen=True, gc=False):
    """Who makes a change and from where, for the audit row. A login has no caller yet."""

    caller: Caller | None
    ip: str | None = None
    request_id: str | None = None


@final
class Verdict(Struct):  # not gc=False: a raised refusal refers back to it, through its traceback
    """An admitted request has a caller, and a refused one has a refusal.

    An urgent request that is only over its rate limit has both, so that a revocation can go on.
    """

    caller: Caller | None
    refusal: Problem | None = None
    limit_status: LimitStatus | None = None
    cors_origins: tuple[str, ...] | None = None  # None while the workspace is unknown
    pending_charge: Charge | None = None  # in a cluster, until Redis has been charged
    refused_caller: Caller | None = None  # only for the log

    def refuse(self, problem: Problem) -> None:
        """Turn away a valid caller. If they are over the rate limit, that stays the answer."""
        self.caller, self.refused_caller, self.refusal = None, self.caller, self.refusal or problem
