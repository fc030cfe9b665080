"""MPLS echo requests and replies (RFC 8029, section 3)."""

import struct
from enum import IntEnum
from typing import NamedTuple, Self

from lsrd.wire.address import Address, Prefix, make_prefix, prefix_address, prefix_length
from lsrd.wire.ipv4 import Datagram, header_size

PORT = 3503
LOOPBACK = Address(0x7F00_0001)
"""Where a request is sent, and in a mapping, a next hop whose address is not known."""
REQUEST, REPLY = 1, 2
NO_REPLY, BY_UDP, BY_UDP_WITH_ALERT = 1, 2, 3
VALIDATE = 0x0001
FEC_STACK, OLD_MAPPING, PAD, VENDOR, ERRORED, REPLY_TOS, MAPPING = 1, 2, 3, 5, 9, 10, 20
BY_LDP, BY_RSVP = 3, 4

_HEADER = struct.Struct("!HHBBBBIIQQ")
_TLV = struct.Struct("!HH")
_UDP = struct.Struct("!HHHH")
_RSVP = struct.Struct("!I2xHII2xH")
_MAPPING = struct.Struct("!HBBIIHH")
_LDP_IPV4, _RSVP_IPV4, _NIL = 1, 3, 16
_NUMBERED, _UNNUMBERED = 1, 2
_LABEL_STACK = 2
_UDP_PROTOCOL = 17
_NTP_EPOCH = 2_208_988_800


class Code(IntEnum):
    NONE = 0
    MALFORMED_REQUEST = 1
    TLV_NOT_UNDERSTOOD = 2
    EGRESS = 3
    NO_MAPPING_FOR_THE_FEC = 4
    DOWNSTREAM_MAPPING_MISMATCH = 5
    UPSTREAM_INTERFACE_UNKNOWN = 6
    LABEL_SWITCHED = 8
    NO_LABEL_ONWARD = 9
    LABEL_IS_NOT_THE_FECS = 10
    NO_ENTRY_FOR_THE_LABEL = 11
    PROTOCOL_NOT_ON_THE_INTERFACE = 12
    PREMATURE_TERMINATION = 13
    SEE_THE_MAPPING = 14
    LABEL_SWITCHED_WITH_FEC_CHANGE = 15


def describe_code(code: int) -> str:
    try:
        return (
            Code(code).name.lower().replace("_", " ").replace("fecs", "FEC's").replace("fec", "FEC")
        )
    except ValueError:
        return f"return code {code}"


class Tlv(NamedTuple):
    kind: int
    value: bytes

    def encode(self) -> bytes:
        return _TLV.pack(self.kind, len(self.value)) + self.value + bytes(-len(self.value) % 4)


def read_tlvs(data: bytes) -> list[Tlv]:
    """Raises ValueError."""
    tlvs, offset = [], 0
    while offset < len(data):
        start = offset + _TLV.size
        length = int.from_bytes(data[offset + 2 : start])
        if start + length > len(data):
            raise ValueError("a TLV is cut short")
        tlvs.append(Tlv(int.from_bytes(data[offset : offset + 2]), data[start : start + length]))
        offset = start + length + -length % 4
    return tlvs


class Echo(NamedTuple):
    flags: int
    kind: int
    reply_mode: int
    code: int
    subcode: int
    handle: int
    sequence: int
    sent: int
    received: int = 0
    body: bytes = b""
    """Its TLVs."""

    def encode(self) -> bytes:
        return _HEADER.pack(1, *self[:-1]) + self.body

    @classmethod
    def decode(cls, data: bytes) -> Self:
        """Raises ValueError."""
        if len(data) < _HEADER.size or data[:2] != b"\0\x01":
            raise ValueError("not an echo message of version 1")
        return cls._make((*_HEADER.unpack_from(data)[1:], data[_HEADER.size :]))


class RsvpFec(NamedTuple):
    tail: Address
    tunnel_id: int
    extended_tunnel_id: int
    head: Address
    lsp_id: int


