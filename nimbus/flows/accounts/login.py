"""Logging in: a password or an identity provider, then a second factor if the account has one."""

import secrets
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

from msgspec.structs import replace

from nimbus.actors.messages.sessions import Grant, OpenSession
from nimbus.domain import errors
from nimbus.domain.access.callers import Author
from nimbus.domain.addresses import Address, address_group
from nimbus.domain.credentials.tickets import Ticket, TicketContent
from nimbus.domain.ids import new_id
from nimbus.domain.records import Factor, Policy, SessionTerms, User
from nimbus.flows.accounts.factors.checking import ShownFactor, check_factor
from nimbus.flows.accounts.factors.security_keys import request_options
from nimbus.flows.accounts.known_addresses import KnownAddresses
from nimbus.flows.accounts.users import fingerprint
from nimbus.flows.audit.failures import WrongPasswordLog, noting_failed_login
from nimbus.flows.service.service import Service
from nimbus.scheduling.pacing import Pacer
from nimbus.storage.drivers.driver import Row, Statement
from nimbus.storage.tables.factors import factors_of, require_no_factor
from nimbus.storage.tables.members import homes_of
from nimbus.storage.tables.single_use import is_spent, spend
from nimbus.storage.tables.sso import require_link
from nimbus.storage.tables.users import find_user, find_user_by_email
from nimbus.storage.tables.workspaces import WORKSPACES, workspaces_by_id

_MOST_HOMES_COMPARED = 500


class _PendingLogin(TicketContent, frozen=True):
    purpose = "second factor"
    lifetime_seconds = 300

    user_id: str
    fingerprint: bytes
    terms: SessionTerms
    challenge: bytes


def _start_again() -> errors.Problem:
    detail = "This login was used, has expired or its token was altered. Log in again."
    return errors.Problem(401, "token_invalid", detail)


async def _choose_home(
    service: Service, lane: Hashable, user_id: str, terms: SessionTerms, has_factor: bool
) -> str:
    """Return the workspace asked for, or else the first joined that best admits this login."""
    homes: list[str] = [row[0] for row in await service.database.read(lane, homes_of(user_id))]
    if not homes:
        raise errors.workspace_forbidden("You belong to no workspace. Ask to be added to one.")
    if terms.workspace_id in homes:
        return terms.workspace_id
    # In the console, the workspace of the page being opened is a preference, not a demand.
    if terms.workspace_id is not None and (terms.connection_id or not terms.in_browser):
        raise errors.workspace_forbidden()
    if len(homes) == 1:
        return homes[0]
    homes, policies = homes[:_MOST_HOMES_COMPARED], dict[str, Policy]()

    def note_policy(row: Row) -> None:
        policies[row[0]] = Policy.of(WORKSPACES.parse_row(row))

    rows = await service.database.read(user_id, workspaces_by_id(homes))
    await Pacer(user_id).each(rows, note_policy)

    def obstacles(home_id: str) -> tuple[bool, bool]:
        policy = policies.get(home_id)
        lacks_factor = policy is not None and policy.require_two_factor and not has_factor
        return policy is None or policy.require_sso, lacks_factor

    return min(homes, key=obstacles)


async def open_session(
    service: Service,
    by: Author,
    user: User,
    terms: SessionTerms,
    proofs: Sequence[Statement],
    session_id: str | None = None,
) -> Grant:
    """Open a session for a fully authenticated user. `proofs` are committed with the session."""
    assert terms.workspace_id is not None
    token = service.mint.new_refresh_token(
        terms.workspace_id,
        session_id or new_id("ses", service.clock()),
        in_browser=terms.in_browser,
    )
    change = OpenSession(user, token, terms, service.settings, proofs, by=by)
    with noting_failed_login(service, by, terms.workspace_id, user.id):
        # An admin must be able to log in to a flooded workspace, to revoke what floods it.
        return await service.workspaces.ask(terms.workspace_id, change, urgent_for=user.id)


def _factor_options(
    public_url: str, factors: list[Factor], codes_left: int, challenge: bytes
) -> dict[str, Any]:
    methods: list[str] = sorted({factor.method for factor in factors})
    options: dict[str, Any] = {"methods": [*methods, "backup_code"] if codes_left else methods}
    if "webauthn" in methods:
        options["webauthn_options"] = request_options(public_url, factors, challenge)
    return options


