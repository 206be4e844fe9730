"""Opening, refreshing and ending sessions."""

from collections.abc import Sequence
from functools import partial

from msgspec import Struct
from msgspec.structs import replace

from nimbus.actors.state.draft import Draft
from nimbus.actors.state.message_types import Change
from nimbus.domain import errors
from nimbus.domain.access.session_rules import (
    BROWSER_SESSION_SECONDS,
    extended_expiry,
    may_open_restricted,
    unmet_requirement,
)
from nimbus.domain.access.views import session_origin, session_view
from nimbus.domain.credentials.opaque_tokens import RefreshToken, TokenMint
from nimbus.domain.limits.bucket import Meter
from nimbus.domain.records import Session, SessionTerms, User
from nimbus.domain.scopes import require_scopes
from nimbus.scheduling.pacing import Pacer
from nimbus.settings.definitions import Settings
from nimbus.storage.drivers.driver import Statement
from nimbus.storage.tables.bulk_changes import BulkChange, begin
from nimbus.storage.tables.sessions import SESSIONS, require_connection
from nimbus.storage.tables.throttles import StoredThrottle
from nimbus.storage.tables.users import require_unchanged

_MOST_TOKENS_IN_GRACE = 128
# Each refresh is a write. This is not the rate limit, so a rate-limited user can still refresh.
_REFRESHES = StoredThrottle("refreshes", burst=120, every_seconds=0.5)
# A refresh writes only these columns, since an account change may just have written the others.
_EXPIRY_COLUMNS = ("refresh_expires_at", "expires_at")
_REFRESHED_COLUMNS = ("refresh_digest", "replaced_tokens", *_EXPIRY_COLUMNS)


class Grant(Struct, frozen=True):
    """A committed session, with the data needed to issue its tokens."""

    session: Session
    email: str
    refresh_token: RefreshToken
    issued_at: int
    cors_origins: tuple[str, ...]
    restricted_by: str | None  # the error code of a login requirement that is not yet met


def _expiries(settings: Settings, now: float) -> dict[str, float]:
    longest = max(settings.refresh_idle_seconds, settings.access_token_seconds)
    return {"refresh_expires_at": now + settings.refresh_idle_seconds, "expires_at": now + longest}


def _grant(draft: Draft, session: Session, token: RefreshToken) -> Grant:
    state = draft.state
    draft.then_put(session.id, partial(state.put_session, session))
    email = state.email_of(session.user_id)
    unmet = unmet_requirement(state.policy, session)
    restricted_by = unmet.code if unmet else None
    return Grant(session, email, token, int(draft.now), state.policy.cors_origins, restricted_by)


def _emit(draft: Draft, event_type: str, session: Session) -> None:
    ledger = draft.state.ledger
    draft.emit(event_type, lambda: session_view(session, ledger.peek(session.id) or Meter()))


def end_session(draft: Draft, session: Session, action: str = "session.ended") -> None:
    draft.write(SESSIONS.delete(session.id))
    if session.app_id is not None:
        draft.changes_owner(session.id)
    draft.audit(action, session.id, user_id=session.user_id, **session_origin(session))
    _emit(draft, "session.ended", session)
    draft.then(partial(draft.state.drop_sessions, [session.id]))


def end_sessions_of(draft: Draft, subject: str, app_id: str = "", *, audited: bool = True) -> None:
    """End all the sessions here of a user, an OAuth app or an SSO connection."""
    audit = draft.audit_model("session.ended") if audited else None
    change = BulkChange("end_sessions", draft.state.id, subject, draft.now, audit, app_id)
    draft.write(*begin(change))
    draft.then_load(lambda loader: loader.reload_sessions_of(subject))


class OpenSession(Change[Grant]):
    user: User  # as it was when the password was checked
    token: RefreshToken
    terms: SessionTerms
    settings: Settings
    proofs: Sequence[Statement] = ()  # spend a code or ticket; if one fails, so does the login
    shares_commit = True

    async def plan(self, draft: Draft) -> Grant:
        state, terms, now = draft.state, self.terms, draft.now
        role = state.role_of(self.user.id, state.id)
        if role is None:
            raise errors.workspace_forbidden()
        if terms.app_id is None:  # an app's scopes are cut down to the role's, not refused
            require_scopes(state.scopes.within_role(None, role), terms.scopes or ())
        expiries = _expiries(self.settings, now)
        if terms.in_browser:
            expiries = dict.fromkeys(expiries, now + BROWSER_SESSION_SECONDS)
        session = Session(
            id=self.token.session_id,
            workspace_id=state.id,
            user_id=self.user.id,
            scopes=terms.scopes,
            device=terms.device,
            ip=self.by.ip,
            created_at=now,
            refresh_digest=self.token.digest,
            replaced_tokens=(),
            two_factor=terms.two_factor,
            connection_id=terms.connection_id,
            app_id=terms.app_id,
            **expiries,
        )
        unmet = unmet_requirement(state.policy, session)
        if unmet is not None and not may_open_restricted(session, role, unmet):
            raise unmet
        draft.write(require_unchanged(self.user), *self.proofs)
        if session.connection_id is not None:
            draft.write(require_connection(state.id, session.connection_id))
        draft.write(SESSIONS.insert(session))
        details = {"two_factor": session.two_factor, **session_origin(session)}
        draft.audit("session.created", session.id, user_id=self.user.id, **details)
        _emit(draft, "session.created", session)
        if session.app_id is None:
            _emit(draft, "login.succeeded", session)
        return _grant(draft, session, self.token)


