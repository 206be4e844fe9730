"""A key's stored CIDR blocks as sorted ranges of numbers.

A key may have 200 blocks. As `ipaddress` objects they take a millisecond to make, and must be
searched one by one. These take a tenth of that, and are searched by halving.
"""

import math
from bisect import bisect_right
from collections.abc import Iterable
from socket import AF_INET, AF_INET6, inet_pton

from nimbus.domain.addresses import Address

Ranges = tuple[int, ...]
"""The first number of each range, and the first beyond it, in order. No two ranges overlap."""

_FIRST_IPV6 = 1 << 128  # so that the two families never meet


def _range_of(block: str) -> tuple[int, int]:
    text, _, prefix = block.partition("/")
    family, bits, offset = (AF_INET6, 128, _FIRST_IPV6) if ":" in text else (AF_INET, 32, 0)
    first = offset + int.from_bytes(inet_pton(family, text))
    return first, first + (1 << bits - int(prefix or bits))


def ranges_of(blocks: Iterable[str]) -> Ranges:
    """Convert blocks that `parse_networks` has checked and spelt."""
    bounds: list[int] = []
    for first, end in sorted(map(_range_of, blocks)):
        if bounds and first < bounds[-1]:  # two blocks overlap only if one holds the other
            bounds[-1] = max(bounds[-1], end)
        else:
            bounds += first, end
    return tuple(bounds)


def _end_of_range_around(number: int, ranges: Ranges) -> float:
    place = bisect_right(ranges, number)
    return ranges[place] if place % 2 else -math.inf


def is_in_ranges(address: Address | None, ranges: Ranges) -> bool:
    if address is None:
        return False
    return bool(bisect_right(ranges, int(address) + (address.version == 6) * _FIRST_IPV6) % 2)


def covers(outer: Iterable[str], inner: Iterable[str]) -> bool:
    """Whether each block of `inner` lies inside one of `outer`. No blocks means everywhere."""
    wide, narrow = ranges_of(outer), ranges_of(inner)
    if not wide or not narrow:
        return not wide
    pairs = zip(narrow[::2], narrow[1::2], strict=True)
    return all(end <= _end_of_range_around(first, wide) for first, end in pairs)
