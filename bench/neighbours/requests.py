"""Cases in which single requests cost much to decode, answer or encode."""

import json
import random
from collections.abc import Iterator

import msgspec

from bench.findings import Finding
from bench.neighbours.clients import require
from bench.neighbours.measuring import measure
from bench.neighbours.stage import Stage

_NEW_EMAIL = "'copy' || n || '@example.com'"


def _clients(stage: Stage) -> tuple[int, str]:
    """These requests are as large as is allowed, so a greater size means more of them at once."""
    clients = stage.scaled(1)
    return clients, f", from {clients} clients" if clients > 1 else ""


def seed_large_contacts(stage: Stage) -> None:
    stage.store.copy_by_id("contacts", stage.heavy.large_contact_id, 500, email=_NEW_EMAIL)


def seed_small_contacts(stage: Stage, original: str, count: int) -> None:
    text = f"{_NEW_EMAIL} || substr(search_text, length(email) + 1)"
    stage.store.copy_by_id("contacts", original, count, email=_NEW_EMAIL, search_text=text)


def body(stage: Stage) -> Iterator[Finding]:
    stage.start()
    stage.verify_everywhere(stage.heavy.key)
    contact = {"email": "lists@example.com", "custom_fields": {"lists": [[]] * 1_000_000}}
    content, (clients, source) = msgspec.msgpack.encode(contact), _clients(stage)

    def send(_: int) -> None:
        more = {"content": content, "headers": {"Content-Type": "application/msgpack"}}
        problem = stage.api.call("POST contacts/", stage.heavy.key, expect=400, **more)
        require("values" in problem["detail"], f"refused for another reason: {problem['detail']}")

    yield from measure(stage, f"1 MB of empty MessagePack lists{source}", send, clients=clients)


def page(stage: Stage) -> Iterator[Finding]:
    seed_large_contacts(stage)
    stage.start()
    stage.verify_everywhere(stage.heavy.key)
    clients, source = _clients(stage)

    def read(_: int) -> None:
        found = stage.api.call("GET contacts/?page_size=500", stage.heavy.key)
        require(found["results"][-1]["tags"] and found["next_cursor"], "no large contact came")

    yield from measure(stage, f"A page of 500 large contacts{source}", read, clients=clients)


def batch(stage: Stage) -> Iterator[Finding]:
    scopes = [f"area{number}:read" for number in range(60)]
    rules = [f'[[route]]\npath = "/{n}"\nscope = "{scope}"\n' for n, scope in enumerate(scopes)]
    (file := stage.folder / "routes.toml").write_text("".join(rules))
    stage.start("--routes", file)
    stage.verify_everywhere(stage.heavy.key)
    gateway = (stage.folder / "0" / "gateway-token").read_text().strip()
    # Each item has its scopes in another order, so that no cache can stand in for the work.
    orders = (" ".join(random.sample(scopes, len(scopes))) for _ in range(1000))
    items = [{"token": stage.heavy.key, "scope": order} for order in orders]
    content, (clients, source) = json.dumps({"requests": items}), _clients(stage)

    def send(_: int) -> None:
        results = stage.api.call("POST auth/verify/batch/", gateway, content=content)["results"]
        statuses = [each["status"] for each in results]
        require(statuses == [200] * 1000, f"the items got {set(statuses)}")

    yield from measure(stage, f"A batch of 1,000 x 60 scopes{source}", send, clients=clients)


def search(stage: Stage) -> Iterator[Finding]:
    count, tenants = stage.scaled(100_000), stage.tenants.heavy
    for tenant in tenants:
        seed_small_contacts(stage, tenant.small_contact_id, count)
    stage.start()
    stage.verify_everywhere(*(tenant.key for tenant in tenants))

    def find_the_last(number: int) -> None:
        line, cursor, found = f"GET contacts/?search=copy{count}@", "", []
        while cursor is not None:
            answer = stage.api.call(line + (cursor and f"&cursor={cursor}"), tenants[number].key)
            found, cursor = found + answer["results"], answer["next_cursor"]
        require(len(found) == 1, f"the search found {len(found)} contacts")

    name = f"Four tenants search {count:,} contacts each"
    yield from measure(stage, name, find_the_last, clients=len(tenants), also="read")
