"""EXPLICIT_ROUTE and RECORD_ROUTE (RFC 3209, 4.3 and 4.4)."""

import struct
from typing import Self

from msgspec import Struct

from lsrd.wire.address import Address, Prefix, make_prefix
from lsrd.wire.rsvp.base import RsvpObject, rsvp_object

_IPV4 = struct.Struct("!BBIBB")
_IPV4_TYPE = 1
_LABEL = struct.Struct("!BBBBI")
_LABEL_TYPE = 3
_LOOSE = 0x80

GLOBAL_LABEL = 0x01
PROTECTION_AVAILABLE, PROTECTION_IN_USE, NODE_PROTECTED = 0x01, 0x02, 0x08
NODE_ID = 0x20
"""A recorded address is a router ID (RFC 4561)."""


class Ipv4Hop(Struct, frozen=True):
    address: Address
    length: int = 32
    loose: bool = False
    flags: int = 0

    @property
    def prefix(self) -> Prefix:
        return make_prefix(self.address, self.length)

    def encode(self) -> bytes:
        first = _IPV4_TYPE | (_LOOSE if self.loose else 0)
        return _IPV4.pack(first, _IPV4.size, self.address, self.length, self.flags)


class RecordedLabel(Struct, frozen=True):
    """The incoming label of the router that precedes it in a RECORD_ROUTE."""

    label: int
    flags: int = GLOBAL_LABEL

    def encode(self) -> bytes:
        return _LABEL.pack(_LABEL_TYPE, _LABEL.size, self.flags, 1, self.label)


class OpaqueHop(Struct, frozen=True):
    """Any other subobject, header included."""

    octets: bytes

    def encode(self) -> bytes:
        return self.octets


Subobject = Ipv4Hop | RecordedLabel | OpaqueHop


class _Route(RsvpObject, frozen=True):
    hops: tuple[Subobject, ...]

    @classmethod
    def decode_body(cls, body: bytes) -> Self:
        hops: list[Subobject] = []
        offset = 0
        while offset < len(body):
            size = body[offset + 1]
            if size < 4 or size % 4 or offset + size > len(body):
                raise ValueError(f"a subobject claims {size} octets")
            hops.append(_decode_subobject(body[offset : offset + size]))
            offset += size
        return cls(tuple(hops))

    def encode_body(self) -> bytes:
        return b"".join([hop.encode() for hop in self.hops])


def _decode_subobject(octets: bytes) -> Subobject:
    if octets[0] & ~_LOOSE == _IPV4_TYPE and len(octets) == _IPV4.size:
        first, _, address, length, flags = _IPV4.unpack(octets)
        if length <= 32:
            return Ipv4Hop(address, length, bool(first & _LOOSE), flags)
    if octets[0] == _LABEL_TYPE and len(octets) == _LABEL.size and octets[3] == 1:
        return RecordedLabel(int.from_bytes(octets[4:]), octets[2])
    return OpaqueHop(octets)


@rsvp_object(20, 1, common=True)
class ExplicitRoute(_Route, frozen=True):
    pass


@rsvp_object(21, 1, common=True)
class RecordRoute(_Route, frozen=True):
    pass


def ipv4_hops(route: ExplicitRoute | RecordRoute | None) -> list[Ipv4Hop]:
    return [hop for hop in route.hops if isinstance(hop, Ipv4Hop)] if route else []
