"""The audit log as a file to download: JSON Lines, or CSV that is safe in a spreadsheet."""

import csv
import io
import unicodedata
from collections.abc import AsyncGenerator, Iterable, Sequence
from contextlib import aclosing
from typing import Literal

import msgspec

from nimbus.flows.service.audit_entries import AuditEntry
from nimbus.http.guard.routing import Reply

Format = Literal["csv", "jsonl"]

MEDIA_TYPES = {"csv": b"text/csv; charset=utf-8", "jsonl": b"application/x-ndjson"}
_HEADER = (
    *("id", "sequence", "created_at", "action", "outcome", "count"),
    *("actor_type", "actor_id", "actor_name", "credential_id", "credential_prefix"),
    *("target_type", "target_id", "target_name", "ip", "request_id", "details"),
    *("adopted_at", "hash"),
)
_FORMULA_MARKS = ("=", "+", "-", "@")
_encoder = msgspec.json.Encoder()


def _as_text(cell: str) -> str:
    is_formula = unicodedata.normalize("NFKC", cell).lstrip(' \t\r\n"').startswith(_FORMULA_MARKS)
    return f"'{cell}" if is_formula or cell.startswith(("\t", "\r", "\n")) else cell


def _name(name: str | None) -> str | None:
    # Where the list separator is a semicolon, a spreadsheet begins a new cell at each one.
    return name and ";".join(map(_as_text, name.split(";")))


def _cells(entry: AuditEntry) -> Sequence[object]:
    """Return a CSV row. Only names and details hold user input, and details start with a brace."""
    actor, target = entry.actor, entry.target
    details = _encoder.encode(entry.details).decode().replace(";", "\\u003b")
    return (
        *(entry.id, entry.sequence, entry.created_at, entry.action, entry.outcome, entry.count),
        *(actor.type, actor.id, _name(actor.name), actor.credential_id, actor.credential_prefix),
        *(target.type, target.id, _name(target.name), entry.ip, entry.request_id, details),
        *(entry.adopted_at, entry.hash),
    )


def _csv(rows: Iterable[Sequence[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue().encode()


def download(
    pieces: AsyncGenerator[list[AuditEntry], None], kind: Format, *, byte_order_mark: bool = False
) -> Reply:
    def encode(entries: list[AuditEntry]) -> bytes:
        return _csv(map(_cells, entries)) if kind == "csv" else _encoder.encode_lines(entries)

    async def body() -> AsyncGenerator[bytes, None]:
        if kind == "csv":
            yield ("\ufeff" if byte_order_mark else "").encode() + _csv([_HEADER])
        async with aclosing(pieces):
            async for entries in pieces:
                yield encode(entries)

    headers = [
        (b"content-type", MEDIA_TYPES[kind]),
        (b"content-disposition", f'attachment; filename="audit-log.{kind}"'.encode()),
    ]
    return Reply(200, headers, body())
