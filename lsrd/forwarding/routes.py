"""Our routes in the kernel.

With eBPF, a route names the real next hop and has a program, which takes the packet to the engine
once netfilter has seen it. Otherwise the route leads into the hairpin.
"""

import errno
import socket
import struct
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property, lru_cache
from itertools import islice
from typing import NamedTuple

from lsrd.core.pool import Pool
from lsrd.forwarding.diversions import Diversion
from lsrd.forwarding.ebpf import Ebpf
from lsrd.forwarding.model import ANY
from lsrd.forwarding.rules import PROTOCOL, TABLE, Rules, knows_dscp, read_rules
from lsrd.linux import rtnetlink as nl
from lsrd.linux.bpf import Program
from lsrd.linux.netlink import (
    NEW,
    NLM_F_CREATE,
    NLM_F_REPLACE,
    Requests,
    attribute,
    encode,
    read_attributes,
    read_u32,
)
from lsrd.linux.sockets import SOCKET_FAMILIES
from lsrd.mpls.fib import Selector
from lsrd.mpls.rib import NextHop
from lsrd.wire.address import (
    FAMILY_OCTETS,
    IPV4_FAMILY,
    Prefix,
    family,
    make_prefix,
    pack_address,
    prefix_address,
    prefix_family,
    prefix_length,
    to_prefix,
    unpack_address,
)

_RTA_TABLE, _RTA_ENCAP_TYPE, _RTA_ENCAP, _RTAX_MTU = 15, 21, 22, 2
_ENCAP_BPF, _LWT_BPF_XMIT, _LWT_BPF_FD, _LWT_BPF_NAME = struct.pack("=H", 6), 3, 1, 2
_RTN_THROW, _RTNH_F_ONLINK = 9, 4
_RT_TABLE_COMPAT = 252
_NEXT_HOP = struct.Struct("=HBBi")
_MOST_TABLES = 4096
_CHECKED_AT_ONCE = 64


class _Slot(NamedTuple):
    table: int
    metric: int


class _Route(NamedTuple):
    kind: int
    flags: int = 0
    attributes: bytes = b""


_THROW, _IN_DOUBT = _Route(_RTN_THROW), _Route(0)


