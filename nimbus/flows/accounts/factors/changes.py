"""Adding and removing an account's second factors. The user is notified of each by e-mail."""

import secrets
from collections.abc import Sequence
from urllib.parse import urlsplit

from msgspec.structs import replace

from nimbus.domain import errors
from nimbus.domain.access.callers import Author, Caller
from nimbus.domain.accounts import mail_texts
from nimbus.domain.accounts import one_time_codes as codes
from nimbus.domain.credentials.tickets import TicketContent
from nimbus.domain.ids import new_id
from nimbus.domain.records import Factor
from nimbus.flows.accounts.factors.checking import (
    GUESSES,
    backup_code_digest,
    totp_purpose,
    wrong_code,
)
from nimbus.flows.accounts.factors.reauthentication import (
    Account,
    Proof,
    own_account,
    reauthenticate,
    stale_challenge,
)
from nimbus.flows.accounts.factors.security_keys import Json, check_creation, creation_options
from nimbus.flows.accounts.users import commit_to_account, require_user
from nimbus.flows.mail.outbox import queue_mail
from nimbus.flows.service.service import Service
from nimbus.storage.drivers.driver import Statement
from nimbus.storage.tables import factors as stored
from nimbus.storage.tables.factors import FACTORS
from nimbus.storage.tables.sessions import end_sessions_of, require_live
from nimbus.storage.tables.single_use import spend
from nimbus.storage.tables.throttles import ACCOUNT_CHANGES

ENROLMENT_SECONDS = 900
MOST_FACTORS = 20


class _Registration(TicketContent, frozen=True):
    purpose = "webauthn registration"
    lifetime_seconds = ENROLMENT_SECONDS

    session_id: str
    challenge: bytes


async def _commit(
    service: Service,
    by: Author,
    account: Account,
    action: str,
    statements: Sequence[Statement],
    notice: mail_texts.MailText | None = None,
    **details: object,
) -> None:
    user, transaction = account.user, [*account.guards, *statements]
    if notice is not None:
        transaction.append(ACCOUNT_CHANGES.charge(user.id, service.clock()))
        transaction.append(queue_mail(service, user.email, notice))
    await commit_to_account(service, by, action, user.id, transaction, **details)


def _new_backup_codes(service: Service, user_id: str) -> tuple[list[str], list[Statement]]:
    fresh = codes.new_backup_codes()
    digests = [backup_code_digest(service, user_id, code) for code in fresh]
    return fresh, stored.put_backup_codes(user_id, digests)


async def _add(
    service: Service, by: Author, account: Account, factor: Factor, before: Sequence[Statement]
) -> None:
    statements = [*before, FACTORS.insert(factor), stored.note_factor_shown(account.session_id)]
    notice = mail_texts.factor_added(factor.name)
    await _commit(
        service, by, account, "user.factor_added", statements, notice, method=factor.method
    )


def _describe_totp(public_url: str, email: str, secret: str) -> tuple[str, str]:
    host = urlsplit(public_url).hostname or ""
    issuer = "Nimbus" if ":" in host else f"Nimbus ({host})"
    return secret, codes.otpauth_uri(secret, issuer, email)


async def begin_totp(service: Service, by: Author, proof: Proof) -> tuple[str, str]:
    """Return a new secret and its otpauth URI. An existing TOTP factor stays until confirmation."""
    account, secret = await reauthenticate(service, by, proof), codes.new_totp_secret()
    sealed = service.sealer.seal(totp_purpose(account.user.id), secret.encode())
    begin = stored.begin_enrolment(account.session_id, sealed, service.clock() + ENROLMENT_SECONDS)
    await _commit(service, by, account, "user.factor_enrolment_begun", [begin], method="totp")
    return _describe_totp(service.public_url, account.user.email, secret)


async def _enrolment(service: Service, caller: Caller) -> tuple[bytes, str]:
    sealed = await stored.find_enrolment(service.database, caller.credential_id, service.clock())
    if sealed is None:
        detail = "No set-up is under way in this session, or it has expired. Begin again."
        raise errors.Problem(401, "invalid_code", detail)
    return sealed, service.sealer.unseal(totp_purpose(caller.subject), sealed).decode()


async def totp_being_enrolled(service: Service, caller: Caller) -> tuple[str, str]:
    _, secret = await _enrolment(service, caller)
    return _describe_totp(service.public_url, str(caller.email), secret)


