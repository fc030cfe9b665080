"""The veth pair by which packets reach the engine when they cannot be handled where they are.

They go into the *near* end, which has its offloads off, and so come out of the *far* end in pieces
that fit a link, with their checksums done. (Labels pushed on a packet that still needs that ruin
TCP.) The eBPF programs put an envelope in place of a frame's addresses, to say what is wanted.

The `userspace` engine's routes lead into the near end. It gives packets to the kernel as if they
had arrived on either: on the far one to be routed like any other, on the near one to go by the main
table.
"""

import ctypes
import fcntl
import socket
import struct
from collections.abc import Collection
from contextlib import suppress
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from lsrd.linux import rtnetlink as nl
from lsrd.linux.netlink import NEW, Requests, attribute, read_attributes
from lsrd.linux.sockets import ip_setting
from lsrd.mpls.interfaces import Interface
from lsrd.wire.address import Address, Prefix, make_prefix
from lsrd.wire.mpls import ETHERTYPE_MPLS


class End(NamedTuple):
    name: str
    mac: bytes
    """This, and not the name, marks an interface as ours."""
    address: bytes
    """Loose reverse-path filtering drops everything on an interface without one."""


NEAR = End("lsrd0", b"\x02lsrd\x00", bytes([127, 76, 83, 0]))
FAR = End("lsrd1", b"\x02lsrd\x01", bytes([127, 76, 83, 1]))

_IFLA_IFALIAS, _IFLA_AF_SPEC, _VETH_INFO_PEER = 20, 26, 1
_IFLA_INET_CONF, _FORWARDING, _RP_FILTER, _ACCEPT_LOCAL = 1, 1, 8, 23
_IFLA_INET6_ADDR_GEN_MODE, _NO_ADDRESS = 8, b"\x01"
_IFF_NOARP = 0x80
_SCOPE_HOST = 254
_SIOCETHTOOL, _ETHTOOL_STXCSUM, _ETHTOOL_SSG = 0x8946, 0x17, 0x19
_MTU = 0xFFFF  # Each route into it has its own.
_ENVELOPE = struct.Struct("!BBI6sH")
_SPARED = 0x8000
_SIGNATURE = "lsrd's programs:"


class Errand(IntEnum):
    TO_PYTHON = 0
    """It has arrived on a link."""
    ROUTED_HERE = NEAR.mac[0]
    TO_LINK = 4
    """It is to arrive on a link, as if for the first time."""
    TO_ENGINE = 6
    """The kernel has routed it, and it wants its labels."""


class Envelope(NamedTuple):
    errand: Errand
    labelled: bool
    interface: int = 0
    source: bytes = b""
    path: int | None = None
    """Which of its FEC's paths the kernel has chosen."""
    matched: Prefix | None = None
    """What its source was within, before any translation."""


def open_envelope(frame: bytes) -> tuple[Envelope, bytes]:
    """As in bpf/hairpin.h. The packet comes with it."""
    errand, length, word, rest, ethertype = _ENVELOPE.unpack_from(frame)
    labelled, packet = ethertype == ETHERTYPE_MPLS, frame[_ENVELOPE.size :]
    if errand == Errand.TO_PYTHON:
        return Envelope(Errand.TO_PYTHON, labelled, word, rest), packet
    if errand != Errand.TO_ENGINE:
        return Envelope(Errand.ROUTED_HERE, labelled), packet
    number = int.from_bytes(rest[:2]) & ~_SPARED
    path = number - 1 if number else None
    matched = make_prefix(Address(word), min(length, 32)) if length else None
    return Envelope(Errand.TO_ENGINE, labelled, path=path, matched=matched), packet


def to_link(interface: int, source: bytes) -> bytes:
    return _ENVELOPE.pack(Errand.TO_LINK, 0, interface, source, 0)[:12]


def create(requests: Requests) -> tuple[int, int]:
    """Returns the indexes of the near and far ends."""
    peer = attribute(nl.IFLA_INFO_DATA, attribute(_VETH_INFO_PEER, _describe(FAR)))
    kind = attribute(nl.IFLA_LINKINFO, attribute(nl.IFLA_INFO_KIND, "veth") + peer)
    requests.ask(nl.RTM_NEWLINK, _describe(NEAR) + kind, NEW)
    _turn_offloads_off(NEAR.name)
    ends = _bring_up(requests, NEAR), _bring_up(requests, FAR)
    enable_ipv6()
    return ends


def enable_ipv6() -> None:
    """A host may have it off by default, and on for its links alone."""
    for end in (NEAR, FAR):
        if ip_setting(6, end.name, "disable_ipv6"):
            with suppress(OSError):  # `lsrd doctor` reports it, where it matters.
                Path("/proc/sys/net/ipv6/conf", end.name, "disable_ipv6").write_text("0")


def find(requests: Requests) -> tuple[int, int] | None:
    """The one that an earlier run left, if it is whole."""
    near, far = _find(requests, NEAR), _find(requests, FAR)
    return (near.index, far.index) if near and far and near.up and far.up else None


def remove(requests: Requests) -> None:
    """The routes into it go with it."""
    if near := _find(requests, NEAR):
        with suppress(OSError):
            requests.ask(nl.RTM_DELLINK, nl.LINK.pack(0, 0, near.index, 0, 0))


def note_programs(requests: Requests, ids: Collection[int]) -> None:
    """In the near end's alias."""
    alias = " ".join([_SIGNATURE, *map(str, sorted(ids)[-18:])])
    requests.ask(nl.RTM_NEWLINK, _named(NEAR) + attribute(_IFLA_IFALIAS, alias.encode()))


def read_programs(requests: Requests) -> set[int]:
    alias = read_attributes(_ask(requests, NEAR), nl.LINK.size).get(_IFLA_IFALIAS, b"")
    _, _, ids = alias.rstrip(b"\0").partition(_SIGNATURE.encode())
    return {int(word) for word in ids.split() if word.isdigit()}


def _find(requests: Requests, end: End) -> Interface | None:
    link = nl.read_link(body) if (body := _ask(requests, end)) else None
    return link if link and link.mac == end.mac else None


def _ask(requests: Requests, end: End) -> bytes:
    try:
        return requests.ask(nl.RTM_GETLINK, _named(end))[0]
    except OSError:
        return b""


def _named(end: End) -> bytes:
    return nl.LINK.pack(0, 0, 0, 0, 0) + attribute(nl.IFLA_IFNAME, end.name)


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
