"""Registering, editing and authenticating OAuth apps."""

import hmac
import secrets
from collections.abc import Hashable, Mapping
from typing import Any

from msgspec.structs import replace

from nimbus.actors.messages.oauth_grants import WithdrawGrants
from nimbus.domain.access.callers import Author, operator_in
from nimbus.domain.credentials.oauth import OAuthApp, oauth_error
from nimbus.domain.credentials.opaque_tokens import digest_of
from nimbus.domain.errors import conflict, not_found
from nimbus.domain.ids import new_id
from nimbus.domain.scopes import Scopes
from nimbus.flows.audit.failures import note_failure
from nimbus.flows.bulk.clean_up import clean_up_some
from nimbus.flows.service.service import Service
from nimbus.storage.audit.appending import audit_row
from nimbus.storage.drivers.driver import Statement
from nimbus.storage.tables.oauth_apps import APPS, find_app, homes_of_app


def _new_secret() -> tuple[str, bytes]:
    secret = f"nmbapp_{secrets.token_hex(32)}"
    return secret, digest_of(secret.encode())


async def _commit(
    service: Service, by: Author, action: str, app: OAuthApp, statement: Statement
) -> None:
    details = {"name": app.name, "redirect_uris": app.redirect_uris, "scopes": app.scopes}
    row = audit_row(None, service.clock(), by, f"oauth_app.{action}", app.id, details)
    await service.database.commit([statement, row])


async def registered_app(service: Service, app_id: str) -> OAuthApp:
    app = await find_app(service.database, "operator", app_id)
    if app is None:
        raise not_found("OAuth app")
    return app


async def create_app(
    service: Service,
    by: Author,
    name: str,
    uris: tuple[str, ...],
    scopes: Scopes,
    *,
    confidential: bool,
) -> tuple[OAuthApp, str | None]:
    """Return the new app and its secret, which cannot be shown again. A public app has none."""
    service.scopes.require_known("scopes", scopes)
    now = service.clock()
    secret, digest = _new_secret() if confidential else (None, None)
    app = OAuthApp(new_id("app", now), name, uris, scopes, digest, now)
    await _commit(service, by, "created", app, APPS.insert(app))
    return app, secret


async def edit_app(
    service: Service, by: Author, app_id: str, values: Mapping[str, Any]
) -> OAuthApp:
    app = replace(await registered_app(service, app_id), **values)
    if values:
        await _commit(service, by, "updated", app, APPS.update(app, only=values))
    return app


async def replace_secret(service: Service, by: Author, app_id: str) -> tuple[OAuthApp, str]:
    app, (secret, digest) = await registered_app(service, app_id), _new_secret()
    if app.secret_digest is None:
        raise conflict("This app is public, and has no secret.")
    app = replace(app, secret_digest=digest)
    await _commit(service, by, "secret_replaced", app, APPS.update(app, only=["secret_digest"]))
    return app, secret


async def delete_app(service: Service, by: Author, app_id: str) -> None:
    """Retire an app, then delete it: it gets no new session, and a failure can be retried."""
    app = replace(await registered_app(service, app_id), retired=True)
    await _commit(service, by, "retired", app, APPS.update(app, only=["retired"]))
    for home_id in await homes_of_app(service.database, app.id):
        in_workspace = replace(by, caller=operator_in(home_id))
        await service.submit(WithdrawGrants(app.id, None, by=in_workspace))
        await clean_up_some(service, home_id)
    await _commit(service, by, "deleted", app, APPS.delete(app.id))


async def live_app(service: Service, lane: Hashable, client_id: str) -> OAuthApp | None:
    app = await find_app(service.database, lane, client_id)
    return None if app is None or app.retired else app


async def authenticate_app(
    service: Service, by: Author, lane: Hashable, client_id: str, secret: str
) -> OAuthApp:
    app = await live_app(service, lane, client_id)
    shown = digest_of(secret.encode()) if secret else b""
    if app is None or not hmac.compare_digest(shown, app.secret_digest or b""):
        target_id = app.id if app else None
        note_failure(service, by, "oauth_app.refused", "invalid_client", None, target_id=target_id)
        raise oauth_error("invalid_client", "Unknown client_id, or wrong client_secret.")
    return app
