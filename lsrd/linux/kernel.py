"""Keeps the RIB equal to the kernel's interfaces, addresses and main routing table.

Route notifications are applied one by one. Whenever they cannot tell the whole story, everything is
read again and only the difference applied: after the socket overruns; when a link, address or
next-hop object goes or changes, as Linux then edits routes without a word; and when one does not
say which of several twins it is about.

The labels of the kernel's own MPLS routes are followed in the same way.
"""

import asyncio
import errno
import logging
import socket
import sys
from collections import Counter, defaultdict
from collections.abc import AsyncGenerator, Callable, Iterable
from collections.abc import Set as AbstractSet
from contextlib import AbstractContextManager, aclosing
from itertools import groupby
from typing import Protocol

from msgspec.structs import replace

from lsrd.core.agenda import SLICE
from lsrd.linux import netlink
from lsrd.linux import rtnetlink as nl
from lsrd.linux.errors import explained
from lsrd.linux.next_hops import NEXT_HOP_MESSAGE, NextHops, far_ends
from lsrd.linux.sockets import attach_filter, enlarge_receive_buffer
from lsrd.mpls.interfaces import InterfaceAddress
from lsrd.mpls.rib import Rib
from lsrd.mpls.routes import Placement, Route, Routes, is_same, replaces_which
from lsrd.wire.address import IPV4_FAMILY, Prefix, prefix_family

log = logging.getLogger("lsrd.netlink")

# Links, IPv4 addresses, IPv4 routes, MPLS routes and next hops. None needs its module loaded yet.
_GROUPS = 1 << 0 | 1 << 4 | 1 << 6 | 1 << 26 | 1 << 31
_IPV6_GROUPS, _JOIN, _LEAVE = (9, 11), 1, 2  # addresses and routes
_BACKLOG_OCTETS = 4 << 20

# The engines' steering routes would otherwise overrun the socket by themselves.
_TYPE_OCTET = 4 if sys.byteorder == "little" else 5
_MAIN_TABLE_ONLY = (
    (0x30, 0, 0, _TYPE_OCTET),  # ldb
    (0x15, 1, 0, nl.RTM_NEWROUTE),  # jeq
    (0x15, 0, 2, nl.RTM_DELROUTE),
    (0x30, 0, 0, netlink.HEADER.size + 4),  # rtm_table
    (0x15, 0, 1, nl.RT_TABLE_MAIN),
    (0x06, 0, 0, 0xFFFF_FFFF),  # keep
    (0x06, 0, 0, 0),  # drop
)


class LabelListener(Protocol):
    """Hears of the incoming labels of the kernel's own MPLS routes."""

    def add(self, label: int) -> None: ...
    def discard(self, label: int) -> None: ...
    def replace(self, labels: AbstractSet[int]) -> None: ...


