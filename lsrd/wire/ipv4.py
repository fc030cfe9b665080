"""The IPv4 header, for protocols on raw sockets, and the Internet checksum."""

import struct

from msgspec import Struct

from lsrd.wire.address import Address

DSCP_AF11 = 10
DSCP_CS6 = 48

_HEADER = struct.Struct("!BBHHHBBHII")
_ROUTER_ALERT = b"\x94\x04\x00\x00"  # RFC 2113


class Datagram(Struct, frozen=True):
    source: Address
    destination: Address
    protocol: int
    ttl: int
    dscp: int
    router_alert: bool
    payload: bytes

    def encode(self) -> bytes:
        options = _ROUTER_ALERT if self.router_alert else b""
        size = _HEADER.size + len(options)
        start = (0x40 | size // 4, self.dscp << 2, size + len(self.payload), 0, 0, self.ttl)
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
        alert = _ROUTER_ALERT in packet[_HEADER.size : size]
        return cls(source, destination, protocol, ttl, tos >> 2, alert, packet[size:length])


def checksum(data: bytes) -> int:
    """The Internet checksum of an even number of octets, never written as zero.

    A one's complement sum of 16-bit words is the whole number modulo 0xFFFF. Over data that
    includes a right checksum the result is 0xFFFF.
    """
    return 0xFFFF - int.from_bytes(data) % 0xFFFF
