"""The audit log as a file to download: JSON Lines, or CSV that is safe in a spreadsheet."""

from collections.abc import AsyncGenerator, Iterator, Sequence
from contextlib import aclosing
from typing import Literal

import msgspec

from nimbus.flows.service.audit_entries import AuditEntry
from nimbus.http.guard.routing import Reply
from nimbus.http.wire.asgi import SEND_BYTES
from nimbus.http.wire.spreadsheets import MEDIA_TYPE, csv_lines, json_cell, text_cell
from nimbus.scheduling.pacing import Pacer

Format = Literal["csv", "jsonl"]

MEDIA_TYPES = {"csv": MEDIA_TYPE, "jsonl": b"application/x-ndjson"}
_HEADER = (
    *("id", "sequence", "created_at", "action", "outcome", "count"),
    *("actor_type", "actor_id", "actor_name", "credential_id", "credential_prefix"),
    *("target_type", "target_id", "target_name", "ip", "request_id", "details"),
    *("adopted_at", "hash"),
)
_encoder = msgspec.json.Encoder()


def _cells(entry: AuditEntry) -> Sequence[object]:
    """Return a CSV row. Only names and details hold user input."""
    actor, target = entry.actor, entry.target
    details = json_cell(entry.details)
    return (
        *(entry.id, entry.sequence, entry.created_at, entry.action, entry.outcome, entry.count),
        *(actor.type, actor.id, text_cell(actor.name)),
        *(actor.credential_id, actor.credential_prefix),
        *(target.type, target.id, text_cell(target.name), entry.ip, entry.request_id, details),
        *(entry.adopted_at, entry.hash),
    )


def download(
    pieces: AsyncGenerator[Iterator[AuditEntry], None],
    kind: Format,
    pacer: Pacer,
    *,
    byte_order_mark: bool = False,
) -> Reply:
    def encode(entry: AuditEntry) -> bytes:
        return csv_lines([_cells(entry)]) if kind == "csv" else _encoder.encode_lines([entry])

    async def body() -> AsyncGenerator[bytes, None]:
        if kind == "csv":
            yield ("\ufeff" if byte_order_mark else "").encode() + csv_lines([_HEADER])
        async with aclosing(pieces):
            async for entries in pieces:
                lines = bytearray()
                for entry in entries:
                    if len(lines) >= SEND_BYTES:
                        yield bytes(lines)
                        lines.clear()
                    await pacer.pace()
                    lines += encode(entry)
                yield bytes(lines)

    headers = [
        (b"content-type", MEDIA_TYPES[kind]),
        (b"content-disposition", f'attachment; filename="audit-log.{kind}"'.encode()),
    ]
    return Reply(200, headers, body())
