"""Changes to OAuth grants. An app holds a session, which is checked and limited like any other."""

from nimbus.actors.messages.sessions import end_session, end_sessions_of
from nimbus.actors.state.draft import Draft
from nimbus.actors.state.message_types import Change, Query
from nimbus.actors.state.workspace_state import WorkspaceState
from nimbus.domain import errors
from nimbus.domain.access.callers import Caller
from nimbus.domain.access.session_rules import unmet_requirement
from nimbus.domain.credentials.oauth import oauth_error
from nimbus.domain.records import SessionTerms
from nimbus.domain.scopes import Scopes
from nimbus.storage.tables.oauth_apps import delete_codes, insert_code

CODE_SECONDS = 60


class GiveConsent(Change[SessionTerms]):
    """Records consent and returns the app session's terms, which inherit how the user logged in."""

    app_id: str
    scopes: Scopes
    session_id: str  # of the session that the authorization code will open

    async def plan(self, draft: Draft) -> SessionTerms:
        state, caller = draft.state, draft.caller
        caller.require_unnarrowed()
        if not state.policy.enterprise:
            raise errors.tier_required("OAuth")
        role = state.role_of(caller.user_id, state.id)
        assert role is not None
        assert caller.session is not None
        if not (scopes := state.scopes.within_role(self.scopes, role)):
            detail = "Your role in this workspace has none of the scopes that the app asks for."
            raise errors.insufficient_scope(self.scopes[0], detail)
        expires_at = draft.now + CODE_SECONDS
        draft.write(insert_code(self.session_id, state.id, caller.subject, self.app_id, expires_at))
        draft.audit("oauth_grant.given", self.app_id, scopes=scopes)
        return SessionTerms(
            workspace_id=state.id,
            scopes=scopes,
            two_factor=caller.session.two_factor,
            connection_id=caller.session.connection_id,
            app_id=self.app_id,
        )


class WithdrawGrants(Change[None]):
    """Ends an app's sessions for one user, or for all users if `user_id` is None."""

    app_id: str
    user_id: str | None
    urgent = True

    async def plan(self, draft: Draft) -> None:
        end_sessions_of(draft, self.user_id or self.app_id, self.app_id)
        if self.user_id is not None:  # otherwise the app is retired, and can use no code
            draft.write(delete_codes(draft.state.id, self.user_id, self.app_id))
        draft.audit("oauth_grant.withdrawn", self.app_id, user_id=self.user_id or "all")


class EndAppSession(Change[None]):
    session_id: str
    app_id: str
    action: str
    urgent = True

    async def plan(self, draft: Draft) -> None:
        if session := draft.state.sessions.get(self.session_id):
            if session.app_id != self.app_id:  # RFC 7009, 2.1
                raise oauth_error("unauthorized_client", "This token was not issued to this app.")
            end_session(draft, session, self.action)


class InspectAppSession(Query[Caller | None]):
    """Returns the caller that the session's tokens stand for, without charging a rate limit."""

    session_id: str
    app_id: str

    def answer(self, state: WorkspaceState, now: float) -> Caller | None:
        caller = state.caller_of_session(self.session_id)
        if caller is None or (session := caller.session) is None or session.app_id != self.app_id:
            return None
        return None if unmet_requirement(state.policy, session) else caller
