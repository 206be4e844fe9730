"""Changes to a user. Each is one transaction, and returns once the actors have reloaded them."""

from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import Any

import trio
from msgspec.structs import replace

from nimbus.actors.messages.keys import RevokeKeysOf
from nimbus.actors.messages.sessions import ReloadSessions
from nimbus.domain import errors
from nimbus.domain.access.callers import Author, Caller, operator_in
from nimbus.domain.accounts import mail_texts
from nimbus.domain.accounts.weak_passwords import weakness_of
from nimbus.domain.addresses import Address, address_group
from nimbus.domain.ids import new_id
from nimbus.domain.records import User
from nimbus.flows.bulk.announcements import announce
from nimbus.flows.bulk.clean_up import clean_up_some
from nimbus.flows.mail.outbox import queue_mail
from nimbus.flows.service.passwords import Standing
from nimbus.flows.service.service import Service
from nimbus.storage.audit.appending import audit_model, audit_row
from nimbus.storage.drivers.driver import Statement
from nimbus.storage.tables.bulk_changes import BulkChange, begin
from nimbus.storage.tables.factors import require_factor_shown
from nimbus.storage.tables.owners import owned_through_account, with_owners_checked
from nimbus.storage.tables.sessions import end_sessions_of, require_live
from nimbus.storage.tables.throttles import ACCOUNT_CHANGES
from nimbus.storage.tables.users import (
    USERS,
    close_account,
    end_tickets_of,
    find_user,
    require_unchanged,
    workspaces_with_keys_of,
)


def _may_have_committed(problem: errors.Problem) -> bool:
    return problem.status == 503 and problem.code != "overloaded"


@asynccontextmanager
async def changing_user(service: Service, user_id: str) -> AsyncIterator[None]:
    """Put this around an actor's change to a member. It covers a commit that is left in doubt."""
    with trio.CancelScope(shield=True):
        try:
            yield
        except errors.Problem as problem:
            if _may_have_committed(problem):
                await service.workspaces.refresh_accounts([user_id])
            raise


async def _reload_user(service: Service, user_id: str) -> None:
    await service.workspaces.refresh_accounts([user_id])
    await service.workspaces.tell_holders(user_id, ReloadSessions(user_id, by=Author(None)))


async def commit_to_account(
    service: Service,
    by: Author,
    action: str,
    user_id: str,
    statements: Sequence[Statement],
    event: tuple[str, User] | None = None,
    /,
    **details: object,
) -> None:
    """Commit a change with its audit rows and events, and end what the user may no longer own.

    `event` is the type of the event that each of the user's workspaces gets, and the user to show.
    """
    now = service.clock()
    audit = audit_model(now, by, action, **details)
    only_in = by.caller.confined_to if by.caller else None
    news = await announce(service, user_id, audit, only_in, event)
    transaction = with_owners_checked([*news, *statements], owned_through_account(user_id), now)
    with trio.CancelScope(shield=True):
        try:
            await service.database.commit(transaction)
        except errors.Problem as problem:
            if _may_have_committed(problem):
                await _reload_user(service, user_id)
            raise
        await _reload_user(service, user_id)
    await clean_up_some(service, only_in or user_id)


async def require_user(service: Service, user_id: str) -> User:
    user = await find_user(service.database, "operator", user_id)
    if user is None:
        raise errors.not_found("user")
    return user


async def new_user(service: Service, email: str, password: str, *, disabled: bool = False) -> User:
    """Hash the password and return a user record, without storing it."""
    password_hash = await service.passwords.hash("operator", password)
    now = service.clock()
    return User(new_id("usr", now), email, password_hash, now, disabled)


async def create_user(service: Service, by: Author, user: User) -> None:
    row = audit_row(None, user.created_at, by, "user.created", user.id, {"email": user.email})
    await service.database.commit([USERS.insert(user), row])


