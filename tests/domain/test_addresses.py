from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

from hypothesis import given
from hypothesis import strategies as st

from nimbus.domain.address_ranges import covers, is_in_ranges, ranges_of
from nimbus.domain.addresses import (
    address_group,
    client_address,
    is_within,
    parse_address,
    parse_networks,
)

v4 = st.ip_addresses(v=4)
v6 = st.ip_addresses(v=6).filter(lambda address: address.ipv4_mapped is None)
PROXIES = parse_networks("10.0.0.0/8, fd00::/8")
proxies = st.ip_addresses(network="10.0.0.0/8") | st.ip_addresses(network="fd00::/8")
clients = (v4 | v6).filter(lambda address: not is_within(address, PROXIES))
address_like = st.text('0123456789abcdef:.[]%/ ,"_', max_size=50) | st.text(max_size=20)


def spellings(address):
    if address.version == 4:
        mapped = f"::ffff:{address}"
        exploded = IPv6Address(mapped).exploded
        return [
            f"{address}",
            f"{address}:4711",
            mapped.upper(),
            f"[{mapped}]:80",
            f"{mapped}:80",
            exploded,
        ]
    return [
        f"{address}",
        address.exploded.upper(),
        f"[{address}]",
        f'"[{address}]:443"',
        f"{address}%eth0",
    ]


@given(v4 | v6)
def test_every_spelling_of_an_address_means_that_address(address):
    assert {parse_address(f" {text}\t") for text in spellings(address)} == {address}


@given(address_like)
def test_any_text_is_an_address_or_none(text):
    assert isinstance(parse_address(text), IPv4Address | IPv6Address | None)


def test_ambiguous_spellings_are_no_address():
    for text in ("010.0.0.1", "0x7f.0.0.1", "2130706433", "1.2.3", "unknown", "", "١.٢.٣.٤"):
        assert parse_address(text) is None


@given(address_like, clients, st.lists(proxies, max_size=3), proxies, st.data())
def test_the_client_is_the_last_untrusted_hop_whatever_it_claims(claim, client, hops, peer, data):
    chain = [data.draw(st.sampled_from(spellings(address))) for address in (client, *hops)]
    forwarded_for = ", ".join([claim, *chain])
    assert client_address(peer, forwarded_for, PROXIES) == client
    assert client_address(client, claim, PROXIES) == client


def test_an_unreadable_hop_hides_what_stands_before_it():
    assert client_address(ip_address("10.0.0.1"), "192.0.2.1, unknown", PROXIES) is None


@given(v4, st.integers(0, 32), v4 | v6)
def test_a_block_holds_the_addresses_that_share_its_first_bits(base, bits, address):
    expected = address.version == 4 and int(address) >> 32 - bits == int(base) >> 32 - bits
    for block in (f"{base}/{bits}", f" {base} / {bits},", f"::ffff:{base}/{96 + bits}"):
        assert is_within(address, parse_networks(block)) == expected


@given(st.lists(address_like, min_size=1, max_size=3))
def test_a_list_of_blocks_is_never_read_as_no_restriction(entries):
    try:
        blocks = parse_networks(entries)
    except ValueError:
        return
    assert blocks == parse_networks(map(str, blocks))
    assert blocks


@given(st.ip_addresses(network="10.0.0.0/28"), st.integers(26, 32), st.integers(26, 32))
def test_covering_agrees_with_the_standard_library(address, outer_bits, inner_bits):
    outer = ip_network(("10.0.0.0", outer_bits))
    inner = ip_network((address, inner_bits), strict=False)
    assert covers([str(outer)], [str(inner)]) == inner.subnet_of(outer)
    assert (covers([], [str(inner)]), covers([str(outer)], [])) == (True, False)


# Few different bits, so that the blocks often nest and touch.
small_blocks = st.builds(
    lambda family, top, length: ip_network(
        (family(top << family(0).max_prefixlen - 4), length), strict=False
    ),
    st.sampled_from([IPv4Address, IPv6Address]),
    st.integers(0, 15),
    st.sampled_from([0, 1, 2, 3, 4, 32]),
)


@given(st.lists(small_blocks, min_size=1), st.lists(small_blocks, min_size=1, max_size=3))
def test_ranges_admit_and_cover_what_the_blocks_do(outer, inner):
    texts = [str(block) for block in outer]
    for address in (edge for block in inner for edge in (block[0], block[-1])):
        assert is_in_ranges(address, ranges_of(texts)) == is_within(address, outer)
    assert not is_in_ranges(None, ranges_of(texts))
    assert covers(texts, map(str, inner)) == all(
        any(block.version == wide.version and block.subnet_of(wide) for wide in outer)
        for block in inner
    )


def test_an_ipv6_subscriber_is_throttled_as_one():
    one, same, other = (ip_address(f"2001:db8:0:{end}") for end in ("1::1", "1:f::2", "2::1"))
    assert address_group(one) == address_group(same) != address_group(other)
