"""Reading rtnetlink's link, address and route messages.

General netlink libraries read routes some thirty times more slowly than this does, and a full table
is read at every start and resync.
"""

import socket
import struct
from functools import lru_cache

from lsrd.linux.netlink import (
    HEADER,
    NLM_F_APPEND,
    NLM_F_REPLACE,
    Message,
    read_attributes,
    read_u32,
    split,
)
from lsrd.mpls.interfaces import Interface, InterfaceAddress
from lsrd.mpls.rib import NextHop, Placement, Route, Routes
from lsrd.wire.address import Prefix, is_labellable, is_unicast, make_prefix, unpack_address

RTM_NEWLINK, RTM_DELLINK, RTM_GETLINK = 16, 17, 18
RTM_NEWADDR, RTM_DELADDR, RTM_GETADDR = 20, 21, 22
RTM_NEWROUTE, RTM_DELROUTE, RTM_GETROUTE = 24, 25, 26
RTM_DELNEXTHOP = 105


IFLA_ADDRESS, IFLA_IFNAME, IFLA_MTU, IFLA_LINKINFO = 1, 3, 4, 18
IFLA_INFO_KIND, IFLA_INFO_DATA, _IFLA_TUN_PI = 1, 2, 4
_ARPHRD_ETHER = 1
IFA_ADDRESS, IFA_LOCAL = 1, 2
RTA_DST, RTA_OIF, RTA_GATEWAY, RTA_PRIORITY, RTA_PREFSRC = 1, 4, 5, 6, 7
RTA_METRICS, RTA_MULTIPATH, RTA_VIA = 8, 9, 18
IFF_UP, _IFF_POINTOPOINT, _IFF_LOWER_UP = 0x1, 0x10, 0x10000
RT_TABLE_MAIN = 254
RTN_UNICAST = 1
_RTM_F_CLONED = 0x200
_IFA_F_UNUSABLE = 0x48  # tentative, or a duplicate

LINK = struct.Struct("=BxHiII")
ADDRESS = struct.Struct("=BBBBI")
ROUTE = struct.Struct("=BBBBBBBBI")
_NEXT_HOP = struct.Struct("=HBBi")
_ADDRESS_SIZES = {socket.AF_INET: 4, socket.AF_INET6: 16}
# A route's message, as far as its destination: that is the attribute after the table's.
_IPV4_START = struct.Struct("=I13sB22s4s")
_IPV4_DESTINATION = struct.pack("=HH", 8, RTA_DST)


def dump_body(family: int) -> bytes:
    return bytes([family]).ljust(LINK.size, b"\0")


def read_link(body: bytes) -> Interface | None:
    """The interface, without its addresses. None for news of a bridge port's settings."""
    family, hardware, index, flags, _ = LINK.unpack_from(body)
    if family != socket.AF_UNSPEC:
        return None
    attributes = read_attributes(body, LINK.size)
    name = attributes[IFLA_IFNAME].rstrip(b"\0").decode(errors="replace")
    up = bool(flags & IFF_UP and flags & _IFF_LOWER_UP)
    mac = attributes.get(IFLA_ADDRESS) if hardware == _ARPHRD_ETHER else None
    info = read_attributes(attributes.get(IFLA_LINKINFO, b""), 0)
    typed = mac is None and _is_typed(info, flags)
    return Interface(index, name, up, read_u32(attributes.get(IFLA_MTU)), mac=mac, typed=typed)


def _is_typed(info: dict[int, bytes], flags: int) -> bool:
    """GRE needs a fixed far end for that, and a tun its packet information header."""
    kind = info.get(IFLA_INFO_KIND)
    if kind == b"tun\0":
        return read_attributes(info.get(IFLA_INFO_DATA, b""), 0).get(_IFLA_TUN_PI) == b"\x01"
    return kind in (b"gre\0", b"ip6gre\0") and bool(flags & _IFF_POINTOPOINT)


