"""FastAPI reading one contact from a Nimbus database, with no check of the caller."""

import json
import os
import sqlite3
import threading
from datetime import datetime
from typing import Any

from fastapi import FastAPI, HTTPException
from pydantic import BaseModel


class Contact(BaseModel):
    id: str
    workspace_id: str
    email: str
    first_name: str | None
    last_name: str | None
    company: str | None
    title: str | None
    phone: str | None
    tags: list[str]
    custom_fields: dict[str, Any]
    created_at: datetime
    updated_at: datetime


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.connection = sqlite3.connect(os.environ["CONTACTS_DATABASE"])
        self.connection.row_factory = sqlite3.Row


app = FastAPI()
_local = _PerThread()
_QUERY = f"SELECT {', '.join(Contact.model_fields)} FROM contacts WHERE id = ?"


def _read(contact_id: str) -> Contact:
    row = _local.connection.execute(_QUERY, (contact_id,)).fetchone()
    if row is None:
        raise HTTPException(404)
    parsed = {name: json.loads(row[name]) for name in ("tags", "custom_fields")}
    return Contact(**dict(row) | parsed)


@app.get("/in-a-thread/{contact_id}/")
def read_in_a_thread(contact_id: str) -> Contact:
    """A plain `def`, which FastAPI's manual advises for a library that blocks."""
    return _read(contact_id)


@app.get("/on-the-loop/{contact_id}/")
async def read_on_the_loop(contact_id: str) -> Contact:
    """Faster, but a read that waits for the disk stalls every other request."""
    return _read(contact_id)