class KernelWatcher:
    def __init__(
        self,
        rib: Rib,
        turn: Callable[[], AbstractContextManager[None]],
        labels: LabelListener | None = None,
    ) -> None:
        """The RIB and `labels` are touched only inside `turn()`."""
        self._rib = rib
        self._labels = labels
        self._next_hops = NextHops()
        self._turn = turn
        self._stale: str | None = None
        self._families: tuple[int, ...] = (socket.AF_INET,)
        self._loaded = self._addresses_changed = self._has_dead_hops = False
        self._news = asyncio.Event()
        self.resyncs: Counter[str] = Counter()
        """By cause."""
        with explained("listen to netlink"):
            self._socket = netlink.open_socket()
            attach_filter(self._socket, _MAIN_TABLE_ONLY)
            self._socket.bind((0, _GROUPS))
            enlarge_receive_buffer(self._socket, _BACKLOG_OCTETS)

    def set_ipv6(self, wanted: bool) -> None:
        """Its routes and addresses cost nothing unless LDP runs in it."""
        families = (socket.AF_INET, socket.AF_INET6) if wanted else (socket.AF_INET,)
        if families != self._families:
            self._families = families
            for group in _IPV6_GROUPS:
                self._socket.setsockopt(netlink.SOL_NETLINK, _JOIN if wanted else _LEAVE, group)
            self._stale = "families"
            self._news.set()

    async def follow(self) -> None:
        """Run until cancelled, after a first `resync`."""
        with self._socket:
            while True:
                try:
                    if self._stale is not None:
                        self.resyncs[self._stale] += 1
                        await self.resync()
                    elif self._addresses_changed:
                        await self._read_new_addresses()
                    else:
                        await self._wait()
                        with self._turn():
                            self._read_notifications()
                except OSError as error:
                    log.error("cannot read the kernel's tables, and will try again: %s", error)
                    self._stale = "error"
                    await asyncio.sleep(1)

    async def resync(self) -> None:
        # What is queued is older than the dump. What comes during it waits, and is replayed after.
        self._stale = None
        for _ in range(_BACKLOG_OCTETS // 64):
            try:
                self._socket.recv(1)
            except BlockingIOError:
                break
            except OSError:
                continue
        await self._read_interfaces()
        await self._read_labels()
        await self._read_next_hops()
        dump = nl.RouteDump(self._next_hops)
        for family in self._families:
            async for _ in self._dump(nl.RTM_GETROUTE, family, dump.read):
                pass
        self._has_dead_hops = dump.has_dead_hops
        if not self._loaded:
            self._loaded = True
            self._load(dump.routes)
            return
        old = self._rib.routes
        routes = {prefix: new for prefix, new in dump.routes.items() if old.get(prefix) != new}
        routes |= dict.fromkeys(old.keys() - dump.routes.keys(), ())
        while routes:
            with self._turn():
                for _ in range(min(SLICE, len(routes))):
                    self._rib.set_routes(*routes.popitem())
            await asyncio.sleep(0)

    def _load(self, routes: dict[Prefix, Routes]) -> None:
        groups: defaultdict[int, list[Prefix]] = defaultdict(list)
        for shared, run in groupby(routes, routes.get):
            groups[id(shared)] += run
        for prefixes in groups.values():
            self._rib.load(routes[prefixes[0]], prefixes)

    async def _read_labels(self) -> None:
        labels = set()
        async with aclosing(self._dump(nl.RTM_GETROUTE, nl.AF_MPLS)) as bodies:
            async for body in bodies:
                if (label := nl.read_label(body)) is None:
                    break  # A kernel without MPLS answers with every other family's routes.
                labels.add(label)
        if self._labels:
            with self._turn():
                self._labels.replace(labels)

    async def _read_next_hops(self) -> None:
        self._next_hops = NextHops(self._rib.interfaces.values())
        try:
            async for body in self._dump(nl.RTM_GETNEXTHOP, socket.AF_UNSPEC):
                self._next_hops.learn(body)
        except OSError as error:
            if error.errno != errno.EOPNOTSUPP:  # Before Linux 5.3 there are none.
                raise

    async def _read_new_addresses(self) -> None:
        """One may bring dead next hops back to life, or tell who is at the end of a link."""
        before = self._rib.interfaces
        await self._read_interfaces()
        now = self._rib.interfaces
        if now != before and (
            self._has_dead_hops or far_ends(now.values()) != self._next_hops.far_ends
        ):
            self._stale = "interface"

    async def _read_interfaces(self) -> None:
        self._addresses_changed = False
        bodies = [body async for body in self._dump(nl.RTM_GETLINK, socket.AF_UNSPEC)]
        links = list(map(nl.read_link, bodies))
        if vrfs := {link.index: link for link in links if link and link.vrf}:
            links = [nl.read_link(body, vrfs) for body in bodies]
        owned: defaultdict[tuple[int, int], list[InterfaceAddress]] = defaultdict(list)
        for family in self._families:
            async for body in self._dump(nl.RTM_GETADDR, family):
                if body[0] == family and (found := nl.read_address(body)):
                    owned[found[0], family].append(found[1])
        interfaces = {
            link.index: replace(
                link,
                addresses=tuple(owned[link.index, socket.AF_INET]),
                ipv6_addresses=tuple(owned[link.index, socket.AF_INET6]),
            )
            for link in links
            if link
        }
        with self._turn():
            self._rib.set_interfaces(interfaces)

    async def _dump(
        self,
        kind: int,
        family: int,
        read: Callable[[bytes], Iterable[netlink.Message]] = netlink.split,
    ) -> AsyncGenerator[bytes, None]:
        request = nl.dump_body(family)
        if kind == nl.RTM_GETNEXTHOP:  # This one is refused if it is too long.
            request = request[: NEXT_HOP_MESSAGE.size]
        with netlink.open_socket() as sock:
            sock.send(netlink.encode(kind, netlink.NLM_F_DUMP, request))
            while True:
                await asyncio.sleep(0)  # The kernel fills the next part as we take this one.
                for message in read(sock.recv(netlink.READ_OCTETS)):
                    if message.flags & netlink.NLM_F_DUMP_INTR:
                        self._stale = "interrupted"
                    if netlink.is_last(message):
                        return
                    yield message.body

    async def _wait(self) -> None:
        loop = asyncio.get_running_loop()
        self._news.clear()
        loop.add_reader(self._socket.fileno(), self._news.set)
        try:
            await self._news.wait()
        finally:
            loop.remove_reader(self._socket.fileno())

    def _read_notifications(self) -> None:
        for _ in range(SLICE):
            try:
                data = self._socket.recv(netlink.READ_OCTETS)
            except BlockingIOError:
                return
            except OSError as error:
                if error.errno == errno.ENOBUFS:
                    log.warning("route changes came too fast to follow; reading the whole table")
                self._stale = "overrun" if error.errno == errno.ENOBUFS else "error"
                return
            for message in netlink.split(data):
                self._apply(message)

    def _apply(self, message: netlink.Message) -> None:
        if message.kind in (nl.RTM_NEWROUTE, nl.RTM_DELROUTE):
            self._apply_route(message)
        elif message.kind == nl.RTM_NEWLINK:
            link = nl.read_link(message.body, self._rib.interfaces)
            known = self._rib.interfaces.get(link.index) if link else None
            if link and (not known or replace(known, addresses=(), ipv6_addresses=()) != link):
                self._stale = "interface"
                if known and known.up and not link.up:  # At once: ES-LSPs are losing packets.
                    down = replace(known, up=False)
                    self._rib.set_interfaces(self._rib.interfaces | {link.index: down})
        elif message.kind == nl.RTM_NEWADDR:
            self._addresses_changed = True
        elif message.kind in (nl.RTM_DELLINK, nl.RTM_DELADDR):
            self._stale = "interface"
        elif message.kind == nl.RTM_DELNEXTHOP or (
            message.kind == nl.RTM_NEWNEXTHOP and self._next_hops.learn(message.body)
        ):
            self._stale = "next_hop"

    def _apply_route(self, message: netlink.Message) -> None:
        is_new = message.kind == nl.RTM_NEWROUTE
        if found := nl.read_route(message.body, self._next_hops):
            self._has_dead_hops |= bool(found[1].dead)
            if not is_new:
                self._rib.delete_route(*found)
            elif self._is_ambiguous(*found, message.flags):
                self._stale = "twins"
            else:
                self._rib.add_route(*found, nl.placement(message.flags))
        elif self._labels and (label := nl.read_label(message.body)) is not None:
            (self._labels.add if is_new else self._labels.discard)(label)

    def _is_ambiguous(self, prefix: Prefix, route: Route, flags: int) -> bool:
        if not (old := self._rib.routes.get(prefix)):
            return False
        family = prefix_family(prefix)
        if nl.placement(flags) is Placement.REPLACE:
            return replaces_which(old, route, family)
        # IPv4 twins may differ in what netlink leaves out, such as the weight of a lone next hop.
        has_twin = flags & netlink.NEW == netlink.NLM_F_CREATE
        return family == IPV4_FAMILY and has_twin and any(is_same(route, each) for each in old)
