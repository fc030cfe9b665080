"""FEC elements (RFC 5036, 3.4.1, and section 4 of the ES-LSP draft)."""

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
    width,
)

_WILDCARD = 0x01
_PREFIX = 0x02
_TYPED_WILDCARD = 0x05
_ES_PREFIX = 0x16
_ES_HOST = 0x17
_ADDRESSED = (_PREFIX, _ES_PREFIX, _ES_HOST)
_PREFIX_HEADER = struct.Struct("!BHB")


class Wildcard(Struct, frozen=True):
    pass


class TypedWildcard(Struct, frozen=True):
    """All FECs of one type (RFC 5918)."""

    kind: int
    detail: bytes

    @classmethod
    def of_prefixes(cls, family: int) -> "TypedWildcard":
        return cls(_PREFIX, family.to_bytes(2))

    @property
    def family(self) -> int | None:
        """None unless it stands for prefixes."""
        return (
            int.from_bytes(self.detail) if (self.kind, len(self.detail)) == (_PREFIX, 2) else None
        )


class EconomyFec(Struct, frozen=True):
    """An ES-Prefix element or, for a prefix of full length, an ES-Host Address element."""

    prefix: Prefix


class OpaqueFec(Struct, frozen=True):
    """An element that we cannot read, and all after it: elements do not state their length."""

    octets: bytes

    @property
    def is_prefix(self) -> bool:
        """True if only its address family is unknown."""
        return self.octets[0] in _ADDRESSED


FecElement = Prefix | EconomyFec | Wildcard | TypedWildcard | OpaqueFec


def decode_elements(value: bytes) -> tuple[FecElement, ...]:
    elements: list[FecElement] = []
    offset = 0
    while offset < len(value):
        if value[offset] == _WILDCARD:
            elements.append(Wildcard())
            offset += 1
            continue
        if value[offset] == _TYPED_WILDCARD:  # It must be alone, and any others are ignored.
            kind, size = struct.unpack_from("!xBB", value, offset)
            return (TypedWildcard(kind, struct.unpack_from(f"3x{size}s", value, offset)[0]),)
        kind, size, length = value[offset], 0, 0
        if kind in _ADDRESSED:
            _, address_family, length = _PREFIX_HEADER.unpack_from(value, offset)
            size = FAMILY_OCTETS.get(address_family, 0)
        if not size:
            elements.append(OpaqueFec(value[offset:]))
            break
        if kind == _ES_HOST:  # Its length is in octets.
            if length != size:
                raise ValueError(f"a host address of {length} octets")
            length *= 8
        start = offset + _PREFIX_HEADER.size
        offset = start + (length + 7) // 8
        if length > 8 * size or offset > len(value):
            raise ValueError(f"a prefix of {length} bits does not fit")
        prefix = make_prefix(unpack_address(value[start:offset].ljust(size, b"\0")), length)
        elements.append(prefix if kind == _PREFIX else EconomyFec(prefix))
    if not elements:
        raise ValueError("no FEC element")
    return tuple(elements)


def encode_element(element: FecElement) -> bytes:
    match element:
        case int():
            return _encode_prefix(_PREFIX, element)
        case EconomyFec(prefix):
            host = prefix_length(prefix) == width(prefix_address(prefix))
            return _encode_prefix(_ES_HOST if host else _ES_PREFIX, prefix)
        case Wildcard():
            return bytes([_WILDCARD])
        case TypedWildcard(kind, detail):
            return bytes([_TYPED_WILDCARD, kind, len(detail)]) + detail
        case OpaqueFec():
            return element.octets
        case _:
            assert_never(element)


def _encode_prefix(kind: int, prefix: Prefix) -> bytes:
    address, length = prefix_address(prefix), prefix_length(prefix)
    header = _PREFIX_HEADER.pack(kind, family(address), length // 8 if kind == _ES_HOST else length)
    return header + pack_address(address)[: (length + 7) // 8]
