"""Whose turn a request's long work takes."""

from typing import TypeVar

from msgspec import Struct

from nimbus.domain.addresses import address_group
from nimbus.http.guard.exchange import Exchange
from nimbus.http.wire import formats
from nimbus.http.wire.inputs import parse_fields
from nimbus.http.wire.pausing import in_turns
from nimbus.scheduling.pacing import Pacer, Stranger

S = TypeVar("S", bound=Struct)


def pacer_of(exchange: Exchange) -> Pacer:
    """Work is its workspace's, or on a public route its client address's."""
    caller = getattr(exchange, "caller", None)
    return Pacer(Stranger(address_group(exchange.address)) if caller is None else caller.lane)


async def parse_in_turns(exchange: Exchange, shape: type[S]) -> S:
    content_type = exchange.headers.get(b"content-type", b"")
    pacer, make_room = pacer_of(exchange), exchange.claim_more
    given = await in_turns(pacer, formats.decoding(exchange.body, content_type, make_room))
    return await in_turns(pacer, parse_fields(shape, given))
