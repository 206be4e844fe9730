"""The limit on response headers rests on httpcore's trace events, which are not a stable API.

An event that is renamed raises no error, so these tests check what each event is there for.
"""

import pytest

from nimbus.flows.service.outbound import OutboundError
from tests.outbound import test_outbound
from tests.outbound.test_outbound import answer

peer = test_outbound.peer
EARLY_HINTS = b"HTTP/1.1 103 Early Hints\r\n\r\n"


@pytest.fixture(params=["http", "https"])
async def base(request, peer):
    """Plain and TLS streams are announced by different events."""
    if request.param == "http":
        peer.tls = None
    return f"{request.param}://peer.test"


async def test_interim_responses_count_towards_the_limit_on_headers(peer, base):
    peer.answer = EARLY_HINTS * 10 + answer()
    assert (await peer.get(base)).body == b"hello"
    peer.answer = EARLY_HINTS * 2000 + answer()
    with pytest.raises(OutboundError, match=r"headers of peer\.test are over 32,768 bytes"):
        await peer.get(base)


async def test_the_lines_of_a_head_are_limited_but_not_those_of_the_body(peer, base):
    lines = [b"%x:\r\n" % number for number in range(1000)]
    peer.answer = answer(b"\n" * 5000, headers=b"".join(lines[:190]) + b"A: 1\r\n")
    assert (await peer.get(base, most_bytes=5000)).headers["a"] == ", 1"
    peer.answer = answer(headers=b"".join(lines))
    with pytest.raises(OutboundError, match="or 200 lines"):
        await peer.get(base)


async def test_the_body_does_not_count_towards_the_limit_on_headers(peer, base):
    body = b"x" * 100_000
    peer.answer = answer(body)
    assert (await peer.get(base, most_bytes=len(body))).body == body
