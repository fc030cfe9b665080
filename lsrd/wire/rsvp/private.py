"""lsrd's own objects, in a class for private use that other routers pass on (RFC 3936, 3.2).

Each starts with an enterprise number. lsrd has none, so it uses the one for documentation.
"""

import struct
from collections.abc import Iterable
from typing import NamedTuple

from lsrd.wire.rsvp.base import RsvpObject, UnknownObject

_ENTERPRISE = (32473).to_bytes(4)
_PAIR, _TOPOLOGY = (252, 1), (252, 2)
_PAIR_LAYOUT = struct.Struct("!III?3x")


class PairRequest(NamedTuple):
    """In a Path, asks for packet 1+1. The tail agrees by sending it back in the Resv."""

    id: int
    """The same on both LSPs, and new whenever the head starts its numbers again."""
    window: int
    lag_ms: int
    lossless: bool

    def pack(self) -> RsvpObject:
        return UnknownObject(_PAIR, _ENTERPRISE + _PAIR_LAYOUT.pack(*self))


def find_pair_request(objects: Iterable[RsvpObject]) -> PairRequest | None:
    body = _find(objects, _PAIR)
    if body is None or len(body) != _PAIR_LAYOUT.size:
        return None
    return PairRequest(*_PAIR_LAYOUT.unpack(body))


def pack_topology(summary: bytes) -> RsvpObject:
    return UnknownObject(_TOPOLOGY, _ENTERPRISE + summary)


def find_topology(objects: Iterable[RsvpObject]) -> bytes | None:
    return _find(objects, _TOPOLOGY)


def _find(objects: Iterable[RsvpObject], code: tuple[int, int]) -> bytes | None:
    for item in objects:
        if isinstance(item, UnknownObject) and item.code == code and item.body[:4] == _ENTERPRISE:
            return item.body[4:]
    return None