def fec_stack(fec: Prefix | RsvpFec) -> Tlv:
    if isinstance(fec, RsvpFec):
        return Tlv(FEC_STACK, Tlv(_RSVP_IPV4, _RSVP.pack(*fec)).encode())
    value = prefix_address(fec).to_bytes(4) + bytes([prefix_length(fec)])
    return Tlv(FEC_STACK, Tlv(_LDP_IPV4, value).encode())


def read_fec(stack: Tlv) -> Prefix | RsvpFec | Tlv | None:
    """The top one that is not nil, as a Tlv if its kind is unknown. Raises ValueError."""
    if not (elements := read_tlvs(stack.value)):
        raise ValueError("the FEC stack is empty")
    for kind, value in elements:
        if kind == _LDP_IPV4 and len(value) == 5 and value[4] <= 32:
            return make_prefix(Address(int.from_bytes(value[:4])), value[4])
        if kind == _RSVP_IPV4 and len(value) == _RSVP.size:
            return RsvpFec(*_RSVP.unpack(value))
        if kind in (_LDP_IPV4, _RSVP_IPV4):
            raise ValueError("a FEC has the wrong length")
        if kind != _NIL:
            return Tlv(kind, value)
    return None


class Mapping(NamedTuple):
    """Where a router sends the FEC, in either the detailed form or the deprecated one."""

    mtu: int
    address: Address
    labels: tuple[int, ...]
    protocol: int = 0
    numbered: bool = True

    def tlv(self, kind: int = MAPPING) -> Tlv:
        last = len(self.labels) - 1
        words = (
            label << 12 | (n == last) << 8 | self.protocol for n, label in enumerate(self.labels)
        )
        stack = b"".join(word.to_bytes(4) for word in words)
        rest = Tlv(_LABEL_STACK, stack).encode() if kind == MAPPING else stack
        form, interface = (_NUMBERED, self.address) if self.numbered else (_UNNUMBERED, 0)
        start = (self.mtu, form, 0, self.address, interface, 0)
        return Tlv(kind, _MAPPING.pack(*start, len(rest) * (kind == MAPPING)) + rest)

    @classmethod
    def read(cls, tlv: Tlv) -> Self | None:
        """None if it is not for IPv4. Raises ValueError."""
        if len(tlv.value) < _MAPPING.size:
            raise ValueError("a downstream mapping is cut short")
        mtu, kind, _, router, interface, _, length = _MAPPING.unpack_from(tlv.value)
        if kind not in (_NUMBERED, _UNNUMBERED):
            return None
        stack = tlv.value[_MAPPING.size + length :]
        if tlv.kind == MAPPING:
            inner = read_tlvs(tlv.value[_MAPPING.size :])
            stack = next((value for each, value in inner if each == _LABEL_STACK), b"")
        labels = tuple(int.from_bytes(stack[n : n + 3]) >> 4 for n in range(0, len(stack) - 3, 4))
        return cls(mtu, interface if kind == _NUMBERED else router, labels, 0, kind == _NUMBERED)


def timestamp(unix_time: float) -> int:
    return int((unix_time + _NTP_EPOCH) * 2**32) % 2**64


def is_request(packet: bytes) -> bool:
    """Whether an IP packet is addressed as one (4.3)."""
    if packet[16:17] != b"\x7f" or packet[0] >> 4 != 4 or packet[9] != _UDP_PROTOCOL:
        return False
    return packet[header_size(packet) + 2 :][:2] == PORT.to_bytes(2)


def unwrap(packet: bytes) -> tuple[Address, int, bytes]:
    """A request's source, source port and payload."""
    datagram = Datagram.decode(packet)
    return datagram.source, int.from_bytes(datagram.payload[:2]), datagram.payload[_UDP.size :]


def wrap(source: Address, port: int, request: Echo) -> bytes:
    data = request.encode()
    payload = _UDP.pack(port, PORT, _UDP.size + len(data), 0) + data
    return Datagram(source, LOOPBACK, _UDP_PROTOCOL, 1, 0, True, payload).encode()
