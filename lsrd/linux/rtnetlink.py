"""Reading rtnetlink's link, address and route messages.

General netlink libraries read routes some thirty times more slowly than this does, and a full table
is read at every start and resync.
"""

import socket
import struct
from collections.abc import Mapping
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
from lsrd.linux.next_hops import RTNH_F_DEAD, NextHops
from lsrd.mpls.interfaces import Interface, InterfaceAddress
from lsrd.mpls.routes import NextHop, Path, Placement, Route, Routes, in_order
from lsrd.wire.address import (
    Address,
    Prefix,
    is_labellable,
    is_unicast,
    make_prefix,
    prefix_family,
    unpack_address,
)

RTM_NEWLINK, RTM_DELLINK, RTM_GETLINK = 16, 17, 18
RTM_NEWADDR, RTM_DELADDR, RTM_GETADDR = 20, 21, 22
RTM_NEWROUTE, RTM_DELROUTE, RTM_GETROUTE = 24, 25, 26
RTM_NEWNEXTHOP, RTM_DELNEXTHOP, RTM_GETNEXTHOP = 104, 105, 106
AF_MPLS = 28

IFLA_ADDRESS, IFLA_IFNAME, IFLA_MTU, IFLA_LINKINFO = 1, 3, 4, 18
IFLA_INFO_KIND, IFLA_INFO_DATA, _IFLA_TUN_PI = 1, 2, 4
IFLA_MASTER, IFLA_INFO_SLAVE_KIND = 10, 4
_ARPHRD_ETHER = 1
IFA_ADDRESS, IFA_LOCAL = 1, 2
RTA_DST, RTA_OIF, RTA_GATEWAY, RTA_PRIORITY, RTA_PREFSRC = 1, 4, 5, 6, 7
RTA_METRICS, RTA_MULTIPATH, RTA_VIA = 8, 9, 18
RTA_FLOW, RTA_PREF, RTA_ENCAP_TYPE, RTA_ENCAP, RTA_NH_ID = 11, 20, 21, 22, 30
IFF_UP, _IFF_POINTOPOINT, _IFF_LOWER_UP = 0x1, 0x10, 0x10000
RT_TABLE_MAIN = 254
RTN_UNICAST = 1
_RTM_F_CLONED = 0x200
_RTPROT_KERNEL = 2
_RTNH_F_GIVEN = 0x6  # pervasive and onlink; the other flags are states, which change
_PREFERENCES = {b"\x01": 1, b"\x03": -1}  # RFC 4191, 2.1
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


def read_link(body: bytes, others: Mapping[int, Interface] | None = None) -> Interface | None:
    """The interface, without its addresses. None for news of a bridge port's settings.

    Its VRF goes by its index, unless that is among `others`.
    """
    family, hardware, index, flags, _ = LINK.unpack_from(body)
    if family != socket.AF_UNSPEC:
        return None
    attributes = read_attributes(body, LINK.size)
    name = attributes[IFLA_IFNAME].rstrip(b"\0").decode(errors="replace")
    up = bool(flags & IFF_UP and flags & _IFF_LOWER_UP)
    mac = attributes.get(IFLA_ADDRESS) if hardware == _ARPHRD_ETHER else None
    info = read_attributes(attributes.get(IFLA_LINKINFO, b""), 0)
    typed = mac is None and _is_typed(info, flags)
    vrf = name if info.get(IFLA_INFO_KIND) == b"vrf\0" else None
    if info.get(IFLA_INFO_SLAVE_KIND) == b"vrf\0":
        master = read_u32(attributes.get(IFLA_MASTER))
        vrf = others[master].name if others and master in others else str(master)
    mtu, paired = read_u32(attributes.get(IFLA_MTU)), bool(flags & _IFF_POINTOPOINT)
    return Interface(index, name, up, mtu, mac=mac, typed=typed, vrf=vrf, point_to_point=paired)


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
    other = unpack_address(far_end)
    peer = other if other != address and is_unicast(other) else None
    return index, InterfaceAddress(address, make_prefix(other, length), peer)


def read_label(body: bytes) -> int | None:
    """The incoming label, if it is one of the kernel's MPLS routes."""
    entry = read_attributes(body, ROUTE.size).get(RTA_DST) if body[0] == AF_MPLS else None
    return int.from_bytes(entry[:4]) >> 12 if entry else None