async def after_first_factor(
    service: Service, by: Author, user: User, terms: SessionTerms, proofs: Sequence[Statement] = ()
) -> Grant:
    """Open the session, or raise the 401 that asks for a second factor."""
    factors, codes_left = await factors_of(service.database, user.id)
    # The failure goes to no workspace's log: one that the user is not in must not learn of them.
    with noting_failed_login(service, by, None, user.id):
        home_id = await _choose_home(service, ("factors", user.id), user.id, terms, bool(factors))
    terms = replace(terms, workspace_id=home_id)
    if terms.two_factor:  # the identity provider is trusted to have checked a second factor
        return await open_session(service, by, user, terms, proofs)
    if not factors:
        return await open_session(service, by, user, terms, [*proofs, require_no_factor(user.id)])
    if proofs:
        await service.database.commit(proofs)
    pending = _PendingLogin(user.id, fingerprint(service, user), terms, secrets.token_bytes(32))
    raise errors.Problem(
        401,
        "two_factor_required",
        "Send two_factor_token with a second factor to auth/2fa/verify/, within 5 minutes.",
        two_factor_token=service.tickets.issue(pending),
        **_factor_options(service.public_url, factors, codes_left, pending.challenge),
    )


async def check_password(
    service: Service,
    by: Author,
    address: Address | None,
    email: str,
    password: str,
    workspace_id: str | None,
) -> User:
    """Check a password. A failure is audited in the workspace that the login would have opened."""
    group, addresses = address_group(address), service.part(KnownAddresses)
    lane, standing = ("login", group), await addresses.standing_of(email, group)
    find = partial(find_user_by_email, service.database, lane, email)
    try:
        user = await service.passwords.check(email, password, address, find, standing)
    except errors.Problem as problem:
        if problem.status < 500:
            addresses.note_failure(group)
        await service.part(WrongPasswordLog).note(by, lane, email, workspace_id, problem)
        raise
    await addresses.note_success(email, group)
    return user


async def log_in(
    service: Service,
    by: Author,
    address: Address | None,
    email: str,
    password: str,
    terms: SessionTerms,
) -> Grant:
    user = await check_password(service, by, address, email, password, terms.workspace_id)
    return await after_first_factor(service, by, user, terms)


async def _load_pending(
    service: Service, token: str, in_browser: bool
) -> tuple[Ticket[_PendingLogin], User]:
    ticket = service.tickets.read(_PendingLogin, token)
    if ticket is None or ticket.content.terms.in_browser != in_browser:
        raise _start_again()
    user_id = ticket.content.user_id
    user = await find_user(service.database, ("factors", user_id), user_id)
    if user is None or user.disabled or fingerprint(service, user) != ticket.content.fingerprint:
        raise _start_again()
    if await is_spent(service.database, ticket.id):
        raise _start_again()
    return ticket, user


async def second_factor_options(service: Service, token: str) -> dict[str, Any]:
    """Return the `methods` and `webauthn_options` of a login that was begun in the console."""
    ticket, user = await _load_pending(service, token, in_browser=True)
    factors, codes_left = await factors_of(service.database, user.id)
    return _factor_options(service.public_url, factors, codes_left, ticket.content.challenge)


async def finish_login(
    service: Service, by: Author, token: str, shown: ShownFactor, *, in_browser: bool = False
) -> Grant:
    ticket, user = await _load_pending(service, token, in_browser)
    terms = ticket.content.terms
    # An identity provider can start logins at will, so it must not use up the user's own guesses.
    guesser = user.id if terms.connection_id is None else f"{user.id}/{terms.workspace_id}"
    factors, _ = await factors_of(service.database, user.id)
    with noting_failed_login(service, by, terms.workspace_id, user.id):
        challenge = ticket.content.challenge
        used = await check_factor(service, user.id, factors, shown, challenge, guesser)
    proofs = [spend(ticket.id, ticket.expires_at, _start_again), *used]
    if terms.connection_id is not None:  # the provider may have been replaced meanwhile
        proofs.append(require_link(terms, user.id, _start_again))
    return await open_session(service, by, user, replace(terms, two_factor=True), proofs)
