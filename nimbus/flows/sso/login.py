"""An SSO login: finding the connection, admitting the user, and exchanging the one-time code.

Until the provider has authenticated someone, the login is only a sealed cookie: nothing is stored.
"""

import hmac
from collections.abc import Mapping

from msgspec.structs import replace

from nimbus.actors.messages.sessions import Grant
from nimbus.actors.messages.sso_members import Admission, Admit, PreviewAdmission
from nimbus.domain import errors
from nimbus.domain.access.callers import Author
from nimbus.domain.credentials.tickets import Ticket, TicketContent
from nimbus.domain.public_urls import parse_url
from nimbus.domain.records import SessionTerms
from nimbus.domain.sso.connections import RELY_ON_THE_PROVIDER, Connection, wants_own_factor
from nimbus.domain.sso.identity import Identity, LoginRefused
from nimbus.domain.text import parse_origin
from nimbus.flows.accounts.login import after_first_factor
from nimbus.flows.accounts.users import changing_user
from nimbus.flows.audit.failures import note_failure, noting_failed_login
from nimbus.flows.service.service import Service
from nimbus.flows.sso.oidc import challenge_of
from nimbus.flows.sso.protocols import check_answer
from nimbus.storage.tables.factors import factors_of
from nimbus.storage.tables.single_use import is_spent, spend
from nimbus.storage.tables.sso import find_connections, require_link
from nimbus.storage.tables.users import find_user
from nimbus.storage.tables.workspaces import find_workspaces


class PendingLogin(TicketContent, frozen=True):
    purpose = "sso login"
    lifetime_seconds = 900

    connection_id: str
    state: str
    # A custom client gives these three. Without them the login ends in the console, at `next`.
    redirect_uri: str | None = None
    code_challenge: str | None = None
    client_state: str | None = None
    next: str | None = None
    is_test: bool = False
    from_tile_at: float = 0.0


class _Code(TicketContent, frozen=True):
    purpose = "sso code"
    lifetime_seconds = 120

    connection_id: str
    workspace_id: str
    user_id: str
    challenge: str
    ticket_version: int = 0  # of the account
    link_nonce: str = ""


def _used() -> LoginRefused:
    return LoginRefused("This answer of the provider was used already. Sign in again.")


def _bad_code() -> errors.Problem:
    detail = "This code was used, has expired, or belongs to another client. Sign in again."
    return errors.Problem(401, "token_invalid", detail)


async def connections_at(service: Service, lane: str, identifier: str) -> list[Connection]:
    """Return the connections, drafts included, for a connection id or a workspace id."""
    # Ten connections can take 2 MB, so all their visitors' addresses share one reading lane.
    async with service.one_at_a_time(shared_lane := f"sso {identifier}", lane):
        found = await find_connections(service.database, shared_lane, identifier)
    workspaces = (
        await find_workspaces(service.database, lane, [found[0].workspace_id]) if found else []
    )
    if not workspaces:
        raise errors.not_found("SSO connection")
    if workspaces[0].tier != "enterprise":
        raise errors.tier_required("Single sign-on")
    return found


async def working_connections(service: Service, lane: str, identifier: str) -> list[Connection]:
    working = [each for each in await connections_at(service, lane, identifier) if each.authority]
    if not working:
        raise errors.conflict("This connection is not set up yet. Ask an admin to finish it.")
    return working


def check_redirect_uri(service: Service, connection: Connection, uri: str) -> None:
    url = parse_url(uri)
    try:
        origin = parse_origin(f"{url.scheme}://{url.authority}")
    except ValueError:  # such as a host name with a trailing dot
        origin = ""
    if uri not in connection.redirect_uris and origin not in service.settings.frontend_origin:
        reason = "is neither in the connection's redirect_uris nor at a --frontend-origin."
        raise errors.invalid("redirect_uri", reason)


