"""Probes, and the public keys."""

from nimbus.domain.errors import StorageUnavailable
from nimbus.http.access import PUBLIC
from nimbus.http.exchange import Exchange
from nimbus.http.routing import InlineAnswer, RouteGroup, inline_answer

routes = RouteGroup()


@routes.add("GET", "/healthz/", PUBLIC, inline=True)
def health(exchange: Exchange) -> InlineAnswer:
    return inline_answer(exchange, {"status": "ok"})


@routes.add("GET", "/readyz/", PUBLIC, inline=True)
def readiness(exchange: Exchange) -> InlineAnswer:
    if not exchange.service.database.connected:
        raise StorageUnavailable
    return inline_answer(exchange, {"status": "ready"})


@routes.add("GET", "/.well-known/jwks.json/", PUBLIC, inline=True)
def public_keys(exchange: Exchange) -> InlineAnswer:
    return inline_answer(exchange, {"keys": exchange.service.access_tokens.public_keys})
