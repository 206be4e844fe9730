"""Each port reads a byte stream as h11 does, or refuses it, however the stream is split."""

import itertools

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from fuzz.targets.framing import read_with_h11, read_with_ours

SMUGGLED = b"GET /smuggled HTTP/1.1\r\nHost: b\r\n\r\n"
bodies = st.binary(min_size=1, max_size=20) | st.sampled_from([SMUGGLED, b"0\r\n\r\n", b"\r\n\r\n"])
harmless_headers = st.sampled_from(
    [
        b"Authorization: Bearer abc",
        b"X-Empty:",
        b"X-Blank: \t ",
        b"X-Padded: \t a  b \t",
        b"x-latin: caf\xe9",
        b"Connection: keep-alive",
        b"Connection: Upgrade\r\nUpgrade: h2c",
        b"Expect: 100-continue",
    ]
)
risky_headers = st.sampled_from(
    [
        *(
            b"Content-Length:" + v
            for v in (b" 3", b" 0", b" +3", b" 3, 3", b" 0x3", b"", b" 03 ", b" " + b"0" * 25)
        ),
        *(
            b"Transfer-Encoding:" + v
            for v in (
                b" chunked",
                b"\tChunked ",
                b" gzip, chunked",
                b" identity",
                b"",
                b" chunked, chunked",
                b"\r\n chunked",
            )
        ),
        b"Content-Length : 3",
        b"Content_Length: 3",
        b" Content-Length: 3",
        b"X: a\nContent-Length: 3",
        b"X: a\rContent-Length: 3",
        b"X: a\r\n b",
        b"X: \x00",
        b"X: \x0b",
        b": no name",
        b"Host: b",
        b"Connection: close",
        b"Connection: a,\tClose\t",
        b"Proxy-Connection: close",
    ]
)


@st.composite
def requests(draw, headers):
    method = draw(st.sampled_from([b"GET", b"POST", b"HEAD", b"DELETE", b"OPTIONS"]))
    target = draw(st.sampled_from([b"/", b"/a/b?c=d%20e", b"http://a/b"]))
    lines = [b"%b %b HTTP/1.1" % (method, target), b"Host: a", *draw(st.lists(headers, max_size=3))]
    framing, body = draw(st.sampled_from(["none", "length", "chunked"])), b""
    if framing == "length":
        body = draw(bodies)
        lines.append(b"Content-Length: %d" % len(body))
    elif framing == "chunked":
        lines.append(b"Transfer-Encoding: chunked")
        for chunk in draw(st.lists(bodies, max_size=3)):
            extension = draw(st.sampled_from([b"", b";a=b", b';a="b c"']))
            body += b"%X%b\r\n%b\r\n" % (len(chunk), extension, chunk)
        body += (
            b"0\r\n"
            + b"".join(line + b"\r\n" for line in draw(st.lists(trailers(headers), max_size=1)))
            + b"\r\n"
        )
    return b"\r\n".join([*lines, b"", body])


def trailers(headers):
    return st.just(b"X-Trailer: a") if headers is harmless_headers else headers


@st.composite
def damaged_streams(draw):
    stream = b"".join(
        draw(st.lists(requests(harmless_headers | risky_headers), min_size=1, max_size=3))
    )
    noise = st.sampled_from([b"", b"\r", b"\n", b"\r\n", b" ", b"\t", b"0", b"0" * 20, b";", b":"])
    for _ in range(draw(st.integers(0, 2))):
        edges = [n for n in range(len(stream)) if stream[n] in b" \r\n:" or stream[n - 1] == 10]
        place = draw(st.sampled_from(edges) | st.integers(0, len(stream)))
        removed = draw(st.integers(0, 2))
        stream = stream[:place] + draw(noise | st.binary(max_size=1)) + stream[place + removed :]
    return stream


def splits(stream, cuts):
    places = sorted({0, len(stream), *(cut % (len(stream) + 1) for cut in cuts)})
    yield [stream]
    yield [stream[n : n + 1] for n in range(len(stream))]
    yield [stream[start:end] for start, end in itertools.pairwise(places)]


cuts = st.lists(st.integers(0, 1000), max_size=6)
on_both_ports = pytest.mark.parametrize("is_public", [False, True], ids=["fast", "public"])


@on_both_ports
@given(st.lists(requests(harmless_headers), min_size=1, max_size=3), cuts)
def test_well_formed_requests_are_all_read(is_public, sent, cuts):
    stream = b"".join(sent)
    expected = read_with_h11(stream)
    assert len(expected) == len(sent)
    for pieces in splits(stream, cuts):
        assert read_with_ours(pieces, is_public) == (expected, False)


@on_both_ports
@settings(max_examples=2500)
@given(damaged_streams(), cuts)
@example(b"\r\n" + SMUGGLED, [])
@example(b"patch / HTTP/1.1\nHost: a\n\n" + SMUGGLED, [])
@example(b"List / HTTP/1.1\r\nHost: a\r\nProxy-Connection: close\r\n\r\n" + SMUGGLED, [])
@example(b"GET  / HTTP/1.1\r\nHost: a\r\n\r\n", [])
@example(b"GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n" + SMUGGLED, [])
@example(b"GET / HTTP/1.1\nHost: a\n\n" + SMUGGLED, [])
@example(b"POST / HTTP/1.1\nHost: a\nContent-Length: 1\n\r\nx" + SMUGGLED, [])
def test_whatever_is_read_is_read_as_h11_reads_it(is_public, stream, cuts):
    expected = read_with_h11(stream)
    whole, *others = (read_with_ours(pieces, is_public)[0] for pieces in splits(stream, cuts))
    assert whole == expected[: len(whole)]
    assert others == [whole, whole]
