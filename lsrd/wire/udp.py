"""MPLS in UDP (RFC 7510, section 3)."""

import struct

from lsrd.wire.address import Address
from lsrd.wire.ipv4 import checksum

PORT = 6635

_HEADERS = struct.Struct("!BBHHHBBHIIHHHH")
_DONT_FRAGMENT, _TTL, _PROTOCOL = 0x4000, 64, 17
_EPHEMERAL = 0xC000

OVERHEAD = _HEADERS.size


def wrap(source: Address, destination: Address, dscp: int, flow: int, payload: bytes) -> bytes:
    """The source port stands for the top label and the `flow`. There is no checksum."""
    entropy = _EPHEMERAL | (flow ^ int.from_bytes(payload[:3]) >> 4) & 0x3FFF
    length = OVERHEAD + len(payload)
    start = (0x45, dscp << 2, length, 0, _DONT_FRAGMENT, _TTL, _PROTOCOL)
    end = (source, destination, entropy, PORT, length - 20, 0)
    total = checksum(_HEADERS.pack(*start, 0, *end)[:20])
    return _HEADERS.pack(*start, total, *end) + payload
