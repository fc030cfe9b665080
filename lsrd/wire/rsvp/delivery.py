"""The objects that concern one hop alone: INTEGRITY (RFC 2747), message identifiers (RFC 2961)
and Hello (RFC 3209, section 5; RFC 8370)."""

import struct
from typing import Self

from lsrd.wire.rsvp.base import RsvpObject, rsvp_object

ACK_DESIRED = 0x01
HANDSHAKE = 0x80
REFRESH_INDEPENDENT = 0x08
FLOW_CONTROL = 0x10

_EPOCH = 0xFF_FFFF


@rsvp_object(4, 1, "QQ")
class Integrity(RsvpObject, frozen=True):
    flags: int
    key_id: int
    sequence: int
    digest: bytes

    @classmethod
    def decode_body(cls, body: bytes) -> Self:
        first, sequence = cls.LAYOUT.unpack_from(body)
        return cls(first >> 56, first & (1 << 48) - 1, sequence, body[cls.LAYOUT.size :])

    def encode_body(self) -> bytes:
        return self.LAYOUT.pack(self.flags << 56 | self.key_id, self.sequence) + self.digest


@rsvp_object(64, 1, "QQ")
class Challenge(RsvpObject, frozen=True):
    key_id: int
    cookie: int


class _Identifier(RsvpObject, frozen=True):
    word: int
    """Eight bits of flags, 24 of epoch, and 32 of identifier."""

    @property
    def id(self) -> int:
        """With its epoch."""
        return self.word & (1 << 56) - 1


@rsvp_object(23, 1, "Q")
class MessageId(_Identifier, frozen=True):
    @property
    def ack_desired(self) -> bool:
        return bool(self.word >> 56 & ACK_DESIRED)


@rsvp_object(24, 1, "Q")
class Ack(_Identifier, frozen=True):
    pass


@rsvp_object(24, 2, "Q")
class Nack(_Identifier, frozen=True):
    pass


def is_older(one: int, other: int) -> bool:
    """Of two identifiers with their epochs (RFC 2961, 4.5)."""
    return one >> 32 == other >> 32 and 0 < (other - one) & 0xFFFF_FFFF < 1 << 31


@rsvp_object(25, 1)
class MessageIdList(RsvpObject, frozen=True):
    epoch: int
    identifiers: tuple[int, ...]

    @classmethod
    def decode_body(cls, body: bytes) -> Self:
        first, *identifiers = struct.unpack(f"!{max(len(body) // 4, 1)}I", body)
        return cls(first & _EPOCH, tuple(identifiers))

    def encode_body(self) -> bytes:
        return struct.pack(f"!{1 + len(self.identifiers)}I", self.epoch, *self.identifiers)


class Hello(RsvpObject, frozen=True):
    source: int
    destination: int


@rsvp_object(22, 1, "II")
class HelloRequest(Hello, frozen=True):
    pass


@rsvp_object(22, 2, "II")
class HelloAck(Hello, frozen=True):
    pass


@rsvp_object(134, 1, "I")
class Capability(RsvpObject, frozen=True):
    flags: int