class KernelRoutes:
    def __init__(
        self, requests: Requests, near: int, ebpf: Ebpf | None, refused: Callable[[OSError], None]
    ) -> None:
        """Raises OSError if the kernel has no policy routing."""
        read_rules(requests, socket.AF_INET)
        self._requests = requests
        self._near = near
        self._ebpf = ebpf
        self._refused = refused
        self._rules = {each: Rules(requests, number) for each, number in SOCKET_FAMILIES.items()}
        self._numbers = Pool(TABLE + 1, TABLE + _MOST_TABLES)
        self._tables: dict[Selector, int] = {ANY: TABLE}
        self._counts: Counter[tuple[int, int]] = Counter()  # of routes, by family and table
        self._installed: dict[Prefix, dict[_Slot, _Route]] = {}  # Many share one of these.
        self._unchecked: Iterator[Prefix] = iter(())
        self._pending: list[bytes] = []
        self._plan = lru_cache(maxsize=4096)(self._make_plan)
        self.transparent = ebpf is not None and self._takes(ebpf.on_routes(ANY))
        """Whether the kernel lets a route have a program."""

    def can_select(self, selector: Selector) -> bool:
        narrow = self._rules[IPV4_FAMILY].can_be_narrowed
        return narrow and (selector.dscp is None or self._knows_dscp)

    def put(self, prefix: Prefix, routes: Mapping[Selector, Diversion | None]) -> None:
        kind, old = prefix_family(prefix), self._installed.pop(prefix, {})
        new = self._plan(kind, tuple(routes.items())) if routes else {}
        if new:
            self._installed[prefix] = new
        for slot, route in new.items():
            self._counts[kind, slot.table] += slot not in old
            if old.get(slot) != route:
                body = _describe(prefix, slot, route)
                self._pending.append(encode(nl.RTM_NEWROUTE, NLM_F_CREATE | NLM_F_REPLACE, body))
        for slot in old.keys() - new.keys():
            self._counts[kind, slot.table] -= 1
            self._pending.append(_deletion(prefix, slot))

    def commit(self) -> None:
        if not self._pending:
            return
        pending, self._pending = self._pending, []
        errors = [error for error in self._requests.tell(pending) if error.errno != errno.ESRCH]
        self._counts = +self._counts
        for selector, table in list(self._tables.items()):
            if selector != ANY and (IPV4_FAMILY, table) not in self._counts:
                self._numbers.free(self._tables.pop(selector))
                self._plan.cache_clear()
        for kind, rules in self._rules.items():
            try:
                rules.set_tables({s: n for s, n in self._tables.items() if self._counts[kind, n]})
            except OSError as error:
                errors.append(error)
        for each in errors[:1]:
            self._refused(each)

    def mend(self) -> tuple[bool, bool]:
        """Whether something had been removed, as network managers do to what is not theirs, and
        whether every route must be put again. A few routes, in turn, stand for all."""
        narrow = self._rules[IPV4_FAMILY].can_be_narrowed if self._installed else None
        rules_removed = [rules.mend() for rules in self._rules.values()]
        if not (sample := list(islice(self._unchecked, _CHECKED_AT_ONCE))):
            self._unchecked = iter(list(self._installed))
            sample = list(islice(self._unchecked, _CHECKED_AT_ONCE))
        if removed := any(map(self._was_removed, sample)):
            self.doubt()
        changed = bool(self._installed) and narrow != self._rules[IPV4_FAMILY].can_be_narrowed
        return removed or any(rules_removed), removed or changed

    def doubt(self) -> None:
        """The next `put` of each route is to reach the kernel, even if it changes nothing."""
        self._installed = {p: dict.fromkeys(s, _IN_DOUBT) for p, s in self._installed.items()}

    def drop_inherited(self) -> None:
        """Remove what an earlier run left, and we have not set anew."""
        left = [(p, s) for p, s in _listed(self._requests) if s not in self._installed.get(p, ())]
        self._requests.tell([_deletion(*each) for each in left])
        for rules in self._rules.values():
            with suppress(OSError):
                rules.renew()

    @cached_property
    def _knows_dscp(self) -> bool:
        return knows_dscp(self._requests)

    def _was_removed(self, prefix: Prefix) -> bool:
        for slot, route in self._installed.get(prefix, {}).items():
            with suppress(OSError):  # It exists.
                if route is not _IN_DOUBT:
                    self._requests.ask(nl.RTM_NEWROUTE, _describe(prefix, slot, route), NEW)
                    return True
        return False

    def _takes(self, program: Program) -> bool:
        prefix, slot = to_prefix("192.0.2.0/32"), _Slot(TABLE - 1, 1)
        route = _Route(nl.RTN_UNICAST, 0, attribute(nl.RTA_OIF, self._near) + _encap(program))
        trial = encode(
            nl.RTM_NEWROUTE, NLM_F_CREATE | NLM_F_REPLACE, _describe(prefix, slot, route)
        )
        return not self._requests.tell([trial, _deletion(prefix, slot)])

    def _make_plan(
        self, kind: int, routes: tuple[tuple[Selector, Diversion | None], ...]
    ) -> dict[_Slot, _Route]:
        plan: dict[_Slot, _Route] = {}
        for selector, diversion in routes:
            if selector not in self._tables:
                self._tables[selector] = self._numbers.allocate() or TABLE
            ranked = self._ranked(kind, selector, diversion) if diversion else [_THROW]
            plan |= {_Slot(self._tables[selector], n): each for n, each in enumerate(ranked, 1)}
        return plan

    def _ranked(self, kind: int, selector: Selector, diversion: Diversion) -> list[_Route]:
        common = _tuning(diversion)
        if not (self._ebpf and diversion.ways):
            return [_Route(nl.RTN_UNICAST, 0, attribute(nl.RTA_OIF, self._near) + common)]
        encap, ranked = _encap(self._ebpf.on_routes(selector)), []
        for way in diversion.ways:
            hops = [(hop, _gateway(kind, hop) + encap) for hop in way]
            if len(hops) == 1:
                flags, own = _flags(way[0]), attribute(nl.RTA_OIF, way[0].interface) + hops[0][1]
            else:
                each = (_NEXT_HOP.pack(8 + len(a), _flags(h), 0, h.interface) + a for h, a in hops)
                flags, own = 0, attribute(nl.RTA_MULTIPATH, b"".join(each))
            ranked.append(_Route(nl.RTN_UNICAST, flags, own + common))
        return ranked


