"""Refreshing, introspecting and revoking an OAuth app's tokens."""

from typing import Any, NamedTuple

from nimbus.actors.messages.oauth_grants import EndAppSession, InspectAppSession
from nimbus.actors.messages.sessions import Grant
from nimbus.domain.access.callers import Author, Caller
from nimbus.domain.credentials.access_tokens import AUDIENCE
from nimbus.domain.credentials.oauth import OAuthApp, scopes_within
from nimbus.flows.accounts import sessions
from nimbus.flows.service.service import Service


class _Token(NamedTuple):
    """A token that we issued. Only an access token says when it expires."""

    home_id: str
    session_id: str
    expires_at: int | None = None
    refresh_digest: bytes | None = None


async def _read(service: Service, token: str) -> _Token | None:
    if refresh_token := service.mint.read_refresh_token(token.encode()):
        return _Token(refresh_token.home_id, refresh_token.session_id, None, refresh_token.digest)
    await service.workspaces.catch_up()  # another node may have rotated the signing key
    service.access_tokens.verify(token.encode(), service.clock())
    claims = service.access_tokens.cached_claims(token.encode())
    return _Token(claims.home_id, claims.session_id, claims.expires_at) if claims else None


async def _caller_of(service: Service, app: OAuthApp, held: _Token) -> Caller | None:
    async with service.one_at_a_time(held.home_id, ("oauth", held.session_id)):
        return await service.workspaces.ask(
            held.home_id, InspectAppSession(held.session_id, app.id)
        )


async def refresh(
    service: Service, by: Author, app: OAuthApp, token: str, scope: str | None
) -> Grant:
    """Refresh a session. A wider `scope` is refused, and a narrower ignored (RFC 6749, 3.3)."""
    held = await _read(service, token) if scope is not None else None
    if held and (caller := await _caller_of(service, app, held)):
        scopes_within(caller.granted or (), scope)
    return await sessions.refresh(service, by, token, app.id)


async def introspect(service: Service, app: OAuthApp, token: str) -> dict[str, Any]:
    """Describe a token (RFC 7662). Another app's token is reported as inactive."""
    held = await _read(service, token)
    caller = await _caller_of(service, app, held) if held else None
    if held is None or caller is None or (session := caller.session) is None:
        return {"active": False}
    expires_at = held.expires_at or int(session.refresh_expires_at)
    if service.clock() >= expires_at or held.refresh_digest not in (None, session.refresh_digest):
        return {"active": False}
    kind = {"token_type": "Bearer", "aud": AUDIENCE} if held.refresh_digest is None else {}
    return {
        "active": True,
        "scope": " ".join(caller.scopes),
        "client_id": app.id,
        "username": caller.email,
        "sub": caller.subject,
        "workspace_id": caller.workspace_id,
        "iss": service.public_url,
        "exp": expires_at,
        **kind,
    }


async def revoke(service: Service, by: Author, app: OAuthApp, token: str) -> None:
    """End the session of an access or refresh token (RFC 7009). An unknown token is no error."""
    if held := await _read(service, token):
        change = EndAppSession(held.session_id, app.id, "session.ended", by=by)
        async with service.one_at_a_time(held.home_id, ("oauth revocation", held.session_id)):
            await service.workspaces.ask(held.home_id, change, held.session_id)
