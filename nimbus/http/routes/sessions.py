"""Routes for logging in and out, refreshing tokens, and the user's own sessions and password."""

from dataclasses import replace
from typing import Annotated

from msgspec import UNSET, Struct, UnsetType

from nimbus.actors.messages.sessions import Grant
from nimbus.domain.access.views import SessionView, session_view
from nimbus.domain.errors import redact
from nimbus.domain.limits.bucket import Meter
from nimbus.domain.records import Session, SessionTerms
from nimbus.domain.text import fold, trim
from nimbus.domain.times import format_time
from nimbus.flows.accounts import login, password_reset, sessions, users
from nimbus.flows.audit.usage import read_meters
from nimbus.http.guard.access import PASSWORD_ONLY, PUBLIC, Access
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.pages import read_page
from nimbus.http.guard.routing import TIER_REQUIRED, RouteGroup
from nimbus.http.wire.inputs import Email, NewPassword, Password, ScopeList
from nimbus.http.wire.paging import Page, PageQuery
from nimbus.storage.table import Window
from nimbus.storage.tables.sessions import list_sessions

routes = RouteGroup()

LOGOUT = Access("session", urgent=True, even_if_restricted=True)
OWN_ACCOUNT = Access("session", unnarrowed=True)
END_OWN_SESSIONS = Access("session", unnarrowed=True, urgent=True)
CHANGE_PASSWORD = replace(END_OWN_SESSIONS, whole_account=True)
UNMET_REQUIREMENTS = [(403, "two_factor_required"), (403, "sso_required"), TIER_REQUIRED]
LOGIN_ERRORS = [
    *UNMET_REQUIREMENTS,
    (401, "invalid_credentials"),
    (401, "two_factor_required"),
    (403, "workspace_forbidden"),
    (403, "insufficient_scope"),
    (429, "rate_limited"),
]
REFRESH_ERRORS = [
    *UNMET_REQUIREMENTS,
    (401, "token_invalid"),
    (401, "token_expired"),
    (401, "token_revoked"),
    (429, "rate_limited"),
]
_LONGEST_DEVICE = 300


class LoginBody(Struct):
    email: Email
    password: Password
    workspace_id: Annotated[str, fold] | None = None
    scopes: ScopeList | UnsetType = UNSET


class RefreshBody(Struct):
    refresh_token: Annotated[str, trim]


class PasswordBody(Struct):
    current_password: Password
    new_password: NewPassword


class ResetBody(Struct):
    email: Email


class ConfirmResetBody(Struct):
    token: str
    new_password: NewPassword


class Tokens(Struct, omit_defaults=True):
    """If `restricted_by` is set, most routes refuse these tokens until that requirement is met."""

    access_token: str
    refresh_token: str
    token_type: str
    expires_in: int
    expires_at: str
    refresh_expires_at: str
    workspace_id: str
    restricted_by: str | None = None


def tokens_of(exchange: Exchange, grant: Grant) -> Tokens:
    exchange.cors_origins = grant.cors_origins
    service, session = exchange.service, grant.session
    lifetime = service.settings.access_token_seconds
    expires_at = grant.issued_at + lifetime
    return Tokens(
        access_token=service.access_tokens.issue(
            session,
            grant.email,
            grant.issued_at,
            expires_at,
            restricted=grant.restricted_by is not None,
        ),
        refresh_token=grant.refresh_token.text.decode(),
        token_type="Bearer",
        expires_in=lifetime,
        expires_at=format_time(expires_at),
        refresh_expires_at=format_time(session.refresh_expires_at),
        workspace_id=session.workspace_id,
        restricted_by=grant.restricted_by,
    )


def device_of(exchange: Exchange) -> str:
    agent = exchange.headers.get(b"user-agent", b"")[:_LONGEST_DEVICE].decode(errors="replace")
    return redact("".join(filter(str.isprintable, agent)))


@routes.add("POST", "/login/", PASSWORD_ONLY, errors=LOGIN_ERRORS)
async def log_in(exchange: Exchange, body: LoginBody) -> Tokens:
    scopes = None if body.scopes is UNSET else tuple(body.scopes)
    exchange.service.scopes.require_known("scopes", scopes or ())
    terms = SessionTerms(body.workspace_id, scopes, device_of(exchange))
    grant = await login.log_in(
        exchange.service, exchange.author, exchange.address, body.email, body.password, terms
    )
    return tokens_of(exchange, grant)


@routes.add("POST", "/refresh/", PUBLIC, errors=REFRESH_ERRORS)
async def refresh(exchange: Exchange, body: RefreshBody) -> Tokens:
    grant = await sessions.refresh(exchange.service, exchange.author, body.refresh_token)
    return tokens_of(exchange, grant)


@routes.add("POST", "/logout/", LOGOUT, 204)
async def log_out(exchange: Exchange) -> None:
    await sessions.end_session(exchange.service, exchange.author, exchange.caller.credential_id)


@routes.add("POST", "/logout-all/", LOGOUT, 204)
async def log_out_everywhere(exchange: Exchange) -> None:
    await users.log_out_everywhere(exchange.service, exchange.author)


@routes.add("GET", "/sessions/", OWN_ACCOUNT)
async def list_own_sessions(exchange: Exchange, query: PageQuery) -> Page[SessionView]:
    service, caller = exchange.service, exchange.caller
    meters: dict[str, Meter] = {}

    async def read(window: Window) -> list[Session]:
        found = await list_sessions(service.database, caller, service.clock(), window)
        for home_id in {session.workspace_id for session in found}:
            ids = [session.id for session in found if session.workspace_id == home_id]
            meters.update(await read_meters(service, home_id, ids))
        return found

    return await read_page(
        exchange,
        query,
        read,
        lambda each: session_view(each, meters[each.id], caller.credential_id),
    )


@routes.add("DELETE", "/sessions/<session_id>/", END_OWN_SESSIONS, 204)
async def end_session(exchange: Exchange, session_id: str) -> None:
    await sessions.end_session(exchange.service, exchange.author, session_id)


@routes.add("POST", "/password/", CHANGE_PASSWORD, 204, errors=[(401, "invalid_credentials")])
async def change_password(exchange: Exchange, body: PasswordBody) -> None:
    service, author, address = exchange.service, exchange.author, exchange.address
    await users.change_password(service, author, address, body.current_password, body.new_password)


@routes.add("POST", "/password/reset/", PUBLIC, 204, errors=[(429, "rate_limited")])
async def request_password_reset(exchange: Exchange, body: ResetBody) -> None:
    """Mails a reset link. The response is the same if the e-mail address has no account."""
    await password_reset.request_reset(exchange.service, exchange.address, body.email)


@routes.add("POST", "/password/reset/confirm/", PASSWORD_ONLY, 204, errors=[(401, "token_invalid")])
async def reset_password(exchange: Exchange, body: ConfirmResetBody) -> None:
    """Sets the new password and ends all the account's sessions. It does not log the user in."""
    service, author, address = exchange.service, exchange.author, exchange.address
    await password_reset.confirm_reset(service, author, address, body.token, body.new_password)
