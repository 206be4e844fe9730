"""Route rules shaped like those of a real API, and requests that are spread over them."""

import json
import random
from collections.abc import Iterator
from itertools import count, islice, product
from pathlib import Path
from typing import Any

from bench.load import UNIQUE
from nimbus.domain.ids import ID_BODY_LENGTH

Table = dict[str, Any]

_AREAS = ("billing", "crm", "support", "catalog", "shipping", "reports")
_THINGS = ("accounts", "orders", "invoices", "tickets", "products", "exports", "teams")
_SHAPES = (
    ("/api/v1/workspaces/{workspace_id}/SUBJECT", ["GET"], "contacts:read"),
    ("/api/v1/workspaces/{workspace_id}/SUBJECT", ["POST"], "contacts:write"),
    ("/api/v1/workspaces/{workspace_id}/SUBJECT/search", ["GET"], "campaigns:read"),
    ("/api/v1/workspaces/{workspace_id}/SUBJECT/{id}", ["GET"], "contacts:read"),
    ("/api/v1/workspaces/{workspace_id}/SUBJECT/{id}", ["PATCH", "DELETE"], "contacts:write"),
    ("/api/v1/workspaces/{workspace_id}/SUBJECT/{id}/notes/{note}", ["GET"], "contacts:read"),
    ("/api/v1/SUBJECT/{id}/archive", ["POST"], "contacts:write"),
    ("/api/v1/SUBJECT/{id}/files/**", ["GET"], "campaigns:read"),
    ("/api/v1/SUBJECT/**", ["GET"], "contacts:read"),
    ("/api/v2/SUBJECT/*", ["PUT"], "contacts:write"),
)


def _endless_tables() -> Iterator[Table]:
    for number in count():
        for thing, area, (path, methods, scope) in product(_THINGS, _AREAS, _SHAPES):
            subject = f"{area}/{thing}{number or ''}"
            yield {"path": path.replace("SUBJECT", subject), "methods": methods, "scope": scope}


def write_rules(file: Path, how_many: int) -> list[Table]:
    tables = list(islice(_endless_tables(), how_many))
    with file.open("w") as text:
        for table in tables:
            print("[[route]]", file=text)
            for key, value in table.items():
                print(f"{key} = {json.dumps(value)}", file=text)
    return tables


def request_for(table: Table, workspace_id: str, chance: random.Random) -> tuple[str, str]:
    """A method and a target that this rule decides, with `UNIQUE` in an id or else in the query."""

    def filled(segment: str) -> str:
        if segment == "{workspace_id}":
            return workspace_id
        if segment.startswith(("{", "*")):
            return f"obj_{chance.randbytes(ID_BODY_LENGTH // 2).hex()}"
        return segment

    path = "/".join(map(filled, table["path"].split("/")))
    before, found, after = path.rpartition("obj_")
    if found:
        target = f"{before}obj_{UNIQUE}{after[len(UNIQUE) :]}?expand=owner&fields=id%2Cname"
    else:
        target = f"{path}?limit=50&cursor={UNIQUE}"
    return chance.choice(table["methods"]), target