async def confirm_totp(service: Service, by: Author, code: str) -> list[str]:
    """Finish a TOTP enrolment with its first code, and return new backup codes."""
    assert by.caller is not None
    account, now = await own_account(service, by), service.clock()
    user_id, (sealed, secret) = account.user.id, await _enrolment(service, by.caller)
    guesser = f"{user_id}/enrolment"
    await service.database.commit([GUESSES.charge(guesser, now)])
    step = codes.matching_step(secret, codes.parse_code(code), now)
    if step is None:
        raise wrong_code()
    factor = Factor(new_id("fac", now), user_id, "totp", "Authenticator app", now, sealed, step)
    backup_codes, put_codes = _new_backup_codes(service, user_id)
    ended = stored.end_enrolment(account.session_id, sealed, wrong_code)
    before = [ended, GUESSES.refund(guesser), stored.delete_factors(user_id, "totp"), *put_codes]
    await _add(service, by, account, factor, before)
    return backup_codes


def _require_room(account: Account) -> None:
    if len(account.factors) >= MOST_FACTORS:
        raise errors.conflict(f"An account has {MOST_FACTORS} factors at most. Remove one first.")


async def begin_security_key(service: Service, by: Author, proof: Proof) -> tuple[str, Json]:
    """Return a registration token, and the WebAuthn options for the browser."""
    account, challenge = await reauthenticate(service, by, proof), secrets.token_bytes(32)
    _require_room(account)
    options = creation_options(service.public_url, account.user, account.factors, challenge)
    await _commit(service, by, account, "user.factor_enrolment_begun", [], method="webauthn")
    return service.tickets.issue(_Registration(account.session_id, challenge)), options


async def add_security_key(
    service: Service, by: Author, token: str, name: str, credential: Json
) -> tuple[Factor, list[str]]:
    """Return the new factor, and backup codes if it is the account's first factor."""
    account, now = await own_account(service, by), service.clock()
    ticket, user_id = service.tickets.read(_Registration, token), account.user.id
    if ticket is None or ticket.content.session_id != account.session_id:
        raise stale_challenge()
    _require_room(account)
    try:
        key = check_creation(service.public_url, credential, ticket.content.challenge)
    except ValueError as error:
        raise errors.invalid("credential", f"was not accepted: {error}.") from None
    factor = Factor(
        id=new_id("fac", now),
        user_id=user_id,
        method="webauthn",
        name=name,
        created_at=now,
        secret=key.public_key,
        counter=key.counter,
        credential_id=key.credential_id,
        transports=key.transports,
    )
    backup_codes, put_codes = ([], []) if account.factors else _new_backup_codes(service, user_id)
    spent = spend(ticket.id, ticket.expires_at, stale_challenge)
    await _add(service, by, account, factor, [spent, *put_codes])
    return factor, backup_codes


def _find_factor(account: Account, key_id: str | None) -> Factor:
    for factor in account.factors:
        if (factor.id if factor.method == "webauthn" else None) == key_id:
            return factor
    raise errors.not_found("authenticator app" if key_id is None else "security key")


async def rename_security_key(service: Service, by: Author, key_id: str, name: str) -> Factor:
    account = await own_account(service, by)
    factor = replace(_find_factor(account, key_id), name=name)
    statements = [require_live(account.session_id), FACTORS.update(factor, only=["name"])]
    await commit_to_account(service, by, "user.factor_renamed", account.user.id, statements)
    return factor


async def remove_factor(service: Service, by: Author, proof: Proof, key_id: str | None) -> None:
    """Remove a security key, or the authenticator app if `key_id` is None."""
    account = await reauthenticate(service, by, proof)
    factor = _find_factor(account, key_id)
    statements = [
        FACTORS.delete(factor.id),
        stored.clean_up_if_no_factor(factor.user_id, service.clock()),
    ]
    notice = mail_texts.factor_removed(factor.name)
    await _commit(
        service, by, account, "user.factor_removed", statements, notice, method=factor.method
    )


async def replace_backup_codes(service: Service, by: Author, proof: Proof) -> list[str]:
    account = await reauthenticate(service, by, proof)
    if not account.factors:
        raise errors.conflict("Backup codes stand in for a second factor. Enrol one first.")
    fresh, put_codes = _new_backup_codes(service, account.user.id)
    statements = [*put_codes, stored.clean_up_if_no_factor(account.user.id, service.clock())]
    notice = mail_texts.backup_codes_replaced()
    await _commit(service, by, account, "user.backup_codes_replaced", statements, notice)
    return fresh


async def reset_factors(service: Service, by: Author, user_id: str) -> None:
    """The operator removes all factors. Sessions end too, as the device may have been lost."""
    user = await require_user(service, user_id)
    statements = [
        stored.delete_factors(user.id),
        *end_sessions_of(user.id, service.clock()),
        stored.clean_up_if_no_factor(user.id, service.clock()),
        GUESSES.forgive(user.id),
        queue_mail(service, user.email, mail_texts.factors_reset()),
    ]
    await commit_to_account(service, by, "user.factors_reset", user.id, statements)
