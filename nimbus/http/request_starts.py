"""Starts only a few requests in each pass of the event loop, and lets workspaces take turns.

Reading a head costs about as much as a verdict, but running the middleware for it costs ten times
that. If thousands of requests that arrived together all started at once, the next tenant's request
would not even be read until they had. So they are read first, and wait here with no task.
"""

import re
from collections.abc import Callable, Hashable

from nimbus.domain.addresses import address_group
from nimbus.domain.credentials.opaque_tokens import digest_of
from nimbus.flows.accounts.known_addresses import KnownAddresses
from nimbus.flows.service.service import Service
from nimbus.flows.verdicts.judging import verdict_steps
from nimbus.http.guard.cookies import SESSION_COOKIE
from nimbus.http.guard.request_head import ClientAddresses, ParsedHead
from nimbus.http.listeners.request_reader import Head
from nimbus.scheduling.trickle import Trickle

STARTS_PER_PASS = 4
_COOKIE = re.compile(SESSION_COOKIE.encode() + rb"=([^;\s]{1,300})")


class RequestStarts:
    def __init__(self, service: Service) -> None:
        self._home_of = service.part(verdict_steps).home_of
        self._service_tokens = {
            service.operator_digest: "operator",
            service.gateway_digest: "gateway",
        }
        self._mint = service.mint
        self._clients = ClientAddresses(service.settings.trusted_proxy)
        self._known_addresses = service.part(KnownAddresses).recent
        self._trickle = Trickle(STARTS_PER_PASS)

    def in_turn(self, head: Head, host: str, start: Callable[[], None]) -> None:
        self._trickle.call(start, lambda: self._lane_of(head, host))

    def _lane_of(self, head: Head, host: str) -> Hashable:
        """Requests with no genuine credential share two lanes, so inventing some gains nothing."""
        credential = ParsedHead({}, head.by_name, None).credential()
        if lane := self._home_of(credential) or self._service_tokens.get(digest_of(credential)):
            return lane
        if (cookie := _COOKIE.search(head.by_name.get(b"cookie", b""))) and (
            session := self._mint.read_refresh_token(cookie[1], in_browser=True)
        ):
            return session.home_id
        address = self._clients[host, head.by_name.get(b"x-forwarded-for", b"")]
        return "known addresses" if self._known_addresses.get(address_group(address)) else None
