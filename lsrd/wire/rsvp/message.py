"""Messages (RFC 2205, 3.1)."""

import struct
from typing import TypeVar

from msgspec import Struct

from lsrd.wire.ipv4 import checksum
from lsrd.wire.rsvp import intserv, objects, route
from lsrd.wire.rsvp.base import REGISTRY, RsvpObject, decode_objects
from lsrd.wire.rsvp.codes import MalformedError

T = TypeVar("T", bound=RsvpObject)

_CODECS = (intserv, objects, route)  # Imported for what they register.
_HEADER = struct.Struct("!BBHBxH")
_VERSION = 1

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
            raise MalformedError("missing_object", f"no {cls.__name__} object")
        return item

    def encode(self) -> bytes:
        body = b"".join([item.encode() for item in self.objects])
        first, length = _VERSION << 4 | self.flags, _HEADER.size + len(body)
        total = checksum(_HEADER.pack(first, self.kind, 0, self.send_ttl, length) + body)
        return _HEADER.pack(first, self.kind, total, self.send_ttl, length) + body

    @classmethod
    def decode(cls, data: bytes) -> "Message":
        if len(data) < _HEADER.size:
            raise MalformedError("bad_length", f"only {len(data)} octets")
        first, kind, total, send_ttl, length = _HEADER.unpack_from(data)
        if first >> 4 != _VERSION:
            raise MalformedError("bad_version", f"version {first >> 4}")
        if length != len(data) or length % 4:
            raise MalformedError("bad_length", f"{len(data)} octets that claim to be {length}")
        if total and checksum(data) != 0xFFFF:  # Zero means that none was sent.
            raise MalformedError("bad_checksum", f"checksum {total:#06x} is wrong")
        return cls(kind, decode_objects(data, _HEADER.size), send_ttl, first & 0xF)
