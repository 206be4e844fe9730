"""Contacts: the resource that the scopes contacts:read and contacts:write guard."""

from functools import partial
from hashlib import sha256
from typing import Annotated, Any

import msgspec
from msgspec import UNSET, Meta, Struct, UnsetType

from nimbus.actors.messages.contacts import CreateContact, DeleteContact, EditContact
from nimbus.domain.access.views import ContactView, contact_view
from nimbus.domain.errors import not_found
from nimbus.domain.limits.plans import Demand
from nimbus.domain.text import parse_line, parse_name
from nimbus.http.guard.access import Access
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.pages import read_page
from nimbus.http.guard.routing import RouteGroup
from nimbus.http.wire.inputs import Email, given_fields
from nimbus.http.wire.paging import Page, PageQuery
from nimbus.http.wire.pausing import Pausing
from nimbus.storage.drivers.driver import Row
from nimbus.storage.tables.contacts import CONTACTS, contact_by_id, contact_rows, fold_tag

routes = RouteGroup()

READ = Access(scope="contacts:read", demand=Demand("read"))
WRITE = Access(scope="contacts:write", demand=Demand("write"))
_LARGEST_CUSTOM_FIELDS = 64 * 1024

Line = Annotated[str, parse_line]


def _parse_tags(given: list[str]) -> Pausing[tuple[str, ...]]:
    tags: dict[bytes, str] = {}  # by digest, since folding can make a text 18 times as long
    for tag in map(parse_name, given):
        tags.setdefault(sha256(fold_tag(tag).encode()).digest(), tag)
        yield
    return tuple(tags.values())


def _parse_custom_fields(given: dict[str, Any]) -> dict[str, Any]:
    if len(msgspec.json.encode(given)) > _LARGEST_CUSTOM_FIELDS:
        raise ValueError("use at most 64 KiB.")
    return given


class ContactDetails(Struct, kw_only=True):
    first_name: Line | UnsetType | None = UNSET
    last_name: Line | UnsetType | None = UNSET
    company: Line | UnsetType | None = UNSET
    title: Line | UnsetType | None = UNSET
    phone: Line | UnsetType | None = UNSET
    tags: Annotated[list[str], Meta(max_length=100), _parse_tags] | UnsetType = UNSET
    custom_fields: Annotated[dict[str, Any], _parse_custom_fields] | UnsetType = UNSET


class NewContactBody(ContactDetails):
    email: Email


class EditContactBody(ContactDetails):
    email: Email | UnsetType = UNSET


class ContactQuery(PageQuery):
    search: Line = ""
    tag: Line = ""


def _view_of_row(row: Row) -> ContactView:
    return contact_view(CONTACTS.parse([row])[0])


@routes.add("POST", "/contacts/", WRITE, 201)
async def create_contact(exchange: Exchange, body: NewContactBody) -> ContactView:
    change = CreateContact(given_fields(body), by=exchange.author)
    return contact_view(await exchange.service.submit(change))


@routes.add("GET", "/contacts/", READ)
async def find_contacts(exchange: Exchange, query: ContactQuery) -> Page[ContactView]:
    database, workspace_id = exchange.service.database, exchange.caller.workspace_id
    read = partial(contact_rows, database, workspace_id, query.search, query.tag)
    return await read_page(exchange, query, read, _view_of_row)


@routes.add("GET", "/contacts/<contact_id>/", READ)
async def read_contact(exchange: Exchange, contact_id: str) -> ContactView:
    database, workspace_id = exchange.service.database, exchange.caller.workspace_id
    rows = await database.read(workspace_id, contact_by_id(workspace_id, contact_id))
    if not rows:
        raise not_found("contact")
    return _view_of_row(rows[0])


@routes.add("PATCH", "/contacts/<contact_id>/", WRITE)
async def edit_contact(exchange: Exchange, contact_id: str, body: EditContactBody) -> ContactView:
    change = EditContact(contact_id, given_fields(body), by=exchange.author)
    return contact_view(await exchange.service.submit(change))


@routes.add("DELETE", "/contacts/<contact_id>/", WRITE, 204)
async def delete_contact(exchange: Exchange, contact_id: str) -> None:
    await exchange.service.submit(DeleteContact(contact_id, by=exchange.author))