async def edit_user(service: Service, by: Author, user_id: str, given: Mapping[str, Any]) -> User:
    """Change `email`, `password` or `disabled`. A new password or disabling ends all sessions."""
    user = await require_user(service, user_id)
    if user.local_to is not None and given.keys() & {"password", "email"}:
        raise errors.conflict("This account is managed by its workspace's single sign-on.")
    values = dict(given)
    if "password" in values:
        values["password_hash"] = await service.passwords.hash("operator", values.pop("password"))
    if values:
        before, user = user, replace(user, **values)
        columns = [*values, "login_name"] if "email" in values else values
        statements = [USERS.update(user, columns, if_gone=lambda: errors.not_found("user"))]
        event = None
        if (user.email, user.disabled) != (before.email, before.disabled):
            event = "member.updated", user
            statements.append(end_tickets_of(user_id))
        if "password_hash" in values:
            statements.append(queue_mail(service, user.email, mail_texts.password_changed()))
        if "password_hash" in values or values.get("disabled"):
            statements += end_sessions_of(user_id, service.clock())
        await commit_to_account(
            service, by, "user.updated", user_id, statements, event, fields=list(given)
        )
    return user


async def delete_user(service: Service, by: Author, user_id: str) -> None:
    user = await require_user(service, user_id)
    now = service.clock()
    deletion = begin(BulkChange("delete", user.id, user.id, now))
    statements = [*end_sessions_of(user.id, now), close_account(user), *deletion]
    event = "member.removed", user
    await commit_to_account(service, by, "user.deleted", user.id, statements, event)


async def revoke_keys_of(service: Service, by: Author, user_id: str) -> None:
    """Revoke the keys that the user created in any workspace, even in those they have left."""
    for home_id in await workspaces_with_keys_of(service.database, user_id):
        await service.submit(RevokeKeysOf(user_id, by=replace(by, caller=operator_in(home_id))))
        await clean_up_some(service, home_id)


async def log_out_everywhere(service: Service, by: Author) -> None:
    assert by.caller is not None
    user_id = by.caller.subject
    ending = end_sessions_of(user_id, service.clock(), only_in=by.caller.confined_to)
    statements = [require_live(by.caller.credential_id), *ending]
    # Not in the workspace's own lane, where a request over its rate limit has a place already.
    async with service.one_at_a_time(f"logouts in {by.caller.home_id}", user_id):
        await commit_to_account(service, by, "user.logged_out_everywhere", user_id, statements)


async def check_own_password(
    service: Service, caller: Caller, address: Address | None, password: str
) -> User:
    assert caller.email is not None
    lane = ("login", address_group(address))
    return await service.passwords.check(
        caller.email,
        password,
        address,
        lambda: find_user(service.database, lane, caller.subject),
        Standing(caller.home_id),
    )


async def refuse_weak_password(service: Service, field: str, password: str, email: str) -> None:
    """Check a password that a user chose. The operator's scripts may set any password."""
    if not service.settings.refuse_weak_passwords:
        return
    # In a thread, because the first call loads the list of common passwords.
    if weakness := await trio.to_thread.run_sync(weakness_of, password, email):
        raise errors.invalid(field, weakness)


async def replace_password(
    service: Service, user: User, password: str, keep_session_id: str = ""
) -> list[Statement]:
    await refuse_weak_password(service, "new_password", password, user.email)
    changed = replace(user, password_hash=await service.passwords.hash(user.id, password))
    return [
        require_unchanged(user),
        USERS.update(changed, only=["password_hash"]),
        *end_sessions_of(user.id, service.clock(), kept_id=keep_session_id),
        queue_mail(service, user.email, mail_texts.password_changed()),
    ]


async def change_password(
    service: Service, by: Author, address: Address | None, current: str, new: str
) -> None:
    assert by.caller is not None
    session_id = by.caller.credential_id
    user = await check_own_password(service, by.caller, address, current)
    guards = [
        require_live(session_id),
        require_factor_shown(user.id, session_id),
        ACCOUNT_CHANGES.charge(user.id, service.clock()),
    ]
    statements = [*guards, *await replace_password(service, user, new, session_id)]
    await commit_to_account(service, by, "user.password_changed", user.id, statements)


def fingerprint(service: Service, user: User) -> bytes:
    """Return a digest for tickets. A new password, e-mail address or disabling changes it."""
    version = f" {user.ticket_version}" if user.ticket_version else ""  # 0.1.0 had no version
    account = f"{user.email} {user.password_hash}{version}"
    return service.sealer.digest("account", account.encode())[:12]
