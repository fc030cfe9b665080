"""TLVs, registered by type code (RFC 5036, 3.3 to 3.5; RFC 5561)."""

import struct
from collections.abc import Callable
from typing import ClassVar, Self, TypeVar

from msgspec import Struct
from msgspec.structs import astuple

from lsrd.wire.address import (
    FAMILY_OCTETS,
    IPV4_FAMILY,
    IPV6_FAMILY,
    Address,
    pack_address,
    unpack_address,
)
from lsrd.wire.diffserv import Diffserv, DiffservError, Fault, decode_e_lsp, decode_l_lsp
from lsrd.wire.ldp.codes import F_BIT, U_BIT, LdpError, StatusCode
from lsrd.wire.ldp.fec import FecElement, decode_elements, encode_element

_HEADER = struct.Struct("!HH")
_TYPE_MASK = 0x3FFF


class Tlv(Struct, frozen=True):
    """Unless a subclass says otherwise, its value is its fields packed by `LAYOUT`."""

    HEAD: ClassVar[int]
    """The type code, with the U and F bits that it is sent with."""
    LAYOUT: ClassVar[struct.Struct]

    @property
    def code(self) -> int:
        return self.HEAD & _TYPE_MASK

    @classmethod
    def decode_value(cls, value: bytes) -> Self:
        return cls(*cls.LAYOUT.unpack(value))

    def encode_value(self) -> bytes:
        return self.LAYOUT.pack(*astuple(self))

    def encode(self) -> bytes:
        value = self.encode_value()
        return _HEADER.pack(self.HEAD, len(value)) + value


T = TypeVar("T", bound=Tlv)
_REGISTRY: dict[int, type[Tlv]] = {}


def _tlv(head: int, layout: str = "") -> Callable[[type[T]], type[T]]:
    def register(cls: type[T]) -> type[T]:
        cls.HEAD, cls.LAYOUT = head, struct.Struct("!" + layout)
        _REGISTRY[head & _TYPE_MASK] = cls
        return cls

    return register


class UnknownTlv(Tlv, frozen=True):
    head: int
    value: bytes

    @property
    def code(self) -> int:
        return self.head & _TYPE_MASK

    @property
    def ignorable(self) -> bool:
        return bool(self.head & U_BIT)

    @property
    def forwardable(self) -> bool:
        return self.ignorable and bool(self.head & F_BIT)

    def encode_value(self) -> bytes:
        return self.value

    def encode(self) -> bytes:
        return _HEADER.pack(self.head, len(self.value)) + self.value


class _Octets(Tlv, frozen=True):
    """A TLV that we know but have no need to look into."""

    value: bytes

    @classmethod
    def decode_value(cls, value: bytes) -> Self:
        return cls(value)

    def encode_value(self) -> bytes:
        return self.value


@_tlv(0x0100)
class Fec(Tlv, frozen=True):
    elements: tuple[FecElement, ...]

    @classmethod
    def decode_value(cls, value: bytes) -> Self:
        return cls(decode_elements(value))

    def encode_value(self) -> bytes:
        return b"".join(map(encode_element, self.elements))


@_tlv(0x0101)
class AddressList(Tlv, frozen=True):
    family: int
    octets: bytes

    @classmethod
    def of(cls, family: int, addresses: list[Address]) -> Self:
        return cls(family, b"".join(map(pack_address, addresses)))

    @property
    def addresses(self) -> list[Address]:
        size = FAMILY_OCTETS[self.family]
        starts = range(0, len(self.octets), size)
        return [unpack_address(self.octets[start : start + size]) for start in starts]

    @classmethod
    def decode_value(cls, value: bytes) -> Self:
        (family,) = struct.unpack_from("!H", value)
        if (len(value) - 2) % FAMILY_OCTETS.get(family, 1):
            raise ValueError("an address is cut short")
        return cls(family, value[2:])

    def encode_value(self) -> bytes:
        return self.family.to_bytes(2) + self.octets


@_tlv(0x0103, "B")
class HopCount(Tlv, frozen=True):
    count: int


@_tlv(0x0104)
class PathVector(_Octets, frozen=True):
    @classmethod
    def decode_value(cls, value: bytes) -> Self:
        if len(value) % 4:
            raise ValueError("an LSR ID is cut short")
        return cls(value)


@_tlv(0x0200, "I")
class GenericLabel(Tlv, frozen=True):
    label: int


@_tlv(0x0300, "IIH")
class Status(Tlv, frozen=True):
    word: int
    message_id: int = 0
    message_type: int = 0

    @classmethod
    def of(cls, code: StatusCode, message_id: int = 0, message_type: int = 0) -> Self:
        return cls(code.fatal << 31 | code, message_id, message_type)

    @property
    def status_code(self) -> int:
        return self.word & 0x3FFF_FFFF

    @property
    def fatal(self) -> bool:
        return bool(self.word >> 31)


@_tlv(0x0301, "I")
class ExtendedStatus(Tlv, frozen=True):
    value: int


@_tlv(0x0302)
class ReturnedPdu(_Octets, frozen=True):
    pass


@_tlv(0x0303)
class ReturnedMessage(_Octets, frozen=True):
    pass


@_tlv(U_BIT | 0x0304)
class ReturnedTlvs(_Octets, frozen=True):
    pass


