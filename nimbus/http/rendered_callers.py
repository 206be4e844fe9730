"""Caches the bytes of `auth/verify/`'s answer that follow from the caller alone.

This is no cache of verdicts: the actor has just named the caller. An entry serves only a caller
that is equal to the one it was made from, so a change of role or scopes cannot leave it stale.
"""

from msgspec import Struct

from nimbus.domain.access.callers import Caller
from nimbus.http.listeners.response_writer import header_lines
from nimbus.http.middleware import USUAL_HEADERS
from nimbus.http.routes.identity import verify_answer
from nimbus.http.wire.formats import wants_msgpack

_MOST_BYTES = 16 * 1024 * 1024


class Rendered(Struct, gc=False):
    caller: Caller | None
    as_msgpack: bool
    lines: bytes
    body: bytes


def _is_rendered_alike(one: Caller | None, other: Caller | None) -> bool:
    if one is None or other is None:
        return False
    # Equal metadata is not enough, since Python takes 1, 1.0 and true for equal.
    is_same = one.workspace_metadata is other.workspace_metadata
    return is_same and one.key_metadata is other.key_metadata and one == other


class RenderedCallers:
    def __init__(self) -> None:
        self._by_credential: dict[str | None, Rendered] = {}
        self._size = 0

    def get(self, caller: Caller | None, accept: bytes | None) -> Rendered:
        as_msgpack = accept is not None and wants_msgpack(accept)
        credential_id = None if caller is None else caller.credential_id
        found = self._by_credential.get(credential_id)
        if found is not None:
            if found.as_msgpack is as_msgpack and (
                found.caller is caller or _is_rendered_alike(found.caller, caller)
            ):
                return found
            self._size -= len(found.lines) + len(found.body)
        elif self._size > _MOST_BYTES:
            self._by_credential, self._size = {}, 0
        headers, body = verify_answer(caller, accept)
        made = Rendered(caller, as_msgpack, header_lines([*headers, *USUAL_HEADERS]), body)
        self._by_credential[credential_id] = made
        self._size += len(made.lines) + len(body)
        return made
