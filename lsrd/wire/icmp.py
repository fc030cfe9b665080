"""The ICMP errors that an LSR sends about packets that the kernel never sees (RFC 3032, 2.3)."""

import struct

from lsrd.wire import ip, ipv4
from lsrd.wire.address import Address, is_unicast, pack_address
from lsrd.wire.ipv4 import DSCP_CS6, Datagram, checksum

TTL = 255

_PROTOCOL = 1
_UNREACHABLE, _TIME_EXCEEDED = 3, 11
_FRAGMENTATION_NEEDED = 4
_IPV6_TOO_BIG, _IPV6_TIME_EXCEEDED = 2, 3
_ERRORS = (3, 4, 5, 11, 12)
_QUOTE = 128  # Extensions follow exactly this much of the original (RFC 4884, 5).
_DEEPEST_QUOTED_STACK = 64


def may_answer(packet: bytes) -> bool:
    """RFC 1812, 4.3.2.7, and RFC 4443, 2.4."""
    protocol, payload = ip.transport(packet)
    if ip.is_ipv6(packet):
        barred = protocol == ip.ICMPV6 and payload[:1] < b"\x80"
    else:
        is_error = protocol == _PROTOCOL and (not payload or payload[0] in _ERRORS)
        barred = is_error or bool(ipv4.fragment_offset(packet))
    return is_unicast(ip.source(packet)) and is_unicast(ip.destination(packet)) and not barred


def time_exceeded(source: Address, packet: bytes, stack: bytes) -> bytes:
    if ip.is_ipv6(packet):
        head = struct.pack("!BBHB3x", _IPV6_TIME_EXCEEDED, 0, 0, _QUOTE // 8)
        return _ipv6_error(source, packet, head + _quote(packet, stack))
    return _error(source, _TIME_EXCEEDED, 0, 0, packet, stack)


def too_big(source: Address, packet: bytes, stack: bytes, mtu: int) -> bytes:
    if ip.is_ipv6(packet):  # This one has no room for extensions (RFC 4884, 4).
        head = struct.pack("!BBHI", _IPV6_TOO_BIG, 0, 0, mtu)
        return _ipv6_error(source, packet, head + _quote(packet, b""))
    return _error(source, _UNREACHABLE, _FRAGMENTATION_NEEDED, mtu, packet, stack)


def _error(source: Address, kind: int, code: int, mtu: int, packet: bytes, stack: bytes) -> bytes:
    head = struct.pack("!BBHBBH", kind, code, 0, 0, _QUOTE // 4, mtu)
    message = _summed(head + _quote(packet, stack))
    return Datagram(source, ip.source(packet), _PROTOCOL, TTL, DSCP_CS6, False, message).encode()


def _ipv6_error(source: Address, packet: bytes, message: bytes) -> bytes:
    ends = pack_address(source) + pack_address(ip.source(packet))
    total = checksum(ends + struct.pack("!II", len(message), ip.ICMPV6) + message)
    header = struct.pack("!IHBB", 6 << 28 | DSCP_CS6 << 22, len(message), ip.ICMPV6, TTL)
    return header + ends + message[:2] + total.to_bytes(2) + message[4:]


def _quote(packet: bytes, stack: bytes) -> bytes:
    body = packet[:_QUOTE].ljust(_QUOTE, b"\0")
    if stack := stack[:_DEEPEST_QUOTED_STACK]:  # As RFC 4950 has it, for `traceroute -e`.
        body += _summed(struct.pack("!HHHBB", 0x2000, 0, 4 + len(stack), 1, 1) + stack)
    return body


def _summed(data: bytes) -> bytes:
    return data[:2] + checksum(data).to_bytes(2) + data[4:]
