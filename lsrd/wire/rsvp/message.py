"""Messages (RFC 2205, 3.1), and bundles of them (RFC 2961, section 3)."""

import struct
from collections.abc import Iterator
from typing import TypeVar

from msgspec import Struct

from lsrd.wire.ipv4 import checksum
from lsrd.wire.rsvp import delivery, intserv, objects, route
from lsrd.wire.rsvp.base import REGISTRY, RsvpObject, decode_objects, encode_objects
from lsrd.wire.rsvp.codes import MalformedError, MessageType

T = TypeVar("T", bound=RsvpObject)

_CODECS = (delivery, intserv, objects, route)  # Imported for what they register.
_HEADER = struct.Struct("!BBHBxH")
_VERSION = 1

HEADER_SIZE = _HEADER.size
REDUCES_REFRESHES = 0x01
KNOWN_CLASSES = frozenset(class_num for class_num, _ in REGISTRY)


class Message(Struct, frozen=True):
    kind: int
    objects: tuple[RsvpObject, ...]
    send_ttl: int = 255
    flags: int = 0

    def find(self, cls: type[T]) -> T | None:
        for item in self.objects:
            if isinstance(item, cls):
                return item
        return None

    def require(self, cls: type[T]) -> T:
        if (item := self.find(cls)) is None:
            raise missing(cls)
        return item

    def encode(self) -> bytes:
        return frame(self.kind, encode_objects(self.objects), self.send_ttl, self.flags)

    @classmethod
    def decode(cls, data: bytes) -> "Message":
        first, kind, send_ttl = _check(data)
        return cls(kind, decode_objects(data, _HEADER.size), send_ttl, first & 0xF)


def missing(cls: type[RsvpObject]) -> MalformedError:
    return MalformedError("missing_object", f"no {cls.__name__} object")


def frame(kind: int, body: bytes, send_ttl: int, flags: int, summed: bool = True) -> bytes:
    first, length = _VERSION << 4 | flags, _HEADER.size + len(body)
    data = _HEADER.pack(first, kind, 0, send_ttl, length) + body
    return data[:2] + checksum(data).to_bytes(2) + data[4:] if summed else data


def is_bundle(data: bytes) -> bool:
    return data[1:2] == bytes([MessageType.BUNDLE])


def unbundle(data: bytes) -> Iterator[bytes]:
    _check(data)
    offset = _HEADER.size
    while offset < len(data):
        end = offset + int.from_bytes(data[offset + 6 : offset + 8])
        if not offset + _HEADER.size <= end <= len(data) or is_bundle(data[offset : offset + 2]):
            raise MalformedError("bad_length", "a bundle holds something that is not a message")
        yield data[offset:end]
        offset = end


def _check(data: bytes) -> tuple[int, int, int]:
    if len(data) < _HEADER.size:
        raise MalformedError("bad_length", f"only {len(data)} octets")
    first, kind, total, send_ttl, length = _HEADER.unpack_from(data)
    if first >> 4 != _VERSION:
        raise MalformedError("bad_version", f"version {first >> 4}")
    if length != len(data) or length % 4:
        raise MalformedError("bad_length", f"{len(data)} octets that claim to be {length}")
    if total and checksum(data) != 0xFFFF:  # Zero means that none was sent.
        raise MalformedError("bad_checksum", f"checksum {total:#06x} is wrong")
    return first, kind, send_ttl
