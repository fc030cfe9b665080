"""Interfaces as the kernel has them, and as a protocol uses them."""

from typing import NamedTuple

from msgspec import Struct

from lsrd.wire.address import IPV4_FAMILY, IPV6_FAMILY, Address, Prefix, is_link_local
from lsrd.wire.ipv4 import DSCP_AF11, DSCP_CS6


class InterfaceAddress(NamedTuple):
    address: Address
    subnet: Prefix
    """What it makes reachable: on a point-to-point link, the far end."""


class Interface(Struct, frozen=True):
    index: int
    name: str
    up: bool
    """Enabled, and with carrier."""
    mtu: int
    addresses: tuple[InterfaceAddress, ...] = ()
    mac: bytes | None = None
    """None unless it is Ethernet."""
    ipv6_addresses: tuple[InterfaceAddress, ...] = ()
    typed: bool = False
    """Though it is not Ethernet, each packet crosses it with an EtherType, as on GRE."""

    @property
    def carries_labels(self) -> bool:
        """If not, it takes IP alone, as WireGuard does."""
        return self.mac is not None or self.typed

    @property
    def link_local(self) -> Address | None:
        return next((a.address for a in self.ipv6_addresses if is_link_local(a.address)), None)

    def global_addresses(self, family: int) -> tuple[InterfaceAddress, ...]:
        if family == IPV4_FAMILY:
            return self.addresses
        return tuple(own for own in self.ipv6_addresses if not is_link_local(own.address))


class Link(Struct, frozen=True):
    """An interface on which a protocol is configured and can run now."""

    index: int
    name: str
    address: Address
    """Its IPv4 address, or 0."""
    mtu: int
    satellite: bool
    link_local: Address | None = None

    @property
    def families(self) -> set[int]:
        """Those that it has an address for."""
        given = {IPV4_FAMILY: self.address, IPV6_FAMILY: self.link_local}
        return {family for family, address in given.items() if address}


Links = dict[int, Link]
"""By interface index."""


def signalling_dscp(satellite: bool) -> int:
    """The signalling QID's class over a satellite (TS 102 856-2, 6.1.1), else network control."""
    return DSCP_AF11 if satellite else DSCP_CS6


def lost_links(old: Links, new: Links) -> list[int]:
    """The links whose state is void: those gone, and those that changed their kind."""
    return [i for i, link in old.items() if i not in new or new[i].satellite != link.satellite]
