"""Logging in, refreshing and ending sessions."""

from msgspec import Struct

from nimbus.actors.sessions import EndSession, Grant, OpenSession, RefreshSession
from nimbus.actors.verdicts import ConfirmCaller
from nimbus.domain import errors
from nimbus.domain.addresses import Address, neighbourhood
from nimbus.domain.callers import Author
from nimbus.domain.ids import new_id
from nimbus.domain.scopes import Scopes
from nimbus.flows.service import Service
from nimbus.storage.members import MEMBERS, memberships_of
from nimbus.storage.sessions import find_session
from nimbus.storage.users import find_user_by_email


class Login(Struct, frozen=True):
    email: str
    workspace_id: str | None
    scopes: Scopes | None
    device: str
    address: Address | None


async def log_in(service: Service, by: Author, login: Login, password: str) -> Grant:
    database, lane = service.database, ("login", neighbourhood(login.address))
    user = await service.passwords.check(
        login.email,
        password,
        login.address,
        lambda: find_user_by_email(database, lane, login.email),
    )
    memberships = MEMBERS.parse(await database.read(lane, memberships_of(user.id)))
    homes = [membership.workspace_id for membership in memberships]
    if not homes:
        raise errors.workspace_forbidden("You belong to no workspace. Ask to be added to one.")
    home_id = homes[0] if login.workspace_id is None else login.workspace_id
    if home_id not in homes:
        raise errors.workspace_forbidden()
    token = service.mint.new_refresh_token(home_id, new_id("ses", service.clock()))
    change = OpenSession(user, token, login.scopes, login.device, service.settings, by=by)
    # An admin must be able to log in to a flooded workspace, to revoke what floods it.
    return await service.workspaces.ask(home_id, change, urgent_for=user.id)


async def refresh(service: Service, by: Author, refresh_token: str) -> Grant:
    token = service.mint.read_refresh_token(refresh_token.encode())
    if token is None:
        raise errors.token_invalid()
    change = RefreshSession(token, service.mint, service.settings, by=by)
    async with service.one_at_a_time.turn(("refresh", token.session_id)):
        grant = await service.workspaces.ask(token.home_id, change, urgent_for=token.session_id)
    if grant is None:
        raise errors.Problem(
            401,
            "token_revoked",
            "This refresh token had been replaced, so its session was ended. Log in again.",
        )
    return grant


async def end_session(service: Service, by: Author, session_id: str) -> None:
    """End one of the author's own sessions, in whichever workspace it is."""
    caller = by.caller
    assert caller is not None
    home_id = caller.home_id
    if session_id != caller.credential_id:
        session = await find_session(service.database, caller.subject, session_id)
        if session is None:
            raise errors.not_found("session")
        await service.workspaces.ask(home_id, ConfirmCaller(caller), caller.credential_id)
        home_id = session.workspace_id
    await service.workspaces.ask(home_id, EndSession(session_id, by=by), caller.credential_id)
