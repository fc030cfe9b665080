"""A domain's links, as its border tells another: four octets a router, and four a link.

    octets  field
    1       version, 1
    1       flags: 1 if the sender has no summary of the receiver's
    2       N, the number of routers
    4 * N   their IDs; the sender's is the first
    4 each  a link: its two routers' places in that list, and its free rate in 16 bits

A rate is kbit/s, as five bits of exponent and eleven of mantissa, rounded up.
"""

import struct
from collections.abc import Iterable
from typing import NamedTuple

from lsrd.te.database import PRIORITIES, TeLink
from lsrd.wire.address import Address, is_unicast

_HEADER, _LINK = struct.Struct("!BBH"), struct.Struct("!BBH")
_VERSION = 1
_MOST_ROUTERS, _MOST_LINKS = 256, 4096
_MANTISSA = 11


class Summary(NamedTuple):
    border: Address
    wants_ours: bool
    links: list[TeLink]


def encode(border: Address, wants_theirs: bool, links: Iterable[TeLink]) -> bytes:
    """Raises ValueError if the domain is too large."""
    places = {border: 0}
    widest: dict[tuple[int, int], int] = {}
    for link in links:
        ends = (
            places.setdefault(link.source, len(places)),
            places.setdefault(link.target, len(places)),
        )
        widest[ends] = max(widest.get(ends, 0), link.free_bps[-1])
    if len(places) > _MOST_ROUTERS or len(widest) > _MOST_LINKS:
        raise ValueError(f"a summary holds {_MOST_ROUTERS} routers and {_MOST_LINKS} links at most")
    parts = [_HEADER.pack(_VERSION, wants_theirs, len(places)), *(r.to_bytes(4) for r in places)]
    return b"".join(parts + [_LINK.pack(*ends, _pack_rate(rate)) for ends, rate in widest.items()])


def decode(data: bytes) -> Summary:
    """Raises ValueError."""
    try:
        version, flags, count = _HEADER.unpack_from(data)
        routers = struct.unpack_from(f"!{count}I", data, _HEADER.size)
        rows = list(_LINK.iter_unpack(data[_HEADER.size + 4 * count :]))
        links = [_link(routers[near], routers[far], rate) for near, far, rate in rows]
    except (struct.error, IndexError):
        raise ValueError("a summary of links is cut short") from None
    if version != _VERSION:
        raise ValueError(f"a summary of links has version {version}")
    if (
        not 0 < count <= _MOST_ROUTERS
        or len(rows) > _MOST_LINKS
        or not all(map(is_unicast, routers))
    ):
        raise ValueError("a summary of links is out of bounds")
    return Summary(routers[0], bool(flags & 1), links)


def _link(source: Address, target: Address, rate: int) -> TeLink:
    bps = 1000 * (rate % (1 << _MANTISSA)) << (rate >> _MANTISSA)
    return TeLink(source, target, source, target, 1, (bps,) * PRIORITIES, learned=True)


def _pack_rate(bps: int) -> int:
    mantissa, exponent = -(-bps // 1000), 0
    while mantissa >> _MANTISSA:
        mantissa, exponent = (mantissa + 1) // 2, exponent + 1
    return min(exponent << _MANTISSA | mantissa, 0xFFFF)
