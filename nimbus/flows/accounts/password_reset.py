"""Resetting a password by mail. It opens no session, so the next login takes the second factor."""

from nimbus.domain import errors
from nimbus.domain.access.callers import Author
from nimbus.domain.accounts import mail_texts
from nimbus.domain.addresses import Address, address_group
from nimbus.domain.credentials.tickets import TicketContent
from nimbus.domain.ids import new_id
from nimbus.domain.records import User
from nimbus.flows.accounts.known_addresses import KnownAddresses
from nimbus.flows.accounts.users import commit_to_account, fingerprint, replace_password
from nimbus.flows.mail.outbox import link_with_token, queue_mail
from nimbus.flows.service.service import Service
from nimbus.storage.tables.throttles import StoredThrottle
from nimbus.storage.tables.users import find_user, find_user_by_email

_PER_RECIPIENT = StoredThrottle("reset requests for this address", burst=3, every_seconds=900)
_PER_CLIENT = StoredThrottle("reset requests", burst=20, every_seconds=60)


class _Reset(TicketContent, frozen=True):
    """The ticket in a reset link. It works once, because a reset changes the fingerprint."""

    purpose = "password reset"
    lifetime_seconds = mail_texts.RESET_SECONDS

    user_id: str
    fingerprint: bytes


def _invalid_link() -> errors.Problem:
    return errors.link_invalid("Ask for a new one.")


async def request_reset(service: Service, address: Address | None, email: str) -> None:
    """Queue a reset mail. An unknown e-mail address gets the same work and the same answers."""
    now, ip_group = service.clock(), address_group(address)
    user = await find_user_by_email(service.database, ("login", ip_group), email)
    named = user or User(new_id("usr", now), email, "", now)
    token = service.tickets.issue(_Reset(named.id, fingerprint(service, named)))
    text = mail_texts.password_reset(link_with_token(service.public_url, "reset-password", token))
    mail = queue_mail(service, email, text)
    recipient = service.sealer.digest("reset recipient", email.encode()).hex()
    charges = [_PER_CLIENT.charge(str(ip_group), now), _PER_RECIPIENT.charge(recipient, now)]
    await service.database.commit([*charges, mail] if user and not user.disabled else charges)


async def confirm_reset(
    service: Service, by: Author, address: Address | None, token: str, password: str
) -> None:
    ticket = service.tickets.read(_Reset, token)
    if ticket is None:
        raise _invalid_link()
    user_id = ticket.content.user_id
    user = await find_user(service.database, ("reset", user_id), user_id)
    if user is None or user.disabled or fingerprint(service, user) != ticket.content.fingerprint:
        raise _invalid_link()
    statements = await replace_password(service, user, password)
    try:
        await commit_to_account(
            service, by, "user.password_reset", user.id, statements, user_id=user.id
        )
    except errors.Problem as problem:
        raise _invalid_link() if problem.code == "invalid_credentials" else problem from None
    await service.passwords.forgive(user.email, address)
    await service.part(KnownAddresses).note_success(user.email, address_group(address))
