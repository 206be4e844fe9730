"""Many verdicts in one request, for gateways."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Annotated, Any, Generic, TypeVar

import msgspec
from msgspec import Meta, Raw, Struct

from nimbus.domain.errors import Problem, invalid, redact
from nimbus.domain.limits.plans import ADDRESS_LIMIT
from nimbus.flows.service.service import Service
from nimbus.flows.verdicts.gateway import Answer, Question, answer_all
from nimbus.flows.verdicts.judging import BATCH_LANE
from nimbus.http.guard.access import GATEWAY
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.routing import Inline, InlineAnswer, RouteGroup, inline_answer
from nimbus.http.wire import formats
from nimbus.http.wire.inputs import NoFields, read_query
from nimbus.scheduling.fairness import Turnstile
from nimbus.scheduling.pacing import Pacer

routes = RouteGroup()

T = TypeVar("T")

LARGEST_BATCH = 1000
_DECODED_AT_ONCE = 16 * 1024
_SMALL_BODY = 1024  # it costs about as much as the request that carries it
_UNDECODABLE = (msgspec.DecodeError, UnicodeError, RecursionError)


class Batch(Struct, Generic[T], forbid_unknown_fields=True):
    requests: Annotated[list[T], Meta(max_length=LARGEST_BATCH)]


class BatchResults(Struct):
    results: list[Answer]


class _Envelope(Struct, forbid_unknown_fields=True):
    requests: Raw


# A list's length is checked only once it is built, but decoding this stops at one item too many.
_Items: Any = msgspec.defstruct(
    "Items",
    [(f"item_{number}", Raw, None) for number in range(LARGEST_BATCH)],
    array_like=True,
    forbid_unknown_fields=True,
)


def _turnstile(_: Service) -> Turnstile:
    return Turnstile(waiting_per_lane=16_384)


def _read_items(exchange: Exchange) -> Iterator[Question | Problem | None]:
    """Decode item by item if the batch is large, or so that a bad one fails alone.

    None is no item, but a chance to pause.
    """
    codec, body = formats.codec_for(exchange.body, exchange.headers.get(b"content-type", b""))
    if len(body) <= _DECODED_AT_ONCE:
        with suppress(*_UNDECODABLE):
            yield from codec.decode(body, type=Batch[Question]).requests
            return
    try:
        yield None
        listed = codec.decode(body, type=_Envelope).requests
        yield None
        items = msgspec.structs.astuple(codec.decode(listed, type=_Items))
    except _UNDECODABLE as error:
        reason = redact(str(error)[:1000])[:200]
        raise invalid("requests", f"send a list of up to 1,000 objects ({reason}).") from None
    decode = codec.Decoder(Question).decode
    for number, item in enumerate(items):
        if item is None:
            return
        try:
            yield decode(item)
        except _UNDECODABLE as error:
            yield invalid(f"requests[{number}]", f"{redact(str(error)[:1000])[:200]}.")


async def _encode(exchange: Exchange, answers: list[Answer]) -> InlineAnswer:
    """Each answer may hold 8 KiB of metadata, or thousands of workspaces."""
    encode, encoded = formats.encoder_for(exchange.headers.get(b"accept")), list[Raw]()
    await Pacer(BATCH_LANE).each(answers, lambda answer: encoded.append(Raw(encode(answer))))
    return inline_answer(exchange, {"results": encoded})


@routes.add("POST", "/verify/batch/", GATEWAY, inline=Inline(BatchResults, body=Batch[Question]))
async def verify_batch(exchange: Exchange) -> InlineAnswer:
    read_query(NoFields, exchange.scope["query_string"])
    if len(exchange.body) > _SMALL_BODY:  # or many connections' first turns would add up
        await exchange.service.part(_turnstile).pass_through(BATCH_LANE)
    items: list[Question | Problem | None] = []
    await Pacer(BATCH_LANE).each(_read_items(exchange), items.append)
    answers = await answer_all(exchange.service, [item for item in items if item is not None])
    if not exchange.service.plans.by_name:
        # Gateways may decode results strictly, so these gain no field until a feature is turned on.
        for answer in answers:
            if answer.limit_name is not None and answer.limit_name != ADDRESS_LIMIT:
                answer.limit_name = None
    return await _encode(exchange, answers)
