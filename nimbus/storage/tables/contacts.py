"""SQL for contacts."""

import re
from collections.abc import Sequence
from functools import lru_cache

from nimbus.domain.errors import conflict
from nimbus.domain.records import Contact
from nimbus.domain.text import fold
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Row, Statement
from nimbus.storage.table import Table, Window

ROWS_PER_SCAN = 2000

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


async def contact_rows(
    database: Database, workspace_id: str, search: str, tag: str, window: Window
) -> Sequence[Row]:
    """Return the window's rows, and one more if there is one.

    No index can find part of a text, so a search looks at ROWS_PER_SCAN contacts in each read.
    """
    if not (search or tag):
        query = CONTACTS.select_window(window, "workspace_id = $1", workspace_id)
        return await database.read(workspace_id, query)
    patterns = _containing(fold(search)), _containing(f"\n{fold(tag)}\n" if tag else "")
    in_reach = (
        "FROM (SELECT id FROM contacts WHERE workspace_id = $1 AND id > $2 ORDER BY id LIMIT $3)"
        " AS in_reach"
    )
    condition = (
        f"workspace_id = $1 AND id > $2 AND id <= (SELECT max(id) {in_reach})"
        " AND search_text LIKE $4 ESCAPE '!' AND tag_text LIKE $5 ESCAPE '!' ORDER BY id LIMIT $6"
    )
    found: list[Row] = []
    after, seen = window.after, ROWS_PER_SCAN
    while len(found) <= window.size and seen == ROWS_PER_SCAN:
        reach = (workspace_id, after, ROWS_PER_SCAN)
        matching = CONTACTS.select(condition, *reach, *patterns, window.size + 1 - len(found))
        end = Statement(f"SELECT max(id), count(*) {in_reach}", reach)
        rows, ((after, seen),) = await database.scan(workspace_id, [matching, end])
        found += rows
    return found
