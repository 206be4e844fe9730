"""What each role and credential may do. The unknown denies."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Literal

from nimbus.domain.errors import insufficient_scope, quote, suggest
from nimbus.domain.text import split_list

Role = Literal["admin", "member", "viewer"]
Scopes = tuple[str, ...]  # sorted, without repeats

ADMIN = "admin:*"
_WRITABLE = ("campaigns", "contacts", "sequences", "webhooks")
_READ = [f"{subject}:read" for subject in (*_WRITABLE, "sends")]
_WRITE = [f"{subject}:write" for subject in _WRITABLE]

KNOWN_SCOPES: Scopes = tuple(sorted([ADMIN, *_READ, *_WRITE]))
ROLE_SCOPES: dict[Role, Scopes] = {
    "admin": (ADMIN,),
    "member": tuple(sorted(_READ + _WRITE)),
    "viewer": tuple(sorted(_READ)),
}


def parse_scopes(given: str | Iterable[str]) -> Scopes:
    names = {name.lower() for name in split_list(given)}
    if not names:
        raise ValueError("name at least one scope.")
    for name in sorted(names):
        if name not in KNOWN_SCOPES:
            subject = name.partition(":")[0] + ":"
            near = [known for known in KNOWN_SCOPES if known.startswith(subject)] or KNOWN_SCOPES
            raise ValueError(f"unknown scope {quote(name)}.{suggest(name, near, 0)}")
    return tuple(sorted(names))


def allows(held: Scopes, needed: str) -> bool:
    return needed in held or ADMIN in held


def require_scopes(held: Scopes, needed: Iterable[str]) -> None:
    for scope in needed:
        if not allows(held, scope):
            raise insufficient_scope(scope)


@lru_cache(maxsize=4096)
def within_role(granted: Scopes | None, role: Role) -> Scopes:
    """What is left of a credential's scopes under a role. None means 'all that the role has'."""
    ceiling = ROLE_SCOPES[role]
    if granted is None or ADMIN in granted:
        return ceiling
    return tuple(scope for scope in granted if allows(ceiling, scope))
