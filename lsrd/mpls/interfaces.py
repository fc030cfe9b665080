"""Interfaces as the kernel has them, and as a protocol uses them."""

from collections.abc import Sequence
from typing import NamedTuple

from msgspec import Struct

from lsrd.wire.address import (
    IPV4_FAMILY,
    IPV6_FAMILY,
    Address,
    Prefix,
    covers,
    host_prefix,
    is_link_local,
    prefix_address,
    prefix_length,
    width,
)
from lsrd.wire.ipv4 import DSCP_AF11, DSCP_CS6

LOOPBACK_INDEX = 1


class InterfaceAddress(NamedTuple):
    address: Address
    subnet: Prefix
    """What it makes reachable: on a point-to-point link, the far end."""
    peer: Address | None = None
    """The far end, if it was given with `peer`."""

    @property
    def stands_alone(self) -> bool:
        """Whether it makes no other address reachable."""
        return self.subnet == host_prefix(self.address)

    @property
    def partner(self) -> Address | None:
        """The only other address that its subnet has room for."""
        if self.peer is not None:
            return self.peer
        host_bits = width(self.address) - prefix_length(self.subnet)
        if host_bits == 1:
            return Address(self.address ^ 1)
        if host_bits == 2 and self.address - prefix_address(self.subnet) in (1, 2):
            return Address(self.address ^ 3)
        return None


def address_toward(owned: Sequence[InterfaceAddress], neighbour: Address) -> Address | None:
    """The first of those in the narrowest subnet that holds it. None if no subnet does."""
    near = [own for own in owned if covers(own.subnet, neighbour)]
    return max(near, key=lambda own: prefix_length(own.subnet)).address if near else None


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
    vrf: str | None = None
    """The VRF that it is, or is in."""
    point_to_point: bool = False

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

    def far_end(self, family: int) -> Address | None:
        """Where a route of that family goes that names this link alone, if the addresses tell.

        With several candidates, they may be different routers, as at a WireGuard hub.
        """
        if not self.point_to_point:
            return None
        owned = self.addresses if family == IPV4_FAMILY else self.ipv6_addresses
        partners = {own.partner for own in owned} - {None}
        if not partners and family == IPV6_FAMILY:
            return self.far_end(IPV4_FAMILY)
        return partners.pop() if len(partners) == 1 else None


class Link(Struct, frozen=True):
    """An interface on which a protocol is configured and can run now."""

    index: int
    name: str
    address: Address
    """Its first IPv4 address, or 0. A neighbour may need another: see `address_toward`."""
    mtu: int
    satellite: bool
    link_local: Address | None = None
    addresses: tuple[InterfaceAddress, ...] = ()
    """All of IPv4."""
    udp: bool = False
    """Labelled packets cross it in UDP, over IPv4."""

    def address_toward(self, neighbour: Address) -> Address:
        return address_toward(self.addresses, neighbour) or self.address

    def reaches(self, neighbour: Address) -> bool:
        """Whether one of its IPv4 subnets holds it."""
        return any(covers(own.subnet, neighbour) for own in self.addresses)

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