def note_refusal(
    service: Service, by: Author, connection: Connection, refusal: LoginRefused
) -> None:
    workspace_id = connection.workspace_id
    note_failure(service, by, "login.failed", refusal.code, workspace_id, target_id=connection.id)


async def run_test_login(
    service: Service, by: Author, connection: Connection, state: str, fields: Mapping[str, str]
) -> tuple[Identity, Admission]:
    """Run every check of a login, but create no member and no session."""
    answer = await check_answer(service, by, connection, state, fields)
    change = PreviewAdmission(answer.connection, answer.identity, by=by)
    admission = await service.workspaces.ask(connection.workspace_id, change)
    lane = connection.workspace_id
    found = await find_workspaces(service.database, lane, [connection.workspace_id])
    if any(wants_own_factor(answer.connection, workspace) for workspace in found):
        factors, _ = await factors_of(service.database, admission.user.id)
        if not factors:
            raise LoginRefused(
                f"This workspace requires a second factor, and {answer.identity.email} has none. "
                f"{RELY_ON_THE_PROVIDER}",
                answer.identity.arrived,
            )
    return answer.identity, admission


async def finish(
    service: Service,
    by: Author,
    connection: Connection,
    pending: Ticket[PendingLogin],
    fields: Mapping[str, str],
    challenge: str,
) -> str:
    """Admit the user whom the provider names, and return a code bound to the PKCE `challenge`."""
    if await is_spent(service.database, pending.id):
        raise _used()
    connection, identity, single_use_ids = await check_answer(
        service, by, connection, pending.content.state, fields
    )
    # An assertion fits only one pending login, so its id need not be stored beyond that login.
    proofs = [spend(each, pending.expires_at, _used) for each in (pending.id, *single_use_ids)]
    ask, workspace_id = service.workspaces.ask, connection.workspace_id
    # Urgent, since an admin must be able to log in to a flooded workspace.
    sender = f"{connection.id}/{identity.subject}"
    preview = await ask(workspace_id, PreviewAdmission(connection, identity, by=by), sender)
    async with changing_user(service, preview.user.id):
        change = Admit(connection, identity, preview, proofs, by=by)
        admitted = await ask(workspace_id, change, sender)
    user = admitted.user
    code = _Code(
        connection.id, workspace_id, user.id, challenge, user.ticket_version, admitted.link_nonce
    )
    return service.tickets.issue(code)


def workspace_of_code(service: Service, code: str) -> str | None:
    ticket = service.tickets.read(_Code, code)
    return ticket.content.workspace_id if ticket else None


async def exchange_code(
    service: Service, by: Author, code: str, verifier: str, terms: SessionTerms
) -> Grant:
    ticket = service.tickets.read(_Code, code)
    if ticket is None:
        raise _bad_code()
    # An empty verifier must never match, or a link could log in any browser that has no cookie.
    challenge = challenge_of(verifier) if verifier else ""
    # A mismatch suggests that the code was intercepted, so it goes in the workspace's audit log.
    with noting_failed_login(service, by, ticket.content.workspace_id, ticket.content.user_id):
        if not hmac.compare_digest(ticket.content.challenge, challenge):
            raise _bad_code()
    lane = ("sso code", ticket.content.connection_id)
    found = await find_connections(service.database, lane, ticket.content.connection_id)
    user = await find_user(service.database, lane, ticket.content.user_id)
    version = ticket.content.ticket_version
    if not found or user is None or user.disabled or user.ticket_version != version:
        raise _bad_code()
    (connection,) = found
    terms = replace(
        terms,
        workspace_id=connection.workspace_id,
        connection_id=connection.id,
        two_factor=connection.trust_provider_mfa,
        link_nonce=ticket.content.link_nonce,
    )
    proofs = [
        spend(ticket.id, ticket.expires_at, _bad_code),
        require_link(terms, user.id, _bad_code),
    ]
    return await after_first_factor(service, by, user, terms, proofs)
