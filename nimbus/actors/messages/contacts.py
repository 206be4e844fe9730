"""Changes to contacts. An actor does not cache contacts, but it still orders their writes."""

from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from nimbus.actors.state.draft import Draft
from nimbus.actors.state.message_types import Change
from nimbus.domain.access.views import contact_view
from nimbus.domain.errors import not_found
from nimbus.domain.ids import new_id
from nimbus.domain.records import Contact
from nimbus.domain.scopes import require_scopes
from nimbus.scheduling.pacing import Pacer
from nimbus.storage.tables.contacts import CONTACTS, contact_by_id, fold_tag


async def _contact_to_change(draft: Draft, contact_id: str) -> Contact:
    require_scopes(draft.caller.scopes, ["contacts:write"])
    rows = await draft.read_record(contact_id, contact_by_id(draft.state.id, contact_id))
    if not rows:
        raise not_found("contact")
    return CONTACTS.parse(rows)[0]


class CreateContact(Change[Contact]):
    values: Mapping[str, Any]  # fields of Contact
    shares_commit = True

    async def plan(self, draft: Draft) -> Contact:
        require_scopes(draft.caller.scopes, ["contacts:write"])
        now = draft.now
        contact = Contact(new_id("cont", now), draft.workspace.id, now, now, **self.values)
        await Pacer(draft.state.id).each(contact.tags, fold_tag)
        draft.write(CONTACTS.insert(contact))
        draft.audit("contact.created", contact.id)
        draft.emit("contact.created", lambda: contact_view(contact))
        return contact


class EditContact(Change[Contact]):
    contact_id: str
    values: Mapping[str, Any]
    shares_commit = True

    async def plan(self, draft: Draft) -> Contact:
        before = await _contact_to_change(draft, self.contact_id)
        contact = replace(before, updated_at=draft.now, **self.values)
        await Pacer(draft.state.id).each(contact.tags, fold_tag)
        draft.write(CONTACTS.update(contact))
        draft.audit("contact.updated", contact.id, fields=list(self.values))
        draft.emit("contact.updated", lambda: contact_view(contact))
        return contact


class DeleteContact(Change[None]):
    contact_id: str
    shares_commit = True

    async def plan(self, draft: Draft) -> None:
        contact = await _contact_to_change(draft, self.contact_id)
        draft.write(CONTACTS.delete(contact.id))
        draft.audit("contact.deleted", contact.id)
        draft.emit("contact.deleted", lambda: contact_view(contact))
