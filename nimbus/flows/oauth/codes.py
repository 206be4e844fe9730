"""The authorization code flow: consent yields a single-use code, which opens an app's session."""

from msgspec.structs import replace

from nimbus.actors.messages.oauth_grants import CODE_SECONDS, EndAppSession, GiveConsent
from nimbus.actors.messages.sessions import Grant
from nimbus.domain import errors
from nimbus.domain.access.callers import Author
from nimbus.domain.audit.usage_counts import LOGIN_FAILED
from nimbus.domain.credentials.oauth import (
    AuthorizationRequest,
    OAuthApp,
    answers_challenge,
    oauth_error,
)
from nimbus.domain.credentials.opaque_tokens import digest_of
from nimbus.domain.credentials.tickets import TicketContent
from nimbus.domain.ids import new_id
from nimbus.domain.records import SessionTerms
from nimbus.flows.accounts.login import open_session
from nimbus.flows.audit.failures import note_failure
from nimbus.flows.service.service import Service
from nimbus.storage.tables.factors import require_still_shown
from nimbus.storage.tables.oauth_apps import require_app, use_code
from nimbus.storage.tables.sessions import require_live
from nimbus.storage.tables.single_use import is_spent, spend
from nimbus.storage.tables.users import find_user


class _Code(TicketContent, frozen=True):
    purpose = "oauth code"
    lifetime_seconds = CODE_SECONDS

    user_id: str
    terms: SessionTerms
    redirect_digest: bytes
    code_challenge: str
    consenting_session_id: str
    session_id: str  # chosen now, so that a second use of the code can end it
    is_stored: bool = False  # a code that Nimbus 0.1.0 issued has no database row


def _bad_code() -> errors.Problem:
    return oauth_error("invalid_grant", "The code is wrong, used or expired, or another app's.")


def _misused(service: Service, by: Author, code: _Code, detail: str) -> errors.Problem:
    """Audit a sign that the code was intercepted, and return the error to raise."""
    home_id, app_id, reason = code.terms.workspace_id, code.terms.app_id, "invalid_grant"
    note_failure(service, by, LOGIN_FAILED, reason, home_id, user_id=code.user_id, target_id=app_id)
    return oauth_error(reason, detail)


async def give_consent(
    service: Service, by: Author, request: AuthorizationRequest, workspace_id: str
) -> str:
    """Record the user's consent, and return the authorization code for the app."""
    assert by.caller is not None
    in_workspace = replace(by, caller=replace(by.caller, workspace_id=workspace_id))
    app_id, session_id = request.callback.app.id, new_id("ses", service.clock())
    terms = await service.submit(GiveConsent(app_id, request.scopes, session_id, by=in_workspace))
    code = _Code(
        user_id=by.caller.subject,
        terms=terms,
        redirect_digest=digest_of(request.callback.uri.encode()),
        code_challenge=request.code_challenge,
        consenting_session_id=by.caller.credential_id,
        session_id=session_id,
        is_stored=True,
    )
    return service.tickets.issue(code)


async def redeem_code(
    service: Service, by: Author, app: OAuthApp, text: str, redirect_uri: str, verifier: str
) -> Grant:
    ticket = service.tickets.read(_Code, text)
    if ticket is None or ticket.content.terms.app_id != app.id:
        raise _bad_code()
    code, terms = ticket.content, replace(ticket.content.terms, device=app.name)
    if digest_of(redirect_uri.encode()) != code.redirect_digest:
        raise _misused(service, by, code, "redirect_uri is not the one that the code was sent to.")
    if not answers_challenge(verifier, code.code_challenge):
        raise _misused(service, by, code, "code_verifier does not answer the code_challenge.")
    async with service.one_at_a_time(str(terms.workspace_id), ("code", ticket.id)):
        user = await find_user(service.database, ("oauth", code.user_id), code.user_id)
        if user is None:
            raise _bad_code()
        proofs = [
            spend(ticket.id, ticket.expires_at, _bad_code),
            require_app(app.id),
            require_live(code.consenting_session_id),
        ]
        if code.is_stored:
            proofs.append(use_code(code.session_id, _bad_code))
        if terms.two_factor:
            proofs.append(require_still_shown(code.consenting_session_id, _bad_code))
        try:
            return await open_session(service, by, user, terms, proofs, code.session_id)
        except errors.Problem:
            if await is_spent(service.database, ticket.id):  # RFC 6749, 4.1.2
                end = EndAppSession(code.session_id, app.id, "session.code_reused", by=by)
                await service.workspaces.ask(str(terms.workspace_id), end, code.session_id)
            raise
