"""Packets in transit, of either IP version. All but `trimmed` take one that it has passed."""

from lsrd.wire import ipv4
from lsrd.wire.address import Address, unpack_address
from lsrd.wire.mpls import ETHERTYPE_IPV4, ETHERTYPE_IPV6

TCP, UDP, ICMPV6 = 6, 17, 58
IPV6_HEADER = 40
SMALLEST_IPV6_MTU = 1280

_UNKNOWN = 59  # No Next Header


def is_ipv6(packet: bytes) -> bool:
    return packet[0] >> 4 == 6


def trimmed(packet: bytes) -> bytes | None:
    """The packet without a link's padding. None if it is not IP, or is cut short."""
    if len(packet) < IPV6_HEADER or not is_ipv6(packet):
        return ipv4.trimmed(packet)
    length = IPV6_HEADER + (packet[4] << 8 | packet[5])
    return packet[:length] if length <= len(packet) else None


def ethertype(packet: bytes) -> int:
    return ETHERTYPE_IPV6 if is_ipv6(packet) else ETHERTYPE_IPV4


def source(packet: bytes) -> Address:
    return unpack_address(packet[8:24] if is_ipv6(packet) else packet[12:16])


def destination(packet: bytes) -> Address:
    return unpack_address(packet[24:40] if is_ipv6(packet) else packet[16:20])


def dscp(packet: bytes) -> int:
    return (packet[0] & 0xF) << 2 | packet[1] >> 6 if is_ipv6(packet) else packet[1] >> 2


def ttl(packet: bytes) -> int:
    return packet[7] if is_ipv6(packet) else packet[8]


def with_ttl(packet: bytes, value: int) -> bytes:
    if is_ipv6(packet):
        return packet[:7] + bytes((value,)) + packet[8:]
    return ipv4.with_ttl(packet, value)


def may_fragment(packet: bytes) -> bool:
    return not is_ipv6(packet) and ipv4.may_fragment(packet)


def transport(packet: bytes) -> tuple[int, bytes]:
    """The protocol after the first header, and its octets."""
    if is_ipv6(packet):
        return packet[6], packet[IPV6_HEADER:]
    if ipv4.fragment_offset(packet):
        return (_UNKNOWN if packet[9] in (TCP, UDP) else packet[9]), b""
    return packet[9], packet[ipv4.header_size(packet) :]


def flow_hash(packet: bytes, seed: int) -> int:
    """Over the addresses, and the ports if they are in plain sight. eBPF does the same.

    This takes any octets, and gives 0 for what is too short or not IP.
    """
    if len(packet) >= IPV6_HEADER + 4 and is_ipv6(packet):
        key = packet[8 : 44 if packet[6] in (TCP, UDP) else 40]
    elif len(packet) >= 24 and packet[0] >> 4 == 4:
        whole = packet[0] == 0x45 and not (packet[6] & 0x3F or packet[7])
        key = packet[12 : 24 if whole and packet[9] in (TCP, UDP) else 20]
    else:
        return 0
    for at in range(0, len(key), 4):
        seed = (seed ^ int.from_bytes(key[at : at + 4])) * 0x9E37_79B1 & 0xFFFF_FFFF
        seed ^= seed >> 16
    return seed
