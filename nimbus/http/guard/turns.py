"""Whose turn a request's long work takes."""

from nimbus.domain.addresses import address_group
from nimbus.http.guard.exchange import Exchange
from nimbus.scheduling.pacing import Pacer


def pacer_of(exchange: Exchange) -> Pacer:
    """Work is its workspace's, or on a public route its client address's."""
    caller = getattr(exchange, "caller", None)
    return Pacer(address_group(exchange.address) if caller is None else caller.lane)
