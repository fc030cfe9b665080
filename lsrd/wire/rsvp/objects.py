"""The objects of an LSP tunnel (RFC 2205, appendix A; RFC 3209, section 4)."""

from typing import Self

from msgspec.structs import astuple

from lsrd.wire.address import Address
from lsrd.wire.diffserv import Diffserv, decode_e_lsp, decode_l_lsp
from lsrd.wire.rsvp.base import RsvpObject, rsvp_object
from lsrd.wire.rsvp.codes import Problem

STYLE_FF = 0x0A
STYLE_SE = 0x12
LOCAL_PROTECTION_DESIRED = 0x01
LABEL_RECORDING_DESIRED = 0x02
SE_STYLE_DESIRED = 0x04
NODE_PROTECTION_DESIRED = 0x10
PROTECTION_DESIRED = 0x19  # of any kind, bandwidth protection included
IN_PLACE = 0x01
L3PID_IPV4 = 0x0800
L3PID_IPV6 = 0x86DD


@rsvp_object(1, 7, "I2xHI")
class Session(RsvpObject, frozen=True):
    tail: Address
    tunnel_id: int
    extended_tunnel_id: int


@rsvp_object(3, 1, "II", common=True)
class Hop(RsvpObject, frozen=True):
    address: Address
    handle: int
    """The logical interface handle: chosen upstream, echoed in Resv messages."""


@rsvp_object(5, 1, "I", common=True)
class TimeValues(RsvpObject, frozen=True):
    refresh_ms: int


@rsvp_object(6, 1, "IBBH")
class ErrorSpec(RsvpObject, frozen=True):
    node: Address
    flags: int
    code: int
    value: int

    @property
    def problem(self) -> Problem:
        return Problem(self.code, self.value)


@rsvp_object(8, 1, "I", common=True)
class Style(RsvpObject, frozen=True):
    word: int

    @property
    def options(self) -> int:
        return self.word & 0x1F


@rsvp_object(10, 7, "I2xH")
class FilterSpec(RsvpObject, frozen=True):
    head: Address
    lsp_id: int


@rsvp_object(11, 7, "I2xH")
class SenderTemplate(RsvpObject, frozen=True):
    head: Address
    lsp_id: int


@rsvp_object(15, 1, "I")
class ResvConfirm(RsvpObject, frozen=True):
    receiver: Address


@rsvp_object(16, 1, "I")
class Label(RsvpObject, frozen=True):
    label: int


@rsvp_object(19, 1, "2xH", common=True)
class LabelRequest(RsvpObject, frozen=True):
    l3pid: int


class DiffservObject(RsvpObject, frozen=True):
    """RFC 3270, 5.2. It is read only when asked, as a fault in it has an error code of its own."""

    body: bytes

    @staticmethod
    def of(context: Diffserv) -> "DiffservObject":
        return (ELsp if context.psc is None else LLsp)(context.encode())

    def context(self) -> Diffserv:
        """Raises DiffservError."""
        return (decode_l_lsp if isinstance(self, LLsp) else decode_e_lsp)(self.body)

    @classmethod
    def decode_body(cls, body: bytes) -> Self:
        return cls(body)

    def encode_body(self) -> bytes:
        return self.body


@rsvp_object(65, 1)
class ELsp(DiffservObject, frozen=True):
    pass


@rsvp_object(65, 2)
class LLsp(DiffservObject, frozen=True):
    pass


@rsvp_object(207, 7, "BBB")
class SessionAttribute(RsvpObject, frozen=True):
    setup_priority: int
    hold_priority: int
    flags: int
    name: bytes

    def allows(self, affinity: int) -> bool:
        """Whether a link with these attributes may be used (RFC 3209, 4.7.4)."""
        return True

    @classmethod
    def decode_body(cls, body: bytes) -> Self:
        setup, hold, flags = cls.LAYOUT.unpack_from(body)
        return cls(setup, hold, flags, _decode_name(body[cls.LAYOUT.size :]))

    def encode_body(self) -> bytes:
        fixed = self.LAYOUT.pack(self.setup_priority, self.hold_priority, self.flags)
        return fixed + _encode_name(self.name)


@rsvp_object(207, 1, "IIIBBB")
class AffinityAttribute(SessionAttribute, frozen=True):
    """A SESSION_ATTRIBUTE with resource affinities (RFC 3209, 4.7.2)."""

    exclude_any: int
    include_any: int
    include_all: int

    def allows(self, affinity: int) -> bool:
        return meets_affinities(affinity, self.exclude_any, self.include_any, self.include_all)

    @classmethod
    def decode_body(cls, body: bytes) -> Self:
        exclude, include_any, include_all, setup, hold, flags = cls.LAYOUT.unpack_from(body)
        name = _decode_name(body[cls.LAYOUT.size :])
        return cls(setup, hold, flags, name, exclude, include_any, include_all)

    def encode_body(self) -> bytes:
        setup, hold, flags, name, *affinities = astuple(self)
        return self.LAYOUT.pack(*affinities, setup, hold, flags) + _encode_name(name)


def _decode_name(counted: bytes) -> bytes:
    if not counted or counted[0] >= len(counted):
        raise ValueError("the session name is cut short")
    return counted[1 : 1 + counted[0]]


def _encode_name(name: bytes) -> bytes:
    return bytes([len(name)]) + name + bytes(-len(name) % 4)


def meets_affinities(affinity: int, exclude_any: int, include_any: int, include_all: int) -> bool:
    """RFC 3209, 4.7.4."""
    has_any = not include_any or bool(affinity & include_any)
    return has_any and not (affinity & exclude_any or include_all & ~affinity)
