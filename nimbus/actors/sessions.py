"""Changes to sessions."""

from functools import partial

from msgspec import Struct
from msgspec.structs import replace

from nimbus.actors.draft import Draft
from nimbus.actors.messages import Change
from nimbus.domain import errors
from nimbus.domain.bucket import SECOND_US
from nimbus.domain.opaque_tokens import RefreshToken, TokenMint
from nimbus.domain.records import STANDARD_USER_LIMIT, Session, User
from nimbus.domain.scopes import Scopes, require_scopes
from nimbus.settings import Settings
from nimbus.storage.sessions import SESSIONS
from nimbus.storage.users import require_unchanged

_MOST_TOKENS_IN_GRACE = 128


class Grant(Struct, frozen=True):
    """A committed session, and what it takes to hand out its tokens."""

    session: Session
    email: str
    refresh_token: RefreshToken
    issued_at: int
    cors_origins: tuple[str, ...]


def _expiries(settings: Settings, now: float) -> dict[str, float]:
    longest = max(settings.refresh_idle_seconds, settings.access_token_seconds)
    return {"refresh_expires_at": now + settings.refresh_idle_seconds, "expires_at": now + longest}


def _grant(draft: Draft, session: Session, token: RefreshToken) -> Grant:
    state = draft.state
    draft.then(partial(state.put_session, session))
    email = state.people[session.user_id].email
    return Grant(session, email, token, int(draft.now), state.policy.cors_origins)


def _end(draft: Draft, session: Session, action: str) -> None:
    draft.write(SESSIONS.delete(session.id))
    draft.audit(action, session.id, user_id=session.user_id)
    draft.then(partial(draft.state.drop_sessions, [session.id]))


class OpenSession(Change[Grant]):
    user: User  # as it was when the password was checked
    token: RefreshToken
    scopes: Scopes | None
    device: str
    settings: Settings

    async def plan(self, draft: Draft) -> Grant:
        role = draft.state.role_of(self.user.id, draft.state.id)
        if role is None:
            raise errors.workspace_forbidden()
        require_scopes(draft.state.scopes.within_role(None, role), self.scopes or ())
        session = Session(
            id=self.token.session_id,
            workspace_id=draft.state.id,
            user_id=self.user.id,
            scopes=self.scopes,
            device=self.device,
            ip=self.by.ip,
            created_at=draft.now,
            refresh_digest=self.token.digest,
            replaced_tokens=(),
            **_expiries(self.settings, draft.now),
        )
        draft.write(require_unchanged(self.user))
        draft.write(SESSIONS.insert(session))
        draft.audit("session.created", session.id, user_id=self.user.id)
        return _grant(draft, session, self.token)


class RefreshSession(Change[Grant | None]):
    """Replies None if the token had been replaced, which ends the session (RFC 9700, 4.14.2)."""

    token: RefreshToken
    mint: TokenMint
    settings: Settings

    async def plan(self, draft: Draft) -> Grant | None:
        state, now = draft.state, draft.now
        session = state.sessions.get(self.token.session_id)
        if session is None or state.caller_of_session(session.id) is None:
            raise errors.session_ended()
        if now >= session.refresh_expires_at:
            raise errors.refresh_token_expired()
        token = self._current_token(session, now)
        if token is None:
            _end(draft, session, "session.refresh_token_reused")
            return None
        self._charge(draft, session)
        replaced = session.replaced_tokens
        if token is self.token and not self.settings.no_refresh_rotation:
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
        draft.write(SESSIONS.update(session, if_gone=errors.session_ended))
        draft.audit("session.refreshed", session.id, user_id=session.user_id)
        return _grant(draft, session, token)

    def _current_token(self, session: Session, now: float) -> RefreshToken | None:
        """The session's newest token, if the one presented is that or still in its grace time."""
        token = self.token
        if token.digest == session.refresh_digest:
            return token
        if now < dict(session.replaced_tokens).get(token.digest.hex(), now):
            for _ in range(_MOST_TOKENS_IN_GRACE):
                token = self.mint.successor(token)
                if token.digest == session.refresh_digest:
                    return token
        return None

    def _charge(self, draft: Draft, session: Session) -> None:
        """Each refresh is a write. It has its own bucket, so a spent user can still refresh."""
        meter = draft.state.ledger.touch(session.id)
        meter.advance(STANDARD_USER_LIMIT, int(draft.now * SECOND_US))
        if wait := meter.wait_seconds():
            raise errors.rate_limited(wait, "refreshes")
        meter.use(draft.now)


class EndSession(Change[None]):
    """The caller may have been judged in another workspace: sessions belong to the account."""

    session_id: str
    urgent = True

    async def plan(self, draft: Draft) -> None:
        session = draft.state.sessions.get(self.session_id)
        if session is not None:
            assert self.by.caller is not None
            if session.user_id != self.by.caller.user_id:
                raise errors.not_found("session")
            _end(draft, session, "session.ended")


class ForgetExpiredSessions(Change[None]):
    urgent = True

    async def plan(self, draft: Draft) -> None:
        sessions = draft.state.sessions.values()
        expired = [session.id for session in sessions if session.expires_at <= draft.now]
        draft.then(partial(draft.state.drop_sessions, expired))
