"""Object framing, and the registry of codecs by class and C-Type (RFC 2205, 3.1.2)."""

import struct
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import ClassVar, Self, TypeVar

from msgspec import Struct
from msgspec.structs import astuple

from lsrd.wire.rsvp.codes import MalformedError

_HEADER = struct.Struct("!HBB")
_MOST_REMEMBERED = 4096
_LONGEST_REMEMBERED = 600


class RsvpObject(Struct, frozen=True, gc=False):
    """Unless a subclass says otherwise, its body is its fields packed by `LAYOUT`."""

    CLASS: ClassVar[int]
    C_TYPE: ClassVar[int]
    LAYOUT: ClassVar[struct.Struct]
    COMMON: ClassVar[bool] = False
    """Many LSPs have the same one, so it is decoded once, encoded once and kept once."""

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
        return _encode_common(self) if self.COMMON else _encode(self)


def _encode(item: RsvpObject) -> bytes:
    body = item.encode_body()
    return _HEADER.pack(_HEADER.size + len(body), item.class_num, item.c_type) + body


_encode_common = lru_cache(_MOST_REMEMBERED)(_encode)


def encode_objects(objects: Iterable[RsvpObject | None]) -> bytes:
    return b"".join([item.encode() for item in objects if item is not None])


T = TypeVar("T", bound=RsvpObject)
REGISTRY: dict[tuple[int, int], type[RsvpObject]] = {}


def rsvp_object(
    class_num: int, c_type: int, layout: str = "", common: bool = False
) -> Callable[[type[T]], type[T]]:
    def register(cls: type[T]) -> type[T]:
        cls.COMMON = common
        cls.CLASS, cls.C_TYPE, cls.LAYOUT = class_num, c_type, struct.Struct("!" + layout)
        REGISTRY[class_num, c_type] = cls
        return cls

    return register


class UnknownObject(RsvpObject, frozen=True):
    CLASS: ClassVar[int] = -1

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


_remembered: dict[bytes, RsvpObject] = {}


def decode_objects(data: bytes, offset: int) -> tuple[RsvpObject, ...]:
    """Read the objects from `offset` on. `data` is a whole number of words."""
    objects, size = [], len(data)
    while offset < size:
        end = offset + (data[offset] << 8 | data[offset + 1])
        if end == offset or end % 4 or end > size:
            detail = f"object {data[offset + 2]} claims {end - offset} octets"
            raise MalformedError("bad_length", detail)
        octets = data[offset:end]
        objects.append(_remembered.get(octets) or _decode(octets))
        offset = end
    return tuple(objects)


def _decode(octets: bytes) -> RsvpObject:
    code, body = (octets[2], octets[3]), octets[_HEADER.size :]
    cls = REGISTRY.get(code)
    try:
        known = cls.decode_body(body) if cls else None
    except (ValueError, struct.error) as error:
        raise MalformedError("bad_object", f"object {code[0]}/{code[1]}: {error}") from None
    if known is None:
        return UnknownObject(code, body)
    if known.COMMON and len(octets) <= _LONGEST_REMEMBERED:
        if len(_remembered) >= _MOST_REMEMBERED:
            _remembered.clear()
        _remembered[octets] = known
    return known
