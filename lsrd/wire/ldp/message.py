"""PDUs and messages (RFC 5036, 3.1 and 3.5).

A PDU is cut into frames before any is decoded, so that one bad message need not cost the others.
"""

import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeVar

from msgspec import Struct

from lsrd.wire.address import Address, format_address
from lsrd.wire.ldp.codes import DEFAULT_MAX_PDU, U_BIT, VERSION, LdpError, StatusCode
from lsrd.wire.ldp.tlv import Tlv, UnknownTlv, decode_tlvs

T = TypeVar("T", bound=Tlv)

_PDU_HEADER = struct.Struct("!HHIH")
_MESSAGE_HEADER = struct.Struct("!HHI")
PDU_OVERHEAD = _PDU_HEADER.size
_UNCOUNTED = 4  # Neither kind of length field counts itself or the field before it.
_SHORTEST_PDU = 14


class LdpId(NamedTuple):
    lsr_id: Address
    label_space: int = 0

    def __str__(self) -> str:
        return f"{format_address(self.lsr_id)}:{self.label_space}"


class Handshake(NamedTuple):
    """What the SYN of a connection that came in showed."""

    ttl: int = 255
    signed: bool = False


class Message(Struct, frozen=True):
    kind: int
    id: int
    tlvs: tuple[Tlv, ...] = ()

    def find(self, cls: type[T]) -> T | None:
        for tlv in self.tlvs:
            if isinstance(tlv, cls):
                return tlv
        return None

    def require(self, cls: type[T]) -> T:
        if (tlv := self.find(cls)) is None:
            raise LdpError(StatusCode.MISSING_MESSAGE_PARAMETERS, f"no {cls.__name__} TLV")
        return tlv

    def reject_unknown(self, status: StatusCode = StatusCode.UNKNOWN_TLV) -> None:
        """Refuse the message if it holds an unknown TLV whose U bit is clear (3.3)."""
        for tlv in self.tlvs:
            if isinstance(tlv, UnknownTlv) and not tlv.ignorable:
                raise LdpError(status, f"unknown TLV {tlv.code:#06x}", tlv.encode())

    def encode(self) -> bytes:
        body = b"".join([tlv.encode() for tlv in self.tlvs])
        length = _MESSAGE_HEADER.size - _UNCOUNTED + len(body)
        return _MESSAGE_HEADER.pack(self.kind, length, self.id) + body


class Frame(Struct, frozen=True):
    """A message whose body is not yet decoded. That of an unknown type need not be TLVs."""

    head: int
    id: int
    body: bytes

    @property
    def kind(self) -> int:
        return self.head & ~U_BIT

    @property
    def ignorable(self) -> bool:
        return bool(self.head & U_BIT)

    def decode(self) -> Message:
        return Message(self.kind, self.id, decode_tlvs(self.body))


class Pdu(Struct, frozen=True):
    sender: LdpId
    body: bytes

    def frames(self) -> Iterator[Frame]:
        offset = 0
        while offset < len(self.body):
            frame, offset = self.frame_at(offset)
            yield frame

    def frame_at(self, offset: int) -> tuple[Frame, int]:
        """With the offset of the next."""
        body, start = self.body, offset + _MESSAGE_HEADER.size
        if start > len(body):
            raise LdpError(StatusCode.BAD_MESSAGE_LENGTH, "a message header is cut short")
        head, length, message_id = _MESSAGE_HEADER.unpack_from(body, offset)
        offset += _UNCOUNTED + length
        if not start <= offset <= len(body):
            detail = f"message {head:#06x} claims {length} octets"
            raise LdpError(StatusCode.BAD_MESSAGE_LENGTH, detail)
        return Frame(head, message_id, body[start:offset]), offset

    def encode(self) -> bytes:
        length = _PDU_HEADER.size - _UNCOUNTED + len(self.body)
        return _PDU_HEADER.pack(VERSION, length, *self.sender) + self.body


def take_pdu(stream: bytearray, max_length: int = DEFAULT_MAX_PDU) -> Pdu | None:
    """Remove the first PDU from `stream`, if all of it has come."""
    if len(stream) < _UNCOUNTED:
        return None
    version, length = struct.unpack_from("!HH", stream)
    if version != VERSION:
        raise LdpError(StatusCode.BAD_PROTOCOL_VERSION, f"version {version}")
    if not _SHORTEST_PDU <= length <= max_length:
        raise LdpError(StatusCode.BAD_PDU_LENGTH, f"a PDU of {length} octets")
    end = _UNCOUNTED + length
    if len(stream) < end:
        return None
    _, _, lsr_id, label_space = _PDU_HEADER.unpack_from(stream)
    pdu = Pdu(LdpId(lsr_id, label_space), bytes(stream[_PDU_HEADER.size : end]))
    del stream[:end]
    return pdu


def pack_pdus(sender: LdpId, messages: Iterable[bytes], max_length: int = DEFAULT_MAX_PDU) -> bytes:
    """Pack encoded messages into as few PDUs as `max_length` allows, headers counted."""
    bodies: list[bytearray] = []
    for message in messages:
        if not bodies or _PDU_HEADER.size + len(bodies[-1]) + len(message) > max_length:
            bodies.append(bytearray())
        bodies[-1] += message
    return b"".join(Pdu(sender, bytes(body)).encode() for body in bodies)