def read_route(body: bytes, known: NextHops | None = None) -> tuple[Prefix, Route] | None:
    """None unless it is a plain destination route of the main table."""
    family, length, source_length, tos, table, protocol, scope, kind, flags = ROUTE.unpack_from(
        body
    )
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
    is_ipv4, object_id = family == socket.AF_INET, read_u32(attributes.get(RTA_NH_ID))
    # With nexthop_compat_mode the message repeats its object, but cuts large weights short.
    paths = known.paths_of(object_id) if known and object_id else None
    if paths is None:
        paths = _read_paths(attributes, flags, is_ipv4)
    source, tuning = attributes.get(RTA_PREFSRC, b""), attributes.get(RTA_METRICS, b"")
    ways = object_id or [(path.identity, path.weight) for path in paths]
    if is_ipv4:
        identity = repr((protocol, scope, kind, flags & _RTNH_F_GIVEN, source, tuning, ways))
    else:
        identity = repr(ways) if object_id or kind != RTN_UNICAST else ""
    if known and known.far_ends and protocol != _RTPROT_KERNEL:  # Those are a link's own subnets.
        paths = [known.to_far_end(path, prefix_family(prefix)) for path in paths]
    return prefix, _shared_route(
        read_u32(attributes.get(RTA_PRIORITY)),
        tuple(paths) if kind == RTN_UNICAST else (),
        unpack_address(source) if source else None,
        tuning,
        _PREFERENCES.get(attributes.get(RTA_PREF, b""), 0),
        identity,
        object_id,
    )


class RouteDump:
    """Reads a dump. Most of its messages differ from an earlier one only in their destination."""

    def __init__(self, next_hops: NextHops | None = None) -> None:
        self._next_hops = next_hops
        self._known: dict[bytes, Routes] = {}
        self._shared: dict[Routes, Routes] = {}
        self.routes: dict[Prefix, Routes] = {}
        """Each prefix's, in order of preference."""

    @property
    def has_dead_hops(self) -> bool:
        return any(route.dead for routes in self._shared for route in routes)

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
        if message.kind != RTM_NEWROUTE:
            return None
        if not (found := read_route(message.body, self._next_hops)):
            return None
        prefix, route = found
        routes = alone = self._shared.setdefault((route,), (route,))
        if earlier := self.routes.get(prefix):
            longer = in_order((*earlier, route))
            routes = self._shared.setdefault(longer, longer)
        self.routes[prefix] = routes
        return alone if message.body[0] == socket.AF_INET else None


def placement(flags: int) -> Placement:
    if flags & NLM_F_REPLACE:
        return Placement.REPLACE
    return Placement.LAST if flags & NLM_F_APPEND else Placement.FIRST


def _read_paths(attributes: dict[int, bytes], flags: int, is_ipv4: bool) -> list[Path]:
    if not (listed := attributes.get(RTA_MULTIPATH)):
        index = read_u32(attributes.get(RTA_OIF))
        return [_read_path(index, 1, flags, attributes, is_ipv4)] if index else []
    paths = []
    while listed:
        size, flags, extra_weight, index = _NEXT_HOP.unpack_from(listed)
        own = read_attributes(listed[:size], _NEXT_HOP.size)
        paths.append(_read_path(index, extra_weight + 1, flags, own, is_ipv4))
        listed = listed[max(size + 3 & ~3, _NEXT_HOP.size) :]
    return paths


def _read_path(
    index: int, weight: int, flags: int, attributes: dict[int, bytes], is_ipv4: bool
) -> Path:
    get = attributes.get
    gateway = get(RTA_GATEWAY) or get(RTA_VIA, b"")[2:]
    wrapping = get(RTA_ENCAP_TYPE, b"") + get(RTA_ENCAP, b"")
    given = flags & _RTNH_F_GIVEN if is_ipv4 else 0
    dead = bool(flags & RTNH_F_DEAD)
    return _shared_path(index, gateway, weight, dead, wrapping, given, get(RTA_FLOW))


# A large table has few distinct paths and routes; sharing them keeps it small.
@lru_cache(maxsize=4096)
def _shared_path(
    index: int, gateway: bytes, weight: int, dead: bool, wrapping: bytes, *traits: object
) -> Path:
    hop = NextHop(index, unpack_address(gateway) if gateway else None)
    identity = repr((*hop, wrapping, *traits)).encode()
    return Path(hop, weight, dead, bool(wrapping), identity)


@lru_cache(maxsize=4096)
def _shared_route(
    metric: int,
    paths: tuple[Path, ...],
    source: Address | None,
    tuning: bytes,
    preference: int,
    identity: str,
    object_id: int,
) -> Route:
    route = Route(metric, (), source, tuning, preference=preference, object_id=object_id)
    return route._replace(identity=identity.encode()).with_paths(paths)