class RefreshSession(Change[Grant | None]):
    """Returns None if a replaced token was reused, which ends the session (RFC 9700, 4.14.2)."""

    token: RefreshToken
    mint: TokenMint
    settings: Settings
    app_id: str | None = None  # the authenticated OAuth app, if an app is asking
    shares_commit = True

    async def plan(self, draft: Draft) -> Grant | None:
        state, now = draft.state, draft.now
        draft.claim(self.token.session_id)
        session = state.sessions.get(self.token.session_id)
        if session is None or state.caller_of_session(session.id) is None:
            raise errors.session_ended()
        if session.app_id != self.app_id:
            raise errors.token_invalid()
        if now >= session.refresh_expires_at:
            raise errors.refresh_token_expired()
        token = self._current_token(session, now)
        if token is None:
            end_session(draft, session, "session.refresh_token_reused")
            return None
        if unmet := unmet_requirement(state.policy, session):
            raise unmet
        draft.write(_REFRESHES.charge(session.id, now))
        state.ledger.touch(session.id).last_used_at = now
        replaced = session.replaced_tokens
        if token is self.token and (session.app_id or not self.settings.no_refresh_rotation):
            replaced += ((token.digest.hex(), now + self.settings.refresh_grace_seconds),)
            token = self.mint.successor(token)
        session = replace(
            session,
            refresh_digest=token.digest,
            replaced_tokens=tuple(
                entry for entry in replaced[-_MOST_TOKENS_IN_GRACE:] if now < entry[1]
            ),
            **_expiries(self.settings, now),
        )
        draft.write(SESSIONS.update(session, _REFRESHED_COLUMNS, if_gone=errors.session_ended))
        draft.audit("session.refreshed", session.id, user_id=session.user_id)
        return _grant(draft, session, token)

    def _current_token(self, session: Session, now: float) -> RefreshToken | None:
        """Return the newest token, if the one presented is the newest or is in its grace time."""
        token = self.token
        if token.digest == session.refresh_digest:
            return token
        if now < dict(session.replaced_tokens).get(token.digest.hex(), now):
            for _ in range(_MOST_TOKENS_IN_GRACE):
                token = self.mint.successor(token)
                if token.digest == session.refresh_digest:
                    return token
        return None


class EndSession(Change[None]):
    """Ends one of the user's own sessions. The caller may come from another workspace."""

    session_id: str
    urgent = True

    async def plan(self, draft: Draft) -> None:
        session = draft.state.sessions.get(self.session_id)
        if session is not None:
            assert self.by.caller is not None
            if session.user_id != self.by.caller.user_id:
                raise errors.not_found("session")
            end_session(draft, session)


class ForgetExpired(Change[None]):
    """Frees the memory of expired sessions, and of counters that are as good as new."""

    urgent = True

    async def plan(self, draft: Draft) -> None:
        state, now, pacer = draft.state, draft.now, Pacer(draft.state.id)

        def forget_if_expired(session_id: str) -> None:
            if (session := state.sessions.get(session_id)) and session.expires_at <= now:
                state.drop_sessions([session_id])

        # This needs no commit. In a cluster the state can change meanwhile, hence the list.
        await pacer.each(list(state.sessions), forget_if_expired)
        await pacer.run(state.ledger.sweep(now))


class ReloadSessions(Change[None]):
    """Reads a user's sessions again after a change to their account.

    It waits its turn among the changes, so a login committed earlier is in memory by then.
    """

    user_id: str
    urgent = True

    async def plan(self, draft: Draft) -> None:
        draft.then_load(lambda loader: loader.reload_sessions_of(self.user_id))
        draft.then(partial(draft.state.forget_if_gone, self.user_id))


class ExtendSession(Change[None]):
    """Extends a console's session. The expiry is stored, so that all nodes agree on it."""

    session_id: str

    async def plan(self, draft: Draft) -> None:
        session = draft.state.sessions.get(self.session_id)
        if session is not None and (end := extended_expiry(session, draft.now)) is not None:
            session = replace(session, refresh_expires_at=end, expires_at=end)
            draft.write(SESSIONS.update(session, _EXPIRY_COLUMNS, if_gone=errors.session_ended))
            draft.audit("session.refreshed", session.id, user_id=session.user_id)
            draft.then(partial(draft.state.put_session, session))


class EndReplacedSession(Change[None]):
    """Ends the session whose cookie a login replaces. The cookie is enough, whoever logs in."""

    cookie: RefreshToken
    urgent = True

    async def plan(self, draft: Draft) -> None:
        session = draft.state.sessions.get(self.cookie.session_id)
        if session is not None and session.refresh_digest == self.cookie.digest:
            end_session(draft, session)
