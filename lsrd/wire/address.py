"""Addresses and prefixes as plain ints that carry their family.

An IPv4 address is its 32 bits. An IPv6 address is its 128 bits with bit 128 set. A prefix is its
address, shifted left by eight, plus its length. Tables keyed by these stay small and hash fast.
"""

from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from typing import NewType

Address = NewType("Address", int)
Prefix = NewType("Prefix", int)

_IPV6 = 1 << 128
IPV6_PREFIX = _IPV6 << 8
"""The bit that an IPv6 prefix has set."""

IPV4_FAMILY = 1
IPV6_FAMILY = 2
FAMILY_OCTETS = {IPV4_FAMILY: 4, IPV6_FAMILY: 16}
"""Address lengths by IANA address family number."""


class AnyAddress(int):
    """In a configuration, an address of either family."""

    def __str__(self) -> str:
        return format_address(Address(self))


class AnyPrefix(int):
    """In a configuration, a prefix of either family."""


def prefix_family(prefix: Prefix) -> int:
    return IPV6_FAMILY if prefix >= IPV6_PREFIX else IPV4_FAMILY


def family(address: Address) -> int:
    return IPV6_FAMILY if address >= _IPV6 else IPV4_FAMILY


def is_address(number: int) -> bool:
    return 0 <= number < 1 << 32 or number >> 128 == 1


def is_prefix(number: int) -> bool:
    address, length = Address(number >> 8), number & 0xFF
    return (
        is_address(address) and length <= width(address) and make_prefix(address, length) == number
    )


def width(address: Address) -> int:
    return 128 if address >= _IPV6 else 32


def unpack_address(octets: bytes) -> Address:
    value = int.from_bytes(octets)
    if len(octets) not in (4, 16):
        raise ValueError(f"an address of {len(octets)} octets")
    return Address(value | _IPV6 if len(octets) == 16 else value)


def pack_address(address: Address) -> bytes:
    return (address ^ _IPV6).to_bytes(16) if address >= _IPV6 else address.to_bytes(4)


def to_address(value: str | IPv4Address | IPv6Address) -> Address:
    return unpack_address(ip_address(value).packed)


def to_ip(address: Address) -> IPv4Address | IPv6Address:
    return ip_address(pack_address(address))


def format_address(address: Address) -> str:
    return str(to_ip(address))


def is_unicast(address: Address) -> bool:
    """Whether another router could have this address."""
    if address < _IPV6:
        return 0 < address >> 24 < 224 and address >> 24 != 127
    ip = to_ip(address)
    return not (ip.is_multicast or ip.is_unspecified or ip.is_loopback)


def is_link_local(address: Address) -> bool:
    """IPv6 alone: fe80::/10."""
    return address >> 118 == 0x7FA


def is_mapped(address: Address) -> bool:
    """An IPv4 address in IPv6's clothes: ::ffff:0:0/96."""
    return address >> 32 == _IPV6 >> 32 | 0xFFFF


def is_global_scope(address: Address) -> bool:
    return is_unicast(address) and not is_link_local(address) and not is_mapped(address)


def is_labellable(prefix: Prefix) -> bool:
    """RFC 7552, 7.2."""
    address = prefix_address(prefix)
    return not (is_link_local(address) or is_mapped(address))


def make_prefix(address: Address, length: int) -> Prefix:
    """The prefix of that length which holds `address`."""
    host_bits = width(address) - length
    return Prefix(address >> host_bits << host_bits + 8 | length)


def host_prefix(address: Address) -> Prefix:
    return make_prefix(address, width(address))


def prefix_address(prefix: Prefix) -> Address:
    return Address(prefix >> 8)


def prefix_length(prefix: Prefix) -> int:
    return prefix & 0xFF


def covers(prefix: Prefix, address: Address) -> bool:
    same_family = family(address) == family(prefix_address(prefix))
    return same_family and make_prefix(address, prefix_length(prefix)) == prefix


def to_prefix(value: str | IPv4Network | IPv6Network) -> Prefix:
    network = ip_network(value)
    return make_prefix(to_address(network.network_address), network.prefixlen)


def parse_address(value: object) -> Address:
    """Raises ValueError with the cause."""
    try:
        return to_address(str(value).strip())
    except ValueError:
        raise ValueError(f'"{value}" is not an address, such as "198.19.0.1"') from None


def parse_prefix(value: object) -> Prefix:
    """Raises ValueError with the cause."""
    text = str(value).strip()
    try:
        network = ip_network(text, strict=False)
    except ValueError:
        raise ValueError(f'"{value}" is not a prefix, such as "203.0.113.0/24"') from None
    if network.network_address != ip_address(text.partition("/")[0]):
        raise ValueError(f'"{value}" has host bits set; did you mean "{network}"?')
    return to_prefix(network)


def format_prefix(prefix: Prefix) -> str:
    return f"{format_address(prefix_address(prefix))}/{prefix_length(prefix)}"
