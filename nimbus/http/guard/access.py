"""Access rules. Every route declares one, and the middleware enforces it before the route runs."""

from dataclasses import dataclass, field
from typing import Literal

from nimbus.domain.access.needs import Needs
from nimbus.domain.limits.plans import Demand
from nimbus.domain.scopes import ADMIN


@dataclass(frozen=True, slots=True)
class Access:
    who: Literal["anyone", "operator", "gateway", "metrics", "credential", "session"] = "credential"
    """A "session" route is about the account: it takes no key, and no workspace is resolved."""
    scope: str | None = None
    unnarrowed: bool = False
    """Refuses narrowed tokens and scoped keys."""
    urgent: bool = False
    """Revokes something, so it may go on over the rate limit, and has room in a full mailbox."""
    hashes: bool = False
    """Hashes a password for a caller with no credential, so it waits in the login line."""
    even_if_restricted: bool = False
    """Open to a session that has yet to meet its workspace's requirements."""
    whole_account: bool = False
    """Refuses an SSO session, which speaks for the user in one workspace only."""
    page: bool = False
    """For a browser: the credential is the console's cookie, and a refusal is a page."""
    anonymous_body_bytes: int = 32 * 1024
    """The largest body that is kept in memory for a caller with no credential."""
    management: bool = False
    """Lets an admin's session skip `workspace_rate_limit`. Some other flags imply it."""
    scope_query: bool = False
    """The caller must also hold the scopes that `?scope=` names."""
    demand: Demand | None = None
    """Makes it a request to the guarded API, which plans count and a suspension refuses."""
    address_limit: tuple[str, int] | None = None
    """The name of a public route, and its requests a minute for each client address."""
    needs: Needs = field(init=False)

    def __post_init__(self) -> None:
        needs = Needs(
            (self.scope,) if self.scope else (),
            login_only=self.who == "session",
            unnarrowed=self.unnarrowed,
            whole_account=self.whole_account,
            even_if_restricted=self.even_if_restricted,
            for_management=self.management or self.page or self.unnarrowed or self.who == "session",
            urgent=self.urgent,
            demand=self.demand,
        )
        object.__setattr__(self, "needs", needs)


PUBLIC = Access("anyone")
PASSWORD_ONLY = Access("anyone", hashes=True)
OPERATOR = Access("operator")
GATEWAY = Access("gateway")
METRICS = Access("metrics")
ANY_CREDENTIAL = Access()
ADMINS = Access(scope=ADMIN, management=True)
ADMINISTRATION = Access(scope=ADMIN, unnarrowed=True)
"""For what gives or widens access, which no OAuth token may do."""
