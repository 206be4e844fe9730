"""Creating and editing SSO connections. The provider is contacted before the actor is asked."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from msgspec.structs import replace

from nimbus.actors.messages.sso_connections import (
    CreateConnection,
    DeleteConnection,
    EditConnection,
    RenewMetadata,
)
from nimbus.domain import errors
from nimbus.domain.access.callers import Author, Caller
from nimbus.domain.ids import new_id
from nimbus.domain.records import Workspace
from nimbus.domain.sso.connections import (
    RELY_ON_THE_PROVIDER,
    Connection,
    Protocol,
    wants_own_factor,
)
from nimbus.domain.sso.presets import parse_issuer, vendor_at
from nimbus.domain.sso.saml_metadata import read_metadata, warnings_about
from nimbus.flows.accounts.workspaces import require_workspace
from nimbus.flows.bulk.clean_up import clean_up_some
from nimbus.flows.service.outbound import OutboundError
from nimbus.flows.service.service import Service
from nimbus.flows.sso.runtime import SsoRuntime
from nimbus.flows.sso.saml_requests import new_key_pair, require_saml
from nimbus.storage.tables.sso import claim_metadata_reading, find_connections

VENDOR_NAMES = {"okta": "Okta", "entra": "Microsoft Entra ID", "google": "Google Workspace"}
_OWN_FIELDS = {
    "saml": ("metadata_xml", "idp_metadata_url"),
    "oidc": ("issuer", "client_id", "client_secret"),
}


def _seal(service: Service, connection: Connection, secret: str) -> bytes:
    return service.sealer.seal(f"sso {connection.id}", secret.encode())


def secret_of(service: Service, connection: Connection) -> str:
    return service.sealer.unseal(f"sso {connection.id}", connection.secret).decode()


async def list_connections(service: Service, caller: Caller) -> list[Connection]:
    if (await require_workspace(service, caller)).tier != "enterprise":
        raise errors.tier_required("Single sign-on")
    return await find_connections(service.database, caller.lane, caller.workspace_id)


async def require_connection(service: Service, caller: Caller, connection_id: str) -> Connection:
    for connection in await list_connections(service, caller):
        if connection.id == connection_id:
            return connection
    raise errors.not_found("SSO connection")


async def _saml_values(
    service: Service, connection: Connection, given: Mapping[str, Any]
) -> dict[str, Any]:
    providers, workspace_id = service.part(SsoRuntime).providers, connection.workspace_id
    document, url = given.get("metadata_xml"), given.get("idp_metadata_url")
    if document is not None and url is not None:
        raise errors.invalid("idp_metadata_url", "give the metadata or its address, not both.")
    try:
        if url is not None:
            url = providers.outbound.check_url(url)
            metadata = await providers.download_metadata(workspace_id, url)
        elif document is not None:
            metadata = await providers.compute(workspace_id, lambda: read_metadata(document))
        else:
            return {"idp_metadata_url": None} if "idp_metadata_url" in given else {}
    except (ValueError, OutboundError) as error:
        field = "metadata_xml" if url is None else "idp_metadata_url"
        raise errors.invalid(field, str(error)) from None
    values = {"metadata": metadata, "idp_metadata_url": url, "metadata_read_at": service.clock()}
    vendor = vendor_at(metadata.sso_url)
    return values if vendor == "other" else values | {"provider": vendor}


async def _oidc_values(
    service: Service, connection: Connection, given: Mapping[str, Any]
) -> dict[str, Any]:
    values = {name: given[name] for name in ("issuer", "client_id") if name in given}
    if not values and "client_secret" not in given and "provider" not in given:
        return values
    asked = replace(connection, **values)
    if asked.issuer is None and given.keys().isdisjoint(_OWN_FIELDS["oidc"]):
        return values  # a draft
    for name in ("issuer", "client_id"):
        if getattr(asked, name) is None:
            raise errors.invalid(name, "is required.")
    runtime = service.part(SsoRuntime)
    try:
        issuer = parse_issuer(str(asked.issuer), asked.provider)
        runtime.providers.outbound.check_url(issuer)
    except ValueError as error:
        raise errors.invalid("issuer", str(error)) from None
    if "client_secret" in given:
        values["secret"] = _seal(service, connection, given["client_secret"])
    elif issuer.rstrip("/") != (connection.issuer or "").rstrip("/"):
        # Otherwise an admin could have the stored secret sent to a server of their own.
        raise errors.invalid("client_secret", "is required with a new issuer.")
    # The vendor is inferred from the issuer URL, so that its extra checks cannot be forgotten.
    vendor = asked.provider if vendor_at(issuer) == "other" else vendor_at(issuer)
    try:
        found = await runtime.oidc.discover(connection.workspace_id, issuer, vendor)
    except ValueError as error:
        raise errors.invalid("issuer", str(error)) from None
    return values | {"issuer": found.issuer, "provider": vendor}


async def _values(
    service: Service, connection: Connection, given: Mapping[str, Any]
) -> dict[str, Any]:
    """Validate a request's fields, and convert them to fields of `Connection`."""
    for protocol, names in _OWN_FIELDS.items():
        for name in names:
            if name in given and protocol != connection.type:
                raise errors.invalid(name, f"is for a connection of the type {protocol}.")
    own = _OWN_FIELDS[connection.type]
    values = {name: value for name, value in given.items() if name not in own}
    read = _saml_values if connection.type == "saml" else _oidc_values
    values |= await read(service, replace(connection, **values), given)
    after = replace(connection, **values)
    if after.issuer and after.provider == "google" and not after.domains:
        raise errors.invalid("domains", "name your Google Workspace's domains.")
    return values


