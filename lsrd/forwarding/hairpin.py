"""The veth pair between the kernel's IP forwarding and an engine.

Steering routes lead into the *near* end, which has its offloads off, so packets reach the engine at
the *far* end whole, with their checksums done. (Labels pushed on a real link's offloaded packets
ruin TCP.) The engine gives packets back to the kernel as if they had arrived on either end: on the
far one to be steered like any other, on the near one to go by the main table.
"""

import ctypes
import fcntl
import socket
import struct
from contextlib import suppress
from typing import NamedTuple

from lsrd.linux import rtnetlink as nl
from lsrd.linux.netlink import NEW, Requests, attribute
from lsrd.linux.sockets import ip_setting
from lsrd.mpls.interfaces import Interface


class End(NamedTuple):
    name: str
    mac: bytes
    """This, and not the name, marks an interface as ours."""
    address: bytes
    """Loose reverse-path filtering drops everything on an interface without one."""


NEAR = End("lsrd0", b"\x02lsrd\x00", bytes([127, 76, 83, 0]))
FAR = End("lsrd1", b"\x02lsrd\x01", bytes([127, 76, 83, 1]))

_IFLA_LINKINFO, _IFLA_AF_SPEC = 18, 26
_IFLA_INFO_KIND, _IFLA_INFO_DATA, _VETH_INFO_PEER = 1, 2, 1
_IFLA_INET_CONF, _FORWARDING, _RP_FILTER, _ACCEPT_LOCAL = 1, 1, 8, 23
_IFLA_INET6_ADDR_GEN_MODE, _NO_ADDRESS = 8, b"\x01"
_IFF_NOARP = 0x80
_SCOPE_HOST = 254
_SIOCETHTOOL, _ETHTOOL_STXCSUM, _ETHTOOL_SSG = 0x8946, 0x17, 0x19
_MTU = 0xFFFF  # Each steering route has its own.


def create_hairpin(requests: Requests) -> tuple[int, int]:
    """Returns the indexes of the near and far ends."""
    peer = attribute(_IFLA_INFO_DATA, attribute(_VETH_INFO_PEER, _describe(FAR)))
    kind = attribute(_IFLA_LINKINFO, attribute(_IFLA_INFO_KIND, "veth") + peer)
    requests.ask(nl.RTM_NEWLINK, _describe(NEAR) + kind, NEW)
    _turn_offloads_off(NEAR.name)
    return _bring_up(requests, NEAR), _bring_up(requests, FAR)


def find_hairpin(requests: Requests) -> tuple[int, int] | None:
    """The one that an earlier run left, if it is whole."""
    near, far = _find(requests, NEAR), _find(requests, FAR)
    return (near.index, far.index) if near and far and near.up and far.up else None


def remove_hairpin(requests: Requests) -> None:
    """The steering routes go with it."""
    if near := _find(requests, NEAR):
        with suppress(OSError):
            requests.ask(nl.RTM_DELLINK, nl.LINK.pack(0, 0, near.index, 0, 0))


def _find(requests: Requests, end: End) -> Interface | None:
    named = nl.LINK.pack(0, 0, 0, 0, 0) + attribute(nl.IFLA_IFNAME, end.name)
    try:
        link = nl.read_link(requests.ask(nl.RTM_GETLINK, named)[0])
    except OSError:
        return None
    return link if link and link.mac == end.mac else None


def _describe(end: End) -> bytes:
    return (
        nl.LINK.pack(0, 0, 0, _IFF_NOARP, _IFF_NOARP)
        + attribute(nl.IFLA_IFNAME, end.name)
        + attribute(nl.IFLA_ADDRESS, end.mac)
        + attribute(nl.IFLA_MTU, _MTU)
    )


def _bring_up(requests: Requests, end: End) -> int:
    index = socket.if_nametoindex(end.name)
    link = nl.LINK.pack(0, 0, index, 0, 0)
    # The greater of an interface's rp_filter and that of "all" counts, and 2 is loose.
    loose = 2 if ip_setting(4, "all", "rp_filter") else 0
    settings = (
        attribute(_FORWARDING, 1) + attribute(_RP_FILTER, loose) + attribute(_ACCEPT_LOCAL, 1)
    )
    ipv4 = attribute(socket.AF_INET, attribute(_IFLA_INET_CONF, settings))
    requests.ask(nl.RTM_NEWLINK, link + attribute(_IFLA_AF_SPEC, ipv4))
    with suppress(OSError):  # The kernel may have no IPv6.
        ipv6 = attribute(socket.AF_INET6, attribute(_IFLA_INET6_ADDR_GEN_MODE, _NO_ADDRESS))
        requests.ask(nl.RTM_NEWLINK, link + attribute(_IFLA_AF_SPEC, ipv6))
    address = nl.ADDRESS.pack(socket.AF_INET, 32, 0, _SCOPE_HOST, index)
    requests.ask(nl.RTM_NEWADDR, address + attribute(nl.IFA_LOCAL, end.address), NEW)
    requests.ask(nl.RTM_NEWLINK, nl.LINK.pack(0, 0, index, nl.IFF_UP, nl.IFF_UP))
    return index


def _turn_offloads_off(name: str) -> None:
    """Segmentation offload goes with the two that it depends on."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        for command in (_ETHTOOL_STXCSUM, _ETHTOOL_SSG):
            value = ctypes.create_string_buffer(struct.pack("=II", command, 0))
            request = struct.pack("16sP16x", name.encode(), ctypes.addressof(value))
            fcntl.ioctl(sock, _SIOCETHTOOL, request)
