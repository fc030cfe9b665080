"""The ICMP errors that an LSR sends about packets that the kernel never sees (RFC 3032, 2.3)."""

import struct

from lsrd.wire import ipv4
from lsrd.wire.address import Address, is_unicast
from lsrd.wire.ipv4 import DSCP_CS6, Datagram, checksum

TTL = 255

_PROTOCOL = 1
_UNREACHABLE, _TIME_EXCEEDED = 3, 11
_FRAGMENTATION_NEEDED = 4
_ERRORS = (3, 4, 5, 11, 12)
_QUOTE = 128  # Extensions follow exactly this much of the original (RFC 4884, 5).
_DEEPEST_QUOTED_STACK = 64


def may_answer(packet: bytes) -> bool:
    """RFC 1812, 4.3.2.7."""
    start = ipv4.header_size(packet)
    is_error = packet[9] == _PROTOCOL and (len(packet) <= start or packet[start] in _ERRORS)
    ends = ipv4.source(packet), ipv4.destination(packet)
    return all(map(is_unicast, ends)) and not is_error and not ipv4.fragment_offset(packet)


def time_exceeded(source: Address, packet: bytes, stack: bytes) -> bytes:
    return _error(source, _TIME_EXCEEDED, 0, 0, packet, stack)


def too_big(source: Address, packet: bytes, stack: bytes, mtu: int) -> bytes:
    return _error(source, _UNREACHABLE, _FRAGMENTATION_NEEDED, mtu, packet, stack)


def _error(source: Address, kind: int, code: int, mtu: int, packet: bytes, stack: bytes) -> bytes:
    body = packet[:_QUOTE].ljust(_QUOTE, b"\0")
    if stack := stack[:_DEEPEST_QUOTED_STACK]:  # As RFC 4950 has it, for `traceroute -e`.
        body += _summed(struct.pack("!HHHBB", 0x2000, 0, 4 + len(stack), 1, 1) + stack)
    message = _summed(struct.pack("!BBHBBH", kind, code, 0, 0, _QUOTE // 4, mtu) + body)
    return Datagram(source, ipv4.source(packet), _PROTOCOL, TTL, DSCP_CS6, False, message).encode()


def _summed(data: bytes) -> bytes:
    return data[:2] + checksum(data).to_bytes(2) + data[4:]
