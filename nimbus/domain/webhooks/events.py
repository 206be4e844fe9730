"""Events: their names, and the scopes that read and publish them."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import msgspec
from msgspec import Struct

from nimbus.domain.errors import invalid, quote, suggest
from nimbus.domain.ids import new_id
from nimbus.domain.scopes import ADMIN, ScopeCatalogue
from nimbus.domain.text import split_list, trim
from nimbus.domain.times import format_time

EVERYTHING = "*"
TEST_EVENT = "webhook.test"
BUILT_IN_EVENTS = {
    "contact": ("created", "updated", "deleted"),
    "api_key": ("created", "updated", "rotated", "revoked"),
    "member": ("added", "updated", "removed"),
    "login": ("succeeded", "failed"),
    "session": ("created", "ended"),
    "workspace": ("quota_warning", "quota_reached"),
}
_RESERVED = (*BUILT_IN_EVENTS, "webhook", "user", "invitation", "admin", "nimbus")
_BUILT_IN_NAMES = tuple(
    f"{subject}.{verb}" for subject, verbs in BUILT_IN_EVENTS.items() for verb in (*verbs, "*")
)
_SUBJECT = r"[a-z][a-z0-9_]{0,49}"
_TYPE = re.compile(rf"{_SUBJECT}(\.[a-z0-9_]{{1,50}}){{1,3}}")
_WILDCARD = re.compile(rf"({_SUBJECT}\.)?\*")
_MOST_SUBSCRIPTIONS = 100
_LARGEST_DATA = 64 * 1024

Subscriptions = tuple[str, ...]


class Event(Struct, frozen=True):
    id: str
    workspace_id: str
    type: str
    created_at: float
    body: str  # as it is sent, on every attempt


def new_event(workspace_id: str, event_type: str, data: object, now: float) -> Event:
    body = msgspec.json.encode({"type": event_type, "timestamp": format_time(now), "data": data})
    return Event(new_id("evt", now), workspace_id, event_type, now, body.decode())


def subscribers(webhooks: Mapping[str, Subscriptions], event_type: str) -> list[str]:
    names = {event_type, f"{event_type.partition('.')[0]}.*", EVERYTHING}
    return [each for each, wanted in webhooks.items() if not names.isdisjoint(wanted)]


def parse_event_type(text: str) -> str:
    if not _TYPE.fullmatch(name := trim(text).lower()):
        raise ValueError(f"give a name such as campaign.created, not {quote(text)}.")
    return name


def parse_event_data(data: dict[str, Any]) -> dict[str, Any]:
    if len(msgspec.json.encode(data)) > _LARGEST_DATA:
        raise ValueError("use at most 64 KiB.")
    return data


def parse_subscriptions(given: str | Iterable[str]) -> Subscriptions:
    """Parse event names and wildcards. Whether they exist is checked by `scope_to_read`."""
    names = dict.fromkeys(name.lower() for name in split_list(given))
    if not 0 < len(names) <= _MOST_SUBSCRIPTIONS:
        raise ValueError(f"name 1 to {_MOST_SUBSCRIPTIONS} events, such as contact.created.")
    for name in names:
        if not (_TYPE.fullmatch(name) or _WILDCARD.fullmatch(name)):
            raise _unknown(name)
    return tuple(names)


def _unknown(name: str) -> ValueError:
    hint = suggest(name, _BUILT_IN_NAMES) or " Give a name such as contact.created or campaign.*."
    return ValueError(f"unknown event {quote(name)}.{hint}")


def _spellings(subject: str) -> tuple[str, ...]:
    return subject, f"{subject}s", f"{subject}es", re.sub("y$", "ies", subject)


def _is_reserved(subject: str) -> bool:
    return any(subject in _spellings(each) or each in _spellings(subject) for each in _RESERVED)


def _custom_scope(catalogue: ScopeCatalogue, subject: str, verb: str) -> str | None:
    """Return a subject's scope, as `campaigns:read` for `campaign`, or admin if `verb` has none."""
    owners = (scope.partition(":")[0] for scope in catalogue.known)
    by_spelling = {re.sub("[.-]", "_", owner): owner for owner in owners}
    for spelling in _spellings(subject):
        if spelling in by_spelling:
            scope = f"{by_spelling[spelling]}:{verb}"
            return scope if scope in catalogue.known else ADMIN
    return None


def scope_to_read(catalogue: ScopeCatalogue, name: str) -> str:
    """Return the scope that is needed to subscribe to an event or a wildcard."""
    subject = name.partition(".")[0]
    if name == EVERYTHING or name in _BUILT_IN_NAMES:
        return "contacts:read" if subject == "contact" else ADMIN
    if _is_reserved(subject) or not (scope := _custom_scope(catalogue, subject, "read")):
        raise invalid("event_subscriptions", str(_unknown(name)))
    return scope


def scope_to_publish(catalogue: ScopeCatalogue, event_type: str) -> str:
    subject = event_type.partition(".")[0]
    if _is_reserved(subject):
        raise invalid("type", f"events of {quote(subject)} are Nimbus's own. Use another subject.")
    if scope := _custom_scope(catalogue, subject, "write"):
        return scope
    raise invalid(
        "type",
        f"no scope guards {quote(subject)}. Name one such as {subject}s:write in the route rules.",
    )
