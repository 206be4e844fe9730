"""Routes that manage a workspace's SAML and OpenID Connect connections."""

from dataclasses import replace
from typing import Annotated, Any, TypeVar

from msgspec import UNSET, Meta, Struct, UnsetType

from nimbus.domain.errors import invalid
from nimbus.domain.records import Workspace
from nimbus.domain.scopes import Role
from nimbus.domain.sso.connections import (
    Connection,
    Protocol,
    parse_domains,
    parse_group_roles,
    parse_redirect_uris,
    url_of,
)
from nimbus.domain.sso.presets import Vendor
from nimbus.domain.sso.xml_files import decode_xml
from nimbus.domain.text import parse_line, trim
from nimbus.domain.times import format_time
from nimbus.flows.accounts.workspaces import require_workspace
from nimbus.flows.sso import connections
from nimbus.http.guard.access import ADMINISTRATION
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.pages import page_of
from nimbus.http.guard.routing import TIER_REQUIRED, Raw, RouteGroup
from nimbus.http.guard.turns import pacer_of, parse_in_turns
from nimbus.http.wire.inputs import Name, given_fields, parse_query
from nimbus.http.wire.paging import Page, PageQuery
from nimbus.http.wire.pausing import in_turns

routes = RouteGroup()

DELETION = replace(ADMINISTRATION, urgent=True)
_ERRORS = [TIER_REQUIRED, (409, "saml_not_installed")]


def _parse_non_empty(text: str) -> str:
    if line := parse_line(text, 2048):
        return line
    raise ValueError("must not be empty.")


def _parse_secret(text: str) -> str:
    if not (secret := trim(text)) or not secret.isprintable():
        raise ValueError("paste the secret's value, on one line.")
    return secret


NonEmpty = Annotated[str, _parse_non_empty]


class ConnectionQuery(Struct, kw_only=True):
    """Give these settings in the query string when the body is a SAML metadata file."""

    name: Name | UnsetType = UNSET
    domains: Annotated[list[str] | str, parse_domains] | UnsetType = UNSET
    default_role: Role | UnsetType = UNSET


class EditConnectionBody(ConnectionQuery, kw_only=True):
    provider: Vendor | UnsetType = UNSET
    metadata_xml: str | UnsetType = UNSET
    idp_metadata_url: NonEmpty | UnsetType | None = UNSET
    issuer: NonEmpty | UnsetType = UNSET
    client_id: NonEmpty | UnsetType = UNSET
    client_secret: Annotated[str, Meta(max_length=4096), _parse_secret] | UnsetType = UNSET
    email_attribute: NonEmpty | UnsetType | None = UNSET
    groups_attribute: NonEmpty | UnsetType | None = UNSET
    group_roles: Annotated[dict[str, str], parse_group_roles] | UnsetType = UNSET
    trust_provider_mfa: bool | UnsetType = UNSET
    redirect_uris: Annotated[list[str] | str, parse_redirect_uris] | UnsetType = UNSET


class NewConnectionBody(EditConnectionBody, kw_only=True):
    type: Protocol
    draft: bool = False


class CertificateView(Struct):
    subject: str
    fingerprint_sha256: str
    expires_at: str
    pem: str


class ConnectionView(Struct, kw_only=True):
    """A SAML connection's OpenID Connect fields are null, and the other way round."""

    id: str
    type: Protocol
    name: str
    provider: Vendor
    draft: bool
    domains: tuple[str, ...]
    default_role: Role
    group_roles: dict[str, Role]
    email_attribute: str | None
    groups_attribute: str | None
    trust_provider_mfa: bool
    redirect_uris: tuple[str, ...]
    start_url: str
    idp_entity_id: str | None
    idp_sso_url: str | None
    idp_metadata_url: str | None
    signing_certificates: list[CertificateView]
    sp_entity_id: str | None
    acs_url: str | None
    metadata_url: str | None
    sp_certificate: str | None
    issuer: str | None
    client_id: str | None
    callback_url: str | None
    warnings: list[str]
    created_at: str


