"""Object framing, and the registry of codecs by class and C-Type (RFC 2205, 3.1.2)."""

import struct
from collections.abc import Callable
from typing import ClassVar, Self, TypeVar

from msgspec import Struct
from msgspec.structs import astuple

from lsrd.wire.rsvp.codes import MalformedError

_HEADER = struct.Struct("!HBB")


class RsvpObject(Struct, frozen=True):
    """Unless a subclass says otherwise, its body is its fields packed by `LAYOUT`."""

    CLASS: ClassVar[int]
    C_TYPE: ClassVar[int]
    LAYOUT: ClassVar[struct.Struct]

    @property
    def class_num(self) -> int:
        return self.CLASS

    @property
    def c_type(self) -> int:
        return self.C_TYPE

    @classmethod
    def decode_body(cls, body: bytes) -> Self | None:
        """None if the body is in a form that we do not know."""
        return cls(*cls.LAYOUT.unpack(body))

    def encode_body(self) -> bytes:
        return self.LAYOUT.pack(*astuple(self))

    def encode(self) -> bytes:
        body = self.encode_body()
        return _HEADER.pack(_HEADER.size + len(body), self.class_num, self.c_type) + body


T = TypeVar("T", bound=RsvpObject)
REGISTRY: dict[tuple[int, int], type[RsvpObject]] = {}


def rsvp_object(class_num: int, c_type: int, layout: str = "") -> Callable[[type[T]], type[T]]:
    def register(cls: type[T]) -> type[T]:
        cls.CLASS, cls.C_TYPE, cls.LAYOUT = class_num, c_type, struct.Struct("!" + layout)
        REGISTRY[class_num, c_type] = cls
        return cls

    return register


class UnknownObject(RsvpObject, frozen=True):
    code: tuple[int, int]
    body: bytes

    @property
    def class_num(self) -> int:
        return self.code[0]

    @property
    def c_type(self) -> int:
        return self.code[1]

    def encode_body(self) -> bytes:
        return self.body


def decode_objects(data: bytes, offset: int) -> tuple[RsvpObject, ...]:
    """Read the objects from `offset` on. `data` is a whole number of words."""
    objects: list[RsvpObject] = []
    while offset < len(data):
        length, class_num, c_type = _HEADER.unpack_from(data, offset)
        if length < _HEADER.size or length % 4 or offset + length > len(data):
            raise MalformedError("bad_length", f"object {class_num} claims {length} octets")
        body = data[offset + _HEADER.size : offset + length]
        cls = REGISTRY.get((class_num, c_type))
        try:
            known = cls.decode_body(body) if cls else None
        except (ValueError, struct.error) as error:
            raise MalformedError("bad_object", f"object {class_num}/{c_type}: {error}") from None
        objects.append(UnknownObject((class_num, c_type), body) if known is None else known)
        offset += length
    return tuple(objects)
