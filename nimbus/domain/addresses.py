"""Parsing and comparing IP addresses and CIDR blocks, and finding a client's behind proxies."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

from nimbus.domain.errors import quote
from nimbus.domain.text import split_list

Address = IPv4Address | IPv6Address
Network = IPv4Network | IPv6Network

MOST_BLOCKS = 200
_LONGEST_ADDRESS = 80
_MAPPED_PREFIX_BITS = 96
_WITH_PORT = re.compile(
    r"\[(?P<bracketed>[^\]]+)\](?::\d{1,5})?|(?P<dotted>(?:::ffff:)?[\d.]+\.\d+):\d{1,5}", re.I
)
_OCTETS = {str(number): number for number in range(256)}
_SPACED_SLASH = re.compile(r" ?/ ?")


def parse_address(text: str) -> Address | None:
    """Parse an IP address, with any brackets, port, zone or IPv4 mapping. None if it is invalid."""
    return _parse_short_address(text) if len(text) <= _LONGEST_ADDRESS else None


@lru_cache(maxsize=8192)
def _parse_short_address(text: str) -> Address | None:
    try:  # plain IPv4, at a quarter of what the library's parser costs
        a, b, c, d = text.split(".")
        return IPv4Address(_OCTETS[a] << 24 | _OCTETS[b] << 16 | _OCTETS[c] << 8 | _OCTETS[d])
    except (KeyError, ValueError):
        pass
    text = text.strip(' \t"')
    if match := _WITH_PORT.fullmatch(text):
        text = match["bracketed"] or match["dotted"]
    try:
        address = ip_address(text.partition("%")[0] if ":" in text else text)
    except ValueError:
        return None
    if isinstance(address, IPv6Address):
        return address.ipv4_mapped or address
    return address


def _parse_network(text: str) -> Network:
    try:
        # A zone (%eth0) is refused, because matching a block cannot check the interface.
        network = ip_network("" if "%" in text else text, strict=False)
    except ValueError:
        raise ValueError(
            f"{quote(text)} is not an address or a CIDR block such as 192.0.2.0/24."
        ) from None
    if isinstance(network, IPv6Network):
        mapped = network.network_address.ipv4_mapped
        if mapped is not None:
            return IPv4Network((mapped, network.prefixlen - _MAPPED_PREFIX_BITS))
    return network


def parse_networks(given: str | Iterable[str]) -> tuple[Network, ...]:
    entries = [given] if isinstance(given, str) else list(given)
    blocks = split_list(_SPACED_SLASH.sub("/", entry) for entry in entries)
    if entries and not blocks:
        # Blank text is more likely an unset variable than a wish to allow everyone.
        raise ValueError("is blank. Name a block, or give an empty list for none.")
    if len(blocks) > MOST_BLOCKS:
        raise ValueError(f"list at most {MOST_BLOCKS} blocks.")
    return tuple(dict.fromkeys(map(_parse_network, blocks)))


def is_within(address: Address | None, networks: Sequence[Network]) -> bool:
    if address is not None:
        for network in networks:
            if address in network:
                return True
    return False


def client_address(
    peer: Address | None, forwarded_for: str, trusted_proxies: Sequence[Network]
) -> Address | None:
    """Return the last hop that is not a trusted proxy, or None if that hop cannot be parsed."""
    address = peer
    for entry in reversed(forwarded_for.split(",")):
        if not is_within(address, trusted_proxies):
            break
        if entry.strip():
            address = parse_address(entry)
    return address


def address_group(address: Address | None) -> int:
    """Return the key to throttle by: the IPv4 address, or the /64 of one IPv6 subscriber."""
    if address is None:
        return -1
    return int(address) if isinstance(address, IPv4Address) else int(address) >> 64 | 1 << 64
