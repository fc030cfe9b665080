"""The PDUs of an AgentX subagent (RFC 2741, sections 5 and 6)."""

import struct
from enum import IntEnum
from typing import NamedTuple

Oid = tuple[int, ...]

HEADER_SIZE = 20
LONGEST_PAYLOAD = 1 << 16

_CONTEXT, _BIG_ENDIAN = 0x08, 0x10
_INTERNET = (1, 3, 6, 1)
_USUAL_PRIORITY = 127


class Kind(IntEnum):
    OPEN = 1
    CLOSE = 2
    REGISTER = 3
    UNREGISTER = 4
    GET = 5
    GET_NEXT = 6
    GET_BULK = 7
    TEST_SET = 8
    CLEANUP_SET = 11
    RESPONSE = 18


class Error(IntEnum):
    NONE = 0
    GENERAL = 5
    NOT_WRITABLE = 17


class Syntax(IntEnum):
    INTEGER = 2
    OCTETS = 4
    OID = 6
    COUNTER = 65
    GAUGE = 66
    COUNTER64 = 70
    NO_SUCH_OBJECT = 128
    NO_SUCH_INSTANCE = 129
    END_OF_MIB_VIEW = 130


class Binding(NamedTuple):
    name: Oid
    syntax: Syntax
    value: int | bytes | Oid | None = None


class Range(NamedTuple):
    start: Oid
    inclusive: bool
    end: Oid
    """Empty if there is none."""


class Header(NamedTuple):
    kind: int
    flags: int = _BIG_ENDIAN
    session: int = 0
    transaction: int = 0
    packet: int = 0
    length: int = 0

    @property
    def order(self) -> str:
        return ">" if self.flags & _BIG_ENDIAN else "<"

    @classmethod
    def decode(cls, data: bytes) -> "Header":
        """Raises ValueError."""
        start = cls(data[1], data[2])
        header = cls(*start[:2], *struct.unpack_from(start.order + "4I", data, 4))
        if data[0] != 1 or header.length > LONGEST_PAYLOAD:
            raise ValueError("that is not an AgentX master of version 1")
        return header

    def wrap(self, payload: bytes) -> bytes:
        ids = self.session, self.transaction, self.packet
        return struct.pack(">BBBx4I", 1, self.kind, _BIG_ENDIAN, *ids, len(payload)) + payload


class Search(NamedTuple):
    """A Get, a GetNext or a GetBulk."""

    ranges: list[Range]
    non_repeaters: int
    repetitions: int


def read_search(header: Header, payload: bytes) -> Search:
    """Raises ValueError."""
    order, offset, ranges = header.order, 0, []
    try:
        if header.flags & _CONTEXT:
            offset += 4 + (struct.unpack_from(order + "I", payload)[0] + 3) // 4 * 4
        counts = None
        if header.kind == Kind.GET_BULK:
            counts, offset = struct.unpack_from(order + "HH", payload, offset), offset + 4
        while offset < len(payload):
            start, inclusive, offset = _read_oid(order, payload, offset)
            end, _, offset = _read_oid(order, payload, offset)
            ranges.append(Range(start, inclusive, end))
    except struct.error:
        raise ValueError("a search range is cut short") from None
    return Search(ranges, *(counts or (len(ranges), 0)))


def read_error(header: Header, payload: bytes) -> int:
    """Of a Response."""
    return int.from_bytes(payload[4:6], "big" if header.order == ">" else "little")


def open_payload(timeout: int, description: str) -> bytes:
    return bytes([timeout, 0, 0, 0]) + _oid(()) + _octets(description.encode())


def region_payload(subtree: Oid, position: int = 0, last: int = 0) -> bytes:
    """Of a Register or an Unregister. The number at `position`, from 1, runs up to `last`."""
    bound = last.to_bytes(4) if position else b""
    return bytes([0, _USUAL_PRIORITY, position, 0]) + _oid(subtree) + bound


def response_payload(bindings: list[Binding], error: Error = Error.NONE) -> bytes:
    return struct.pack(">IHH", 0, error, bool(error)) + b"".join(map(_binding, bindings))


def _read_oid(order: str, data: bytes, offset: int) -> tuple[Oid, bool, int]:
    count, prefix, inclusive = struct.unpack_from("BBBx", data, offset)
    numbers = struct.unpack_from(f"{order}{count}I", data, offset + 4)
    return (
        (*_INTERNET, prefix, *numbers) if prefix else numbers,
        bool(inclusive),
        offset + 4 + 4 * count,
    )


def _oid(oid: Oid) -> bytes:
    return struct.pack(f">B3x{len(oid[:128])}I", len(oid[:128]), *oid[:128])


def _octets(value: bytes) -> bytes:
    return len(value).to_bytes(4) + value + bytes(-len(value) % 4)


def _binding(binding: Binding) -> bytes:
    name, syntax, value = binding
    start = struct.pack(">H2x", syntax) + _oid(name)
    if isinstance(value, int):
        size = 8 if syntax is Syntax.COUNTER64 else 4
        value = min(value, 2**32 - 1) if syntax is Syntax.GAUGE else value
        return start + (value % (1 << 8 * size)).to_bytes(size)
    if value is None:
        return start
    return start + (_octets(value) if isinstance(value, bytes) else _oid(value))
