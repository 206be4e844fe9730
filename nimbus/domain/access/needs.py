"""What a request needs of its caller. The scope check of every verdict is here."""

from msgspec import Struct

from nimbus.domain.access.callers import Caller
from nimbus.domain.errors import Problem
from nimbus.domain.limits.plans import Demand
from nimbus.domain.scopes import Scopes, require_scopes


class Needs(Struct, frozen=True, gc=False, cache_hash=True):
    """The part of an access rule that an actor applies. `Access` derives these flags."""

    scopes: Scopes = ()
    login_only: bool = False
    unnarrowed: bool = False
    whole_account: bool = False
    even_if_restricted: bool = False
    for_management: bool = False
    urgent: bool = False
    demand: Demand | None = None

    def check(self, caller: Caller) -> None:
        """Raise the refusal for the first need that the caller does not meet."""
        if self.login_only and caller.type != "user":
            detail = "This is about a user's account. Use the access token of a login."
            raise Problem(403, "insufficient_scope", detail)
        require_scopes(caller.scopes, self.scopes)
        if self.unnarrowed:
            caller.require_unnarrowed()
        if self.whole_account and caller.confined_to:
            detail = "A single sign-on session cannot change the account. Log in with its password."
            raise Problem(403, "insufficient_scope", detail)