async def create_connection(
    service: Service, by: Author, protocol: Protocol, given: Mapping[str, Any], *, draft: bool
) -> Connection:
    assert by.caller is not None
    await list_connections(service, by.caller)  # checks the tier before any slow work
    now, workspace_id = service.clock(), by.caller.workspace_id
    connection = Connection(new_id("sso", now), workspace_id, protocol, now)
    if protocol == "saml":
        require_saml()
    connection = replace(connection, **await _values(service, connection, given))
    if connection.authority is None and not draft:
        advice = "To get the values that the provider asks for first, send draft: true."
        raise errors.invalid(_OWN_FIELDS[protocol][0], f"is required. {advice}")
    if protocol == "saml":
        compute = service.part(SsoRuntime).providers.compute
        certificate, key = await compute(workspace_id, lambda: new_key_pair(now))
        secret = _seal(service, connection, key)
        connection = replace(connection, certificate=certificate, secret=secret)
    protocol_name = "SAML" if protocol == "saml" else "OpenID Connect"
    usual = VENDOR_NAMES.get(connection.provider, protocol_name)
    connection = replace(connection, name=connection.name or usual)
    return await service.submit(CreateConnection(connection, by=by))


async def edit_connection(
    service: Service, by: Author, connection_id: str, given: Mapping[str, Any]
) -> Connection:
    assert by.caller is not None
    seen = await require_connection(service, by.caller, connection_id)
    edited = await service.submit(EditConnection(seen, await _values(service, seen, given), by=by))
    await clean_up_some(service, edited.workspace_id)
    return edited


async def delete_connection(service: Service, by: Author, connection_id: str) -> None:
    assert by.caller is not None
    await service.submit(DeleteConnection(connection_id, by=by))
    await clean_up_some(service, by.caller.workspace_id)


async def with_fresh_metadata(
    service: Service, by: Author, connection: Connection, older_than_seconds: int
) -> Connection:
    """Download stale metadata again, if it has a URL. On failure, keep the stored metadata."""
    url, now = connection.idp_metadata_url, service.clock()
    if url is None or now - connection.metadata_read_at < older_than_seconds:
        return connection
    with suppress(errors.Problem, OutboundError, ValueError):
        await service.database.commit([claim_metadata_reading(connection, now)])
        connection = replace(connection, metadata_read_at=now)
        providers = service.part(SsoRuntime).providers
        metadata = await providers.download_metadata(connection.workspace_id, url)
        if metadata != connection.metadata:
            change = RenewMetadata(connection, metadata, by=by)
            connection = await service.workspaces.ask(connection.workspace_id, change)
    return connection


def warnings_of(connection: Connection, workspace: Workspace, now: float) -> list[str]:
    warnings = warnings_about(connection.metadata, now) if connection.metadata else []
    if not connection.domains:
        warnings.append("It has no domains, so only those who are members already can sign in.")
    if wants_own_factor(connection, workspace):
        warnings.append(
            "This workspace requires a second factor, so only those who have enrolled one with a "
            f"password can sign in. {RELY_ON_THE_PROVIDER}"
        )
    return warnings
