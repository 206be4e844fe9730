"""Many verdicts in one request, for gateways."""

from typing import Annotated, Generic, TypeVar

import msgspec
from msgspec import Meta, Raw, Struct

from nimbus.domain.errors import Problem, invalid, redact
from nimbus.domain.limits.plans import ADDRESS_LIMIT
from nimbus.flows.verdicts.gateway import Answer, Question, answer_all
from nimbus.http.guard.access import GATEWAY
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.routing import Inline, InlineAnswer, RouteGroup, inline_answer
from nimbus.http.wire import formats
from nimbus.http.wire.inputs import NoFields, read_query

routes = RouteGroup()

T = TypeVar("T")

LARGEST_BATCH = 1000


class Batch(Struct, Generic[T], forbid_unknown_fields=True):
    requests: Annotated[list[T], Meta(max_length=LARGEST_BATCH)]


class BatchResults(Struct):
    results: list[Answer]


def _read_items(exchange: Exchange) -> list[Question | Problem]:
    """Decode the batch. If that fails, decode item by item, so that a bad one fails alone."""
    codec, body = formats.codec_for(exchange.body, exchange.headers.get(b"content-type", b""))
    try:
        return list(codec.decode(body, type=Batch[Question]).requests)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        pass
    try:
        items = codec.decode(body, type=Batch[Raw]).requests
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        reason = redact(str(error))[:200]
        raise invalid("requests", f"send a list of up to 1,000 objects ({reason}).") from None
    questions: list[Question | Problem] = []
    for number, item in enumerate(items):
        try:
            questions.append(codec.decode(item, type=Question))
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            questions.append(invalid(f"requests[{number}]", f"{redact(str(error))[:200]}."))
    return questions


@routes.add("POST", "/verify/batch/", GATEWAY, inline=Inline(BatchResults, body=Batch[Question]))
async def verify_batch(exchange: Exchange) -> InlineAnswer:
    read_query(NoFields, exchange.scope["query_string"])
    answers = await answer_all(exchange.service, _read_items(exchange))
    if not exchange.service.plans.by_name:
        # Gateways may decode results strictly, so these gain no field until a feature is turned on.
        for answer in answers:
            if answer.limit_name is not None and answer.limit_name != ADDRESS_LIMIT:
                answer.limit_name = None
    return inline_answer(exchange, BatchResults(answers))
