"""Refreshing and ending sessions."""

from nimbus.actors.messages.sessions import EndSession, Grant, RefreshSession
from nimbus.actors.messages.verdicts import ConfirmCaller
from nimbus.domain import errors
from nimbus.domain.access.callers import Author
from nimbus.flows.audit.failures import noting_failed_refresh
from nimbus.flows.service.service import Service
from nimbus.storage.tables.sessions import find_session


async def refresh(
    service: Service, by: Author, refresh_token: str, app_id: str | None = None
) -> Grant:
    token = service.mint.read_refresh_token(refresh_token.encode())
    if token is None:
        raise errors.token_invalid()
    change = RefreshSession(token, service.mint, service.settings, app_id, by=by)
    with noting_failed_refresh(service, by, token):
        async with service.one_at_a_time(token.home_id, ("refresh", token.session_id)):
            grant = await service.workspaces.ask(token.home_id, change, urgent_for=token.session_id)
    if grant is None:
        detail = "This refresh token had been replaced, so its session was ended. Log in again."
        raise errors.Problem(401, "token_revoked", detail)
    return grant


async def end_session(service: Service, by: Author, session_id: str) -> None:
    """End one of the author's own sessions, in whichever workspace it is."""
    caller = by.caller
    assert caller is not None
    home_id = caller.home_id
    if session_id != caller.credential_id:
        session = await find_session(service.database, caller, session_id)
        if session is None:
            raise errors.not_found("session")
        await service.workspaces.ask(home_id, ConfirmCaller(caller), caller.credential_id)
        home_id = session.workspace_id
    await service.workspaces.ask(home_id, EndSession(session_id, by=by), caller.credential_id)