def remove_routes(requests: Requests) -> None:
    requests.tell([_deletion(*each) for each in _listed(requests)])


def _listed(requests: Requests) -> Iterator[tuple[Prefix, _Slot]]:
    for kind, number in SOCKET_FAMILIES.items():
        ours = nl.ROUTE.pack(number, 0, 0, 0, 0, PROTOCOL, 0, 0, 0)
        for body in requests.dump_selected(nl.RTM_GETROUTE, ours):
            if (body[0], body[4], body[5]) == (number, _RT_TABLE_COMPAT, PROTOCOL):
                attributes = read_attributes(body, nl.ROUTE.size)
                slot = _Slot(*(read_u32(attributes.get(a)) for a in (_RTA_TABLE, nl.RTA_PRIORITY)))
                if TABLE - 1 <= slot.table <= TABLE + _MOST_TABLES:
                    octets = attributes.get(nl.RTA_DST, bytes(FAMILY_OCTETS[kind]))
                    yield make_prefix(unpack_address(octets), body[1]), slot


def _describe(prefix: Prefix, slot: _Slot, route: _Route) -> bytes:
    number, length = SOCKET_FAMILIES[prefix_family(prefix)], prefix_length(prefix)
    return (
        nl.ROUTE.pack(number, length, 0, 0, 0, PROTOCOL, 0, route.kind, route.flags)
        + attribute(nl.RTA_DST, pack_address(prefix_address(prefix)))
        + attribute(_RTA_TABLE, slot.table)
        + attribute(nl.RTA_PRIORITY, slot.metric)
        + route.attributes
    )


def _deletion(prefix: Prefix, slot: _Slot) -> bytes:
    return encode(nl.RTM_DELROUTE, 0, _describe(prefix, slot, _Route(0)))


def _tuning(diversion: Diversion) -> bytes:
    given = read_attributes(diversion.tuning, 0)
    mtu = min(read_u32(given.pop(_RTAX_MTU, None)) or diversion.mtu, diversion.mtu)
    tuning = attribute(_RTAX_MTU, mtu) + b"".join(map(attribute, given, given.values()))
    source = attribute(nl.RTA_PREFSRC, pack_address(diversion.source)) if diversion.source else b""
    return attribute(nl.RTA_METRICS, tuning) + source


def _gateway(kind: int, hop: NextHop) -> bytes:
    if hop.gateway is None:
        return b""
    if family(hop.gateway) == kind:
        return attribute(nl.RTA_GATEWAY, pack_address(hop.gateway))
    return attribute(nl.RTA_VIA, struct.pack("=H", socket.AF_INET6) + pack_address(hop.gateway))


def _flags(hop: NextHop) -> int:
    return _RTNH_F_ONLINK if hop.gateway else 0


def _encap(program: Program) -> bytes:
    """The kernel takes programs of one name for the same, so each has its own."""
    named = attribute(_LWT_BPF_FD, program.descriptor)
    named += attribute(_LWT_BPF_NAME, f"lsrd{program.id}")
    return attribute(_RTA_ENCAP_TYPE, _ENCAP_BPF) + attribute(
        _RTA_ENCAP, attribute(_LWT_BPF_XMIT, named)
    )