def read_address(body: bytes) -> tuple[int, InterfaceAddress] | None:
    """The interface index and address. None if no other router could use the address."""
    family, length, flags, _, index = ADDRESS.unpack_from(body)
    attributes = read_attributes(body, ADDRESS.size)
    far_end = attributes.get(IFA_ADDRESS) or attributes[IFA_LOCAL]
    own = attributes.get(IFA_LOCAL, far_end)
    if not len(own) == len(far_end) == _ADDRESS_SIZES.get(family):  # Another protocol's.
        return None
    address = unpack_address(own)
    if not is_unicast(address) or flags & _IFA_F_UNUSABLE:
        return None
    return index, InterfaceAddress(address, make_prefix(unpack_address(far_end), length))


def read_route(body: bytes) -> tuple[Prefix, Route] | None:
    """None unless it is a plain destination route of the main table."""
    family, length, source_length, tos, table, _, _, kind, flags = ROUTE.unpack_from(body)
    if family not in _ADDRESS_SIZES or table != RT_TABLE_MAIN:
        return None
    if tos or source_length or flags & _RTM_F_CLONED:
        return None
    attributes = read_attributes(body, ROUTE.size)
    prefix = make_prefix(
        unpack_address(attributes.get(RTA_DST, bytes(_ADDRESS_SIZES[family]))), length
    )
    if not is_labellable(prefix):
        return None
    hops: list[NextHop] = []
    if kind == RTN_UNICAST and (paths := attributes.get(RTA_MULTIPATH)):
        while paths:
            size, _, _, index = _NEXT_HOP.unpack_from(paths)
            hops.append(_next_hop(index, read_attributes(paths[:size], _NEXT_HOP.size)))
            paths = paths[max(size + 3 & ~3, _NEXT_HOP.size) :]
    elif kind == RTN_UNICAST:
        hops.append(_next_hop(read_u32(attributes.get(RTA_OIF)), attributes))
    source = unpack_address(attributes[RTA_PREFSRC]) if RTA_PREFSRC in attributes else None
    metric, tuning = read_u32(attributes.get(RTA_PRIORITY)), attributes.get(RTA_METRICS, b"")
    return prefix, _shared_route(metric, tuple(hops), source, tuning)


class RouteDump:
    """Reads a dump. Most of its messages differ from an earlier one only in their destination."""

    def __init__(self) -> None:
        self._known: dict[bytes, Routes] = {}
        self._shared: dict[Routes, Routes] = {}
        self.routes: dict[Prefix, Routes] = {}
        """Each prefix's, in order of preference."""

    def read(self, data: bytes) -> list[Message]:
        """Returns the messages that it had to read in full, among them any with unusual flags."""
        known, routes, others, from_bytes = self._known, self.routes, [], int.from_bytes
        unpack, offset, end = _IPV4_START.unpack_from, 0, len(data) - _IPV4_START.size
        while offset <= end:
            size, head, length, middle, address = unpack(data, offset)
            key = head + middle + data[offset + _IPV4_START.size : offset + size]
            if (alike := known.get(key)) and (
                prefix := from_bytes(address) << 8 | length
            ) not in routes:
                routes[prefix] = alike
            else:
                message = next(split(data[offset : offset + size]))
                others.append(message)
                if (found := self._add(message)) and middle.endswith(_IPV4_DESTINATION):
                    known[key] = found
            offset += max(size + 3 & ~3, HEADER.size)
        for message in split(data[offset:]):
            others.append(message)
            self._add(message)
        return others

    def _add(self, message: Message) -> Routes | None:
        """Returns its route alone, if it is an IPv4 one."""
        if message.kind != RTM_NEWROUTE or not (found := read_route(message.body)):
            return None
        prefix, route = found
        longer = (*self.routes.get(prefix, ()), route)
        self.routes[prefix] = self._shared.setdefault(longer, longer)
        alone = self._shared.setdefault((route,), (route,))
        return alone if message.body[0] == socket.AF_INET else None


def placement(flags: int) -> Placement:
    if flags & NLM_F_REPLACE:
        return Placement.REPLACE
    return Placement.LAST if flags & NLM_F_APPEND else Placement.FIRST


def _next_hop(index: int, attributes: dict[int, bytes]) -> NextHop:
    gateway = attributes.get(RTA_GATEWAY) or attributes.get(RTA_VIA, b"")[2:]
    return NextHop(index, unpack_address(gateway) if gateway else None)


# A large table has few distinct routes; sharing them keeps it small.
_shared_route = lru_cache(maxsize=4096)(Route)
