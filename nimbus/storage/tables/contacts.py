"""SQL for contacts."""

import re
from functools import lru_cache
from itertools import accumulate

from nimbus.domain.errors import conflict
from nimbus.domain.records import Contact
from nimbus.domain.text import fold
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Statement
from nimbus.storage.table import Table, Window

# A page of very large contacts ends early, or building it would stall every tenant.
_CUSTOM_FIELD_BYTES_PER_PAGE = 1024 * 1024


fold_tag = lru_cache(maxsize=1024)(fold)
"""A contact's 100 tags can take 10 ms to fold. Fold them in turns first, and storing is quick."""


def _search_text(contact: Contact) -> str:
    name = " ".join(filter(None, (contact.first_name, contact.last_name)))
    parts = (contact.email, name, contact.company, contact.title, contact.phone)
    return fold("\n".join(filter(None, parts)))


def _tag_text(contact: Contact) -> str:
    return "".join(f"\n{fold_tag(tag)}\n" for tag in contact.tags)


CONTACTS = Table(
    "contacts",
    Contact,
    json_columns=["tags", "custom_fields"],
    derived_columns={"search_text": _search_text, "tag_text": _tag_text},
    if_duplicate=lambda: conflict(
        "email: this workspace has a contact with that address. Edit that one."
    ),
)


def _containing(text: str) -> str:
    return "%" + re.sub(r"[!%_]", r"!\g<0>", text) + "%"


def contact_by_id(workspace_id: str, contact_id: str) -> Statement:
    return CONTACTS.look_up("workspace_id = $1 AND id = $2", workspace_id, contact_id)


async def list_contacts(
    database: Database, workspace_id: str, window: Window, search: str, tag: str
) -> tuple[list[Contact], bool]:
    """Return one page of contacts, and whether more follow."""
    query = CONTACTS.select_window(
        window,
        "workspace_id = $1 AND search_text LIKE $2 ESCAPE '!' AND tag_text LIKE $3 ESCAPE '!'",
        workspace_id,
        _containing(fold(search)),
        _containing(f"\n{fold(tag)}\n" if tag else ""),
    )
    rows = await database.read(workspace_id, query)
    sizes = accumulate(len(row[-1]) for row in rows[: window.size])
    fitting = sum(size <= _CUSTOM_FIELD_BYTES_PER_PAGE for size in sizes)
    return CONTACTS.parse(rows[:fitting]), fitting < len(rows)
