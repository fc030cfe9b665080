"""The IPv4 header, for raw sockets and for forwarding, and the Internet checksum."""

import struct

from msgspec import Struct

from lsrd.wire.address import Address

DSCP_AF11 = 10
DSCP_CS6 = 48

_HEADER = struct.Struct("!BBHHHBBHII")
ROUTER_ALERT_OPTION = b"\x94\x04\x00\x00"  # RFC 2113
_NO_OPERATION = 1


class Datagram(Struct, frozen=True):
    source: Address
    destination: Address
    protocol: int
    ttl: int
    dscp: int
    router_alert: bool
    payload: bytes

    def encode(self, identification: int = 0) -> bytes:
        options = ROUTER_ALERT_OPTION if self.router_alert else b""
        size = _HEADER.size + len(options)
        length = size + len(self.payload)
        start = (0x40 | size // 4, self.dscp << 2, length, identification, 0, self.ttl)
        end = (self.source, self.destination)
        total = checksum(_HEADER.pack(*start, self.protocol, 0, *end) + options)
        return _HEADER.pack(*start, self.protocol, total, *end) + options + self.payload

    @classmethod
    def decode(cls, packet: bytes) -> "Datagram":
        """Read a datagram whose header the kernel has already checked."""
        first, tos, length, _, _, ttl, protocol, _, source, destination = _HEADER.unpack_from(
            packet
        )
        size = (first & 0xF) * 4
        alert = ROUTER_ALERT_OPTION in packet[_HEADER.size : size]
        return cls(source, destination, protocol, ttl, tos >> 2, alert, packet[size:length])


def checksum(data: bytes) -> int:
    """The Internet checksum of an even number of octets, never written as zero.

    A one's complement sum of 16-bit words is the whole number modulo 0xFFFF. Over data that
    includes a right checksum the result is 0xFFFF.
    """
    return 0xFFFF - int.from_bytes(data) % 0xFFFF


# What follows works on packets in transit, which are never decoded whole.


def trimmed(packet: bytes) -> bytes | None:
    """The packet without a link's padding. None if it is not IPv4, or is cut short."""
    if len(packet) < _HEADER.size or not 0x45 <= packet[0] <= 0x4F:
        return None
    length = packet[2] << 8 | packet[3]
    return packet[:length] if header_size(packet) <= length <= len(packet) else None


def header_size(packet: bytes) -> int:
    return (packet[0] & 0xF) * 4


def source(packet: bytes) -> Address:
    return Address(int.from_bytes(packet[12:16]))


def destination(packet: bytes) -> Address:
    return Address(int.from_bytes(packet[16:20]))


def may_fragment(packet: bytes) -> bool:
    return not packet[6] & 0x40


def fragment_offset(packet: bytes) -> int:
    return (int.from_bytes(packet[6:8]) & 0x1FFF) * 8


def with_ttl(packet: bytes, ttl: int) -> bytes:
    """The checksum is adjusted and not made anew, so a damaged header stays damaged."""
    total = ((packet[10] << 8 | packet[11]) + (packet[8] - ttl << 8)) % 0xFFFF
    return packet[:8] + bytes((ttl, packet[9], total >> 8, total & 0xFF)) + packet[12:]


def fragments(packet: bytes, mtu: int) -> list[bytes]:
    """RFC 791, 3.2. Empty if it cannot be done."""
    size, offset = header_size(packet), fragment_offset(packet)
    step = (mtu - size) // 8 * 8
    if step <= 0 or offset + len(packet) > 0xFFFF or checksum(packet[:size]) != 0xFFFF:
        return []
    header, payload, pieces = bytearray(packet[:size]), packet[size:], []
    for start in range(0, len(payload), step):
        piece = payload[start : start + step]
        more = start + step < len(payload) or bool(packet[6] & 0x20)
        struct.pack_into("!H", header, 2, size + len(piece))
        struct.pack_into("!H", header, 6, more << 13 | (offset + start) // 8)
        header[10:12] = bytes(2)
        header[10:12] = checksum(bytes(header)).to_bytes(2)
        pieces.append(bytes(header) + piece)
        _blank_uncopied_options(header)
    return pieces


def _blank_uncopied_options(header: bytearray) -> None:
    at = _HEADER.size
    while at + 1 < len(header) and header[at]:
        length = 1 if header[at] == _NO_OPERATION else min(max(header[at + 1], 2), len(header) - at)
        if not header[at] & 0x80:
            header[at : at + length] = bytes([_NO_OPERATION]) * length
        at += length