def _view(exchange: Exchange, connection: Connection, workspace: Workspace) -> ConnectionView:
    metadata, service = connection.metadata, exchange.service

    def url(what: str, protocol: Protocol) -> str | None:
        return url_of(connection, service.public_url, what) if connection.type == protocol else None

    shared = set(ConnectionView.__struct_fields__) & set(Connection.__struct_fields__)
    return ConnectionView(
        **{name: getattr(connection, name) for name in shared - {"created_at"}},
        draft=connection.authority is None,
        start_url=url_of(connection, service.public_url, "start"),
        idp_entity_id=metadata.entity_id if metadata else None,
        idp_sso_url=metadata.sso_url if metadata else None,
        signing_certificates=[
            CertificateView(each.subject, each.fingerprint, format_time(each.expires_at), each.pem)
            for each in (metadata.certificates if metadata else ())
        ],
        sp_entity_id=url("metadata", "saml"),
        acs_url=url("acs", "saml"),
        metadata_url=url("metadata", "saml"),
        sp_certificate=connection.certificate or None,
        callback_url=url("callback", "oidc"),
        warnings=connections.warnings_of(connection, workspace, service.clock()),
        created_at=format_time(connection.created_at),
    )


async def _views(exchange: Exchange, *found: Connection) -> list[ConnectionView]:
    workspace = await require_workspace(exchange.service, exchange.caller)
    return [_view(exchange, each, workspace) for each in found]


def _is_metadata_file(body: bytes, content_type: bytes) -> bool:
    """Detect a metadata file even without an XML content type, as `curl --data-binary` sends it."""
    if b"json" in content_type or b"msgpack" in content_type:
        return False
    return b"xml" in content_type or trim(decode_xml(body[:1024]))[:1] not in ("", "{")


B = TypeVar("B", bound=EditConnectionBody)


async def _read_body(exchange: Exchange, shape: type[B], **implied_by_a_file: Any) -> B:
    content_type = exchange.headers.get(b"content-type", b"").lower()
    parsing = parse_query(ConnectionQuery, exchange.scope["query_string"])
    query = given_fields(await in_turns(pacer_of(exchange), parsing))
    if _is_metadata_file(exchange.body, content_type):
        return shape(metadata_xml=decode_xml(exchange.body), **query, **implied_by_a_file)
    if query:
        raise invalid(next(iter(query)), "give it in the body, unless that is a metadata file.")
    return await parse_in_turns(exchange, shape)


async def add_connection(exchange: Exchange, body: NewConnectionBody) -> ConnectionView:
    given = given_fields(body)
    protocol, draft = given.pop("type"), given.pop("draft")
    made = await connections.create_connection(
        exchange.service, exchange.author, protocol, given, draft=draft
    )
    return (await _views(exchange, made))[0]


async def change_connection(
    exchange: Exchange, connection_id: str, body: EditConnectionBody
) -> ConnectionView:
    changed = await connections.edit_connection(
        exchange.service, exchange.author, connection_id, given_fields(body)
    )
    return (await _views(exchange, changed))[0]


_NEW = Raw(ConnectionView, ConnectionQuery, NewConnectionBody)
_EDIT = Raw(ConnectionView, ConnectionQuery, EditConnectionBody)


@routes.add("POST", "/sso/connections/", ADMINISTRATION, 201, raw=_NEW, errors=_ERRORS)
async def create_connection(exchange: Exchange) -> ConnectionView:
    """The body may also be a SAML metadata file, as application/xml."""
    return await add_connection(
        exchange, await _read_body(exchange, NewConnectionBody, type="saml")
    )


@routes.add("GET", "/sso/connections/", ADMINISTRATION, errors=[TIER_REQUIRED])
async def list_connections(exchange: Exchange, query: PageQuery) -> Page[ConnectionView]:
    found = await connections.list_connections(exchange.service, exchange.caller)
    workspace = await require_workspace(exchange.service, exchange.caller)
    return await page_of(exchange, query, found, lambda each: _view(exchange, each, workspace))


@routes.add("GET", "/sso/connections/<connection_id>/", ADMINISTRATION, errors=[TIER_REQUIRED])
async def read_connection(exchange: Exchange, connection_id: str) -> ConnectionView:
    found = await connections.require_connection(exchange.service, exchange.caller, connection_id)
    return (await _views(exchange, found))[0]


@routes.add(
    "PATCH", "/sso/connections/<connection_id>/", ADMINISTRATION, raw=_EDIT, errors=[TIER_REQUIRED]
)
async def edit_connection(exchange: Exchange, connection_id: str) -> ConnectionView:
    """The body may also be a SAML metadata file, as application/xml."""
    body = await _read_body(exchange, EditConnectionBody)
    return await change_connection(exchange, connection_id, body)


@routes.add("DELETE", "/sso/connections/<connection_id>/", DELETION, 204)
async def delete_connection(exchange: Exchange, connection_id: str) -> None:
    """Ends the connection's sessions at once. Members who joined by it and their API keys stay."""
    await connections.delete_connection(exchange.service, exchange.author, connection_id)
