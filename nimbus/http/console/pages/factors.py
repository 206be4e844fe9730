"""Account Settings → Security: second factors. Each change begins by asking for the password."""

import json
from collections.abc import Awaitable, Callable

from nimbus.flows.accounts.factors.changes import totp_being_enrolled
from nimbus.http.console.base.routing import Handler, Pages
from nimbus.http.console.base.visit import Visit
from nimbus.http.console.pages.login import webauthn_credential
from nimbus.http.guard.routing import Reply
from nimbus.http.routes import factors
from nimbus.http.routes.factors import OWN_FACTORS, ProofBody
from nimbus.http.wire.paging import PageQuery

pages = Pages()


def _after_password(path: str, title: str, about: str) -> Callable[[Handler], Handler]:
    """Declare a page that asks for the password, and return the decorator for its POST handler."""

    @pages.get(path, OWN_FACTORS)
    async def ask_for_password(visit: Visit, **_: str) -> Reply:
        return await visit.page("security/confirm.html", heading=title, about=about)

    return pages.post(path, OWN_FACTORS, form=ask_for_password)


async def _proof(visit: Visit) -> ProofBody:
    return await visit.read(ProofBody, password=visit.form.get("password"))


def _backup_codes(visit: Visit, codes: list[str], news: str) -> Awaitable[Reply]:
    return visit.page("security/backup_codes.html", codes=codes, news=news)


@_after_password(
    "/security/app/", "Set up an authenticator app", "Any app that shows six-digit codes will do."
)
async def begin_totp(visit: Visit) -> Reply:
    await factors.begin_totp(visit.exchange, await _proof(visit))
    return visit.back_to("security/app/scan/")


@pages.get("/security/app/scan/", OWN_FACTORS)
async def scan_totp(visit: Visit) -> Reply:
    begun = await totp_being_enrolled(visit.service, visit.exchange.caller)
    enrolment = await factors.describe_enrolment(visit.exchange, *begun)
    return await visit.page("security/scan.html", enrolment=enrolment)


@pages.post("/security/app/scan/", OWN_FACTORS, form=scan_totp)
async def confirm_totp(visit: Visit) -> Reply:
    made = await factors.confirm_totp(visit.exchange, await visit.read(factors.CodeBody))
    return await _backup_codes(visit, made.backup_codes, "Your authenticator app is set up.")


@_after_password(
    "/security/app/remove/", "Remove the authenticator app", "Its codes will no longer sign you in."
)
async def remove_totp(visit: Visit) -> Reply:
    await factors.remove_totp(visit.exchange, await _proof(visit))
    return visit.back_to("security/", "The authenticator app is removed.")


@_after_password(
    "/security/backup-codes/", "Replace backup codes", "The old ones will stop working."
)
async def replace_backup_codes(visit: Visit) -> Reply:
    made = await factors.replace_backup_codes(visit.exchange, await _proof(visit))
    return await _backup_codes(visit, made.backup_codes, "Your old backup codes no longer work.")


@_after_password(
    "/security/keys/new/",
    "Add a security key or passkey",
    "A hardware key, or this device's fingerprint, face or PIN. It cannot be phished.",
)
async def begin_security_key(visit: Visit) -> Reply:
    begun = await factors.begin_security_key(visit.exchange, await _proof(visit))
    options = json.dumps(begun.options)
    return await visit.page(
        "security/new_key.html", token=begun.registration_token, options=options
    )


async def _registration_again(visit: Visit) -> Reply:
    token, options = visit.form.get("registration_token", ""), visit.form.get("options", "")
    return await visit.page("security/new_key.html", token=token, options=options)


@pages.post("/security/keys/", OWN_FACTORS, form=_registration_again)
async def add_security_key(visit: Visit) -> Reply:
    body = await visit.read(
        factors.NewSecurityKeyBody, credential=await webauthn_credential(visit) or {}
    )
    key, news = await factors.add_security_key(visit.exchange, body), "Your security key is added."
    if key.backup_codes:
        return await _backup_codes(visit, key.backup_codes, news)
    return visit.back_to("security/", news)


@pages.get("/security/keys/<factor_id>/", OWN_FACTORS)
async def rename_form(visit: Visit, factor_id: str) -> Reply:
    keys = (await factors.list_security_keys(visit.exchange, PageQuery())).results
    name = next((key.name for key in keys if key.id == factor_id), "")
    return await visit.page("security/rename_key.html", name=name)


@pages.post("/security/keys/<factor_id>/", OWN_FACTORS, form=rename_form)
async def rename_security_key(visit: Visit, factor_id: str) -> Reply:
    await factors.rename_security_key(
        visit.exchange, factor_id, await visit.read(factors.RenameBody)
    )
    return visit.back_to("security/", "The security key is renamed.")


@_after_password(
    "/security/keys/<factor_id>/remove/",
    "Remove the security key",
    "It will no longer sign you in.",
)
async def remove_security_key(visit: Visit, factor_id: str) -> Reply:
    await factors.remove_security_key(visit.exchange, factor_id, await _proof(visit))
    return visit.back_to("security/", "The security key is removed.")
