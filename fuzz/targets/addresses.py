"""A client cannot choose its address through X-Forwarded-For, and the C library agrees on each."""

import socket
from contextlib import suppress
from ipaddress import ip_address

from nimbus.domain.address_ranges import covers
from nimbus.domain.addresses import (
    Address,
    client_address,
    is_within,
    parse_address,
    parse_networks,
)

_PROXIES = parse_networks("10.0.0.0/8, fd00::/8")
_PROXY, _CLIENT = ip_address("10.0.0.1"), ip_address("192.0.2.7")

SEEDS = [
    *(b"192.0.2.1", b"192.0.2.1:80", b'"[2001:db8::1]:443"', b"::ffff:10.0.0.2", b"fe80::1%eth0"),
    *(b"unknown, 10.0.0.2", b"192.0.2.1, , fd00::1", b"::ffff:192.0.2.0/120; 10.1.2.3 / 8"),
]
WORDS = [b"::ffff:", b"::", b"10.0.0.3", b", ", b"[", b"]:1", b"%", b"/96", b"/255.0.0.0", b"0x"]


def _by_the_c_library(text: str) -> Address | None:
    for family in (socket.AF_INET, socket.AF_INET6):
        with suppress(OSError, ValueError):
            packed = socket.inet_pton(family, text)
            return ip_address(packed[12:] if packed[:12] == bytes(10) + b"\xff\xff" else packed)
    return None


def _check_blocks(text: str) -> None:
    try:
        blocks = parse_networks(text)
    except ValueError:
        return
    assert blocks, "text must never come to mean everywhere"
    assert parse_networks([str(block) for block in blocks]) == blocks
    assert covers(map(str, blocks), map(str, blocks))
    if covers(map(str, _PROXIES), map(str, blocks)):
        assert all(is_within(block[0], _PROXIES) for block in blocks)
        assert all(is_within(block[-1], _PROXIES) for block in blocks)


def check(data: bytes) -> None:
    text = data.decode("latin-1")
    assert client_address(_CLIENT, text, _PROXIES) == _CLIENT
    assert client_address(_PROXY, f"{text}, {_CLIENT}", _PROXIES) == _CLIENT
    assert client_address(_PROXY, f"{text},{_CLIENT}, fd00::2", _PROXIES) == _CLIENT
    assert client_address(_PROXY, f"{text}, unknown", _PROXIES) is None
    address, plain = parse_address(text), _by_the_c_library(text)
    if plain is not None:
        assert address == plain
    if address is not None:
        bare = text.strip(' \t"').lstrip("[").partition("]")[0].partition("%")[0]
        assert address in (_by_the_c_library(bare), _by_the_c_library(bare.rpartition(":")[0]))
        assert parse_address(str(address)) == address
    _check_blocks(text)