@_tlv(0x0400, "HH")
class HelloParameters(Tlv, frozen=True):
    TARGETED: ClassVar[int] = 0x8000
    REQUEST: ClassVar[int] = 0x4000
    GTSM: ClassVar[int] = 0x2000

    hold_time: int
    flags: int = 0

    @property
    def targeted(self) -> bool:
        return bool(self.flags & self.TARGETED)

    @property
    def requests_targeted(self) -> bool:
        return bool(self.flags & self.REQUEST)

    @property
    def gtsm(self) -> bool:
        return bool(self.flags & self.GTSM) and not self.targeted


@_tlv(0x0401, "I")
class TransportAddress(Tlv, frozen=True):
    address: Address


@_tlv(0x0402, "I")
class ConfigurationSequence(Tlv, frozen=True):
    number: int


@_tlv(0x0403, "16s")
class Ipv6TransportAddress(Tlv, frozen=True):
    octets: bytes


@_tlv(0x0500, "HHBBHIH")
class SessionParameters(Tlv, frozen=True):
    ON_DEMAND: ClassVar[int] = 0x80
    LOOP_DETECTION: ClassVar[int] = 0x40

    version: int
    keepalive_time: int
    flags: int
    path_vector_limit: int
    max_pdu_length: int
    receiver_lsr_id: Address
    receiver_label_space: int


@_tlv(U_BIT | 0x0503, "H2xII")
class FtSession(Tlv, frozen=True):
    """RFC 3478, section 2."""

    LEARN: ClassVar[int] = 0x0001

    flags: int
    reconnect_ms: int
    recovery_ms: int


@_tlv(U_BIT | 0x0506, "B")
class DynamicAnnouncement(Tlv, frozen=True):
    """The capability to receive Capability messages (RFC 5561, 9)."""

    state: int = 0x80


@_tlv(0x0600, "I")
class RequestId(Tlv, frozen=True):
    message_id: int


@_tlv(U_BIT | 0x0701, "I")
class DualStack(Tlv, frozen=True):
    """RFC 7552, 6.1.1."""

    word: int

    @classmethod
    def of(cls, family: int) -> Self:
        return cls((6 if family == IPV6_FAMILY else 4) << 28)

    @property
    def family(self) -> int:
        """Early Cisco routers put it in the last four bits, and not the first."""
        return {4: IPV4_FAMILY, 6: IPV6_FAMILY}.get(self.word >> 28 or self.word & 0xF, 0)


@_tlv(U_BIT | 0x0971)
class QueueRequest(Tlv, frozen=True):
    """RFC 7032: keep this Label Request until there is a route."""


@_tlv(0x0901)
class DiffservTlv(_Octets, frozen=True):
    """RFC 3270, 6.1. It is read only when asked, as a fault in it has a status of its own."""

    @classmethod
    def of(cls, context: Diffserv) -> Self:
        body = context.encode()
        return cls(body if context.psc is None else b"\x80" + body[1:])

    def context(self) -> Diffserv:
        """Raises DiffservError."""
        if self.value[:1] >= b"\x80":
            return decode_l_lsp(self.value)
        if not (context := decode_e_lsp(self.value)).phbs:
            raise DiffservError(Fault.INVALID_MAPPING)
        return context


class EconomyCapability(Struct, frozen=True):
    """The ES-LSP capability. Other experiments may share its type, so it is not registered.

    An experimental TLV starts with an Experiment ID (RFC 5036, 3.6.2), and a capability with its S
    bit (RFC 5561, 3). The top bit of our private-use ID serves as both.
    """

    HEAD: ClassVar[int] = U_BIT | 0x3F16
    ID: ClassVar[int] = 0xF045_5301
    LAYOUT: ClassVar[struct.Struct] = struct.Struct("!IH")

    keepalive_time: int
    announced: bool = True

    @classmethod
    def read(cls, tlv: Tlv) -> Self | None:
        if (
            tlv.code == cls.HEAD & _TYPE_MASK
            and len(value := tlv.encode_value()) >= cls.LAYOUT.size
        ):
            experiment, keepalive_time = cls.LAYOUT.unpack_from(value)
            if experiment | 1 << 31 == cls.ID:
                return cls(keepalive_time, experiment == cls.ID)
        return None

    def tlv(self) -> Tlv:
        experiment = self.ID if self.announced else self.ID ^ 1 << 31
        return UnknownTlv(self.HEAD, self.LAYOUT.pack(experiment, self.keepalive_time))


def decode_tlvs(body: bytes) -> tuple[Tlv, ...]:
    tlvs: list[Tlv] = []
    offset = 0
    while offset < len(body):
        start = offset + _HEADER.size
        if start > len(body):
            raise LdpError(StatusCode.BAD_TLV_LENGTH, "a TLV header is cut short")
        head, length = _HEADER.unpack_from(body, offset)
        offset = start + length
        if offset > len(body):
            raise LdpError(StatusCode.BAD_TLV_LENGTH, f"TLV {head:#06x} outruns its message")
        cls = _REGISTRY.get(head & _TYPE_MASK)
        value = body[start:offset]
        try:
            tlvs.append(cls.decode_value(value) if cls else UnknownTlv(head, value))
        except (ValueError, struct.error) as error:
            raise LdpError(StatusCode.MALFORMED_TLV_VALUE, f"TLV {head:#06x}: {error}") from None
    return tuple(tlvs)
