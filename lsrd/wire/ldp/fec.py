"""FEC elements (RFC 5036, 3.4.1)."""

import struct
from typing import assert_never

from msgspec import Struct

from lsrd.wire.address import (
    FAMILY_OCTETS,
    Prefix,
    family,
    make_prefix,
    pack_address,
    prefix_address,
    prefix_length,
    unpack_address,
)

_WILDCARD = 0x01
_PREFIX = 0x02
_PREFIX_HEADER = struct.Struct("!BHB")


class Wildcard(Struct, frozen=True):
    pass


class OpaqueFec(Struct, frozen=True):
    """An element that we cannot read, and all after it: elements do not state their length."""

    octets: bytes

    @property
    def is_prefix(self) -> bool:
        """True if only its address family is unknown."""
        return self.octets[0] == _PREFIX


FecElement = Prefix | Wildcard | OpaqueFec


def decode_elements(value: bytes) -> tuple[FecElement, ...]:
    elements: list[FecElement] = []
    offset = 0
    while offset < len(value):
        if value[offset] == _WILDCARD:
            elements.append(Wildcard())
            offset += 1
            continue
        size = length = 0
        if value[offset] == _PREFIX:
            _, address_family, length = _PREFIX_HEADER.unpack_from(value, offset)
            size = FAMILY_OCTETS.get(address_family, 0)
        if not size:
            elements.append(OpaqueFec(value[offset:]))
            break
        start = offset + _PREFIX_HEADER.size
        offset = start + (length + 7) // 8
        if length > 8 * size or offset > len(value):
            raise ValueError(f"a prefix of {length} bits does not fit")
        elements.append(make_prefix(unpack_address(value[start:offset].ljust(size, b"\0")), length))
    if not elements:
        raise ValueError("no FEC element")
    return tuple(elements)


def encode_element(element: FecElement) -> bytes:
    match element:
        case int():
            address, length = prefix_address(element), prefix_length(element)
            header = _PREFIX_HEADER.pack(_PREFIX, family(address), length)
            return header + pack_address(address)[: (length + 7) // 8]
        case Wildcard():
            return bytes([_WILDCARD])
        case OpaqueFec():
            return element.octets
        case _:
            assert_never(element)
