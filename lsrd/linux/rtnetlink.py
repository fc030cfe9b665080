"""Reading rtnetlink's link, address and route messages.

General netlink libraries read routes some thirty times more slowly than this does, and a full table
is read at every start and resync.
"""

import socket
import struct
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from lsrd.mpls.interfaces import Interface, InterfaceAddress
from lsrd.mpls.rib import NextHop, Placement, Route
from lsrd.wire.address import Prefix, is_unicast, make_prefix, unpack_address

NLMSG_ERROR, NLMSG_DONE = 2, 3
RTM_NEWLINK, RTM_DELLINK, RTM_GETLINK = 16, 17, 18
RTM_NEWADDR, RTM_DELADDR, RTM_GETADDR = 20, 21, 22
RTM_NEWROUTE, RTM_DELROUTE, RTM_GETROUTE = 24, 25, 26
RTM_DELNEXTHOP = 105

NLM_F_DUMP_INTR = 0x10
_NLM_F_REQUEST, _NLM_F_DUMP, _NLM_F_REPLACE, _NLM_F_APPEND = 0x1, 0x300, 0x100, 0x800

_IFLA_IFNAME, _IFLA_MTU = 3, 4
_IFA_ADDRESS, _IFA_LOCAL = 1, 2
_RTA_DST, _RTA_OIF, _RTA_GATEWAY, _RTA_PRIORITY, _RTA_MULTIPATH, _RTA_VIA = 1, 4, 5, 6, 9, 18
_IFF_UP, _IFF_LOWER_UP = 0x1, 0x10000
_RT_TABLE_MAIN = 254
_RTN_UNICAST = 1
_RTM_F_CLONED = 0x200

_HEADER = struct.Struct("=IHHII")
_ATTRIBUTE = struct.Struct("=HH")
_LINK = struct.Struct("=BxHiII")
_ADDRESS = struct.Struct("=BBBBI")
_ROUTE = struct.Struct("=BBBBBBBBI")
_NEXT_HOP = struct.Struct("=HBBi")
_U32 = struct.Struct("=I")


class NetlinkMessage(NamedTuple):
    kind: int
    flags: int
    body: bytes


def dump_request(kind: int) -> bytes:
    family = socket.AF_UNSPEC if kind == RTM_GETLINK else socket.AF_INET
    body = bytes([family]).ljust(_LINK.size, b"\0")
    return _HEADER.pack(_HEADER.size + len(body), kind, _NLM_F_REQUEST | _NLM_F_DUMP, 1, 0) + body


def split(data: bytes) -> Iterator[NetlinkMessage]:
    offset = 0
    while offset + _HEADER.size <= len(data):
        length, kind, flags, _, _ = _HEADER.unpack_from(data, offset)
        yield NetlinkMessage(kind, flags, data[offset + _HEADER.size : offset + length])
        offset += max(length + 3 & ~3, _HEADER.size)


def _attributes(body: bytes, offset: int) -> dict[int, bytes]:
    found = {}
    while offset + _ATTRIBUTE.size <= len(body):
        length, kind = _ATTRIBUTE.unpack_from(body, offset)
        found[kind & 0x3FFF] = body[offset + _ATTRIBUTE.size : offset + length]
        offset += max(length + 3 & ~3, _ATTRIBUTE.size)
    return found


def _u32(value: bytes | None) -> int:
    return int(_U32.unpack(value)[0]) if value else 0


def read_link(body: bytes) -> Interface | None:
    """The interface, without its addresses. None for news of a bridge port's settings."""
    family, _, index, flags, _ = _LINK.unpack_from(body)
    if family != socket.AF_UNSPEC:
        return None
    attributes = _attributes(body, _LINK.size)
    name = attributes[_IFLA_IFNAME].rstrip(b"\0").decode(errors="replace")
    up = bool(flags & _IFF_UP and flags & _IFF_LOWER_UP)
    return Interface(index, name, up, _u32(attributes.get(_IFLA_MTU)))


def read_address(body: bytes) -> tuple[int, InterfaceAddress] | None:
    """The interface index and address. None if no other router could use the address."""
    _, length, _, _, index = _ADDRESS.unpack_from(body)
    attributes = _attributes(body, _ADDRESS.size)
    far_end = attributes.get(_IFA_ADDRESS) or attributes[_IFA_LOCAL]
    address = unpack_address(attributes.get(_IFA_LOCAL, far_end))
    if not is_unicast(address):
        return None
    return index, InterfaceAddress(address, make_prefix(unpack_address(far_end), length))


def read_route(body: bytes) -> tuple[Prefix, Route] | None:
    """None unless it is a plain destination route of the main table."""
    _, length, _, tos, table, _, _, kind, flags = _ROUTE.unpack_from(body)
    if table != _RT_TABLE_MAIN or tos or flags & _RTM_F_CLONED:
        return None
    attributes = _attributes(body, _ROUTE.size)
    prefix = make_prefix(unpack_address(attributes.get(_RTA_DST, bytes(4))), length)
    hops: list[NextHop] = []
    if kind == _RTN_UNICAST and (paths := attributes.get(_RTA_MULTIPATH)):
        while paths:
            size, _, _, index = _NEXT_HOP.unpack_from(paths)
            hops.append(_next_hop(index, _attributes(paths[:size], _NEXT_HOP.size)))
            paths = paths[max(size + 3 & ~3, _NEXT_HOP.size) :]
    elif kind == _RTN_UNICAST:
        hops.append(_next_hop(_u32(attributes.get(_RTA_OIF)), attributes))
    return prefix, _shared_route(_u32(attributes.get(_RTA_PRIORITY)), tuple(hops))


def placement(flags: int) -> Placement:
    if flags & _NLM_F_REPLACE:
        return Placement.REPLACE
    return Placement.LAST if flags & _NLM_F_APPEND else Placement.FIRST


def _next_hop(index: int, attributes: dict[int, bytes]) -> NextHop:
    gateway = attributes.get(_RTA_GATEWAY) or attributes.get(_RTA_VIA, b"")[2:]
    return NextHop(index, unpack_address(gateway) if gateway else None)


# A large table has few distinct routes; sharing them keeps it small.
_shared_route = lru_cache(maxsize=4096)(Route)
