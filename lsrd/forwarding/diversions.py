"""Which of a FEC's packets need a route of ours, and what that route should be.

Most need none: the kernel sends them to the next hop that gave the label, and the eBPF engine
pushes it as they leave. A route is for where the kernel must be overruled, as for a tunnel or a
detour, or where nothing would see the packets leave.
"""

from collections.abc import Callable
from typing import NamedTuple

from lsrd.forwarding.model import ANY, Framing
from lsrd.forwarding.pairs import NUMBER_SIZE
from lsrd.forwarding.tables import Choice, Tables, as_choice
from lsrd.mpls.fib import Nhlfe, Numbering, Selector
from lsrd.mpls.rib import NextHop, Route
from lsrd.wire import udp
from lsrd.wire.address import (
    Address,
    Prefix,
    make_prefix,
    prefix_address,
    prefix_family,
    prefix_length,
)
from lsrd.wire.mpls import ENTRY_SIZE

_SMALLEST_MTU = 68
_MOST_FOLLOWED = 16  # paths of one FEC, as in bpf/ways.h

Ways = tuple[tuple[NextHop, ...], ...]
"""By preference, and in each the next hops of equal cost."""


class Diversion(NamedTuple):
    """A route that brings packets to the engine."""

    ways: Ways
    """Where netfilter is to see them leave. With none, that is into the hairpin."""
    mtu: int
    source: Address | None
    tuning: bytes


class Diversions:
    def __init__(self, tables: Tables, transparent: bool) -> None:
        """With `transparent`, a route can name the real next hop, and still lead to the engine."""
        self._tables = tables
        self._rib = tables.rib
        self._transparent = transparent
        self.followed: frozenset[int] = frozenset()
        """The interfaces on which the engine sees packets leave."""

    def of(
        self, prefix: Prefix, entry: Nhlfe | Choice | None, has_table: Callable[[Selector], bool]
    ) -> dict[Selector, Diversion]:
        """The routes, by which packets are to take each."""
        rules, default, _ = as_choice(entry)
        wanted = {
            selector: self._divert(prefix, [nhlfe], self._ways(prefix, nhlfe))
            for selector, nhlfe in rules.items()
            if has_table(selector)
        }
        # The engine can also sift all packets itself. It does so where that costs the others
        # nothing, as netfilter may give one its DSCP after it has been routed.
        sifted = [nhlfe for selector, nhlfe in rules.items() if selector not in wanted]
        if default and self.overrules(prefix, default):
            wanted[ANY] = self._divert(prefix, [*sifted, default], self._ways(prefix, default))
        elif not rules or self._is_under_tunnel(prefix):  # Whose route brings them all to us.
            pass
        elif self._transparent and (hops := self._plain_hops(prefix)):
            wanted[ANY] = self._divert(prefix, list(rules.values()), (hops,))
        elif sifted:
            ways = (self._main_hops(prefix),), self._ways(prefix, sifted[0])
            wanted[ANY] = self._divert(prefix, sifted, ways[0] if ways[0][0] else ways[1])
        return wanted

    def overrules(self, prefix: Prefix, nhlfe: Nhlfe) -> bool:
        if isinstance(nhlfe.fec, str) or len(nhlfe.others) >= _MOST_FOLLOWED:
            return True
        if any(path.egress.hop.interface not in self.followed for path in nhlfe.paths):
            return True
        if nhlfe.fallback and nhlfe.fallback.active:
            return nhlfe.fallback.detour is not None
        routes = self._rib.routes.get(prefix) or self._rib.best_routes(prefix)
        hops = [hop for hop in routes[0].next_hops if hop not in routes[0].dead] if routes else []
        if nhlfe.fallback and len(hops) > 1:  # An ES-LSP takes one of them alone.
            return True
        # The kernel goes on using a route whose link has lost its carrier.
        return not all(self._rib.is_up(hop.interface) for hop in hops)

    def _is_under_tunnel(self, prefix: Prefix) -> bool:
        """Whether what its own tunnels leave goes to that of a shorter prefix."""
        tables, address = self._tables, prefix_address(prefix)
        for length in range(prefix_length(prefix), -1, -1):
            default = as_choice(tables.ftn.get(cover := make_prefix(address, length))).default
            if cover != prefix and default and isinstance(default.fec, str):
                return True
            if tables.is_routed(cover):
                break
        return False

    def _main_hops(self, prefix: Prefix) -> tuple[NextHop, ...]:
        return self._main(prefix)[1]

    def _plain_hops(self, prefix: Prefix) -> tuple[NextHop, ...]:
        """Those of the main table, if a copy of its route would do just what that does."""
        cover, hops = self._main(prefix)
        route = self._rib.in_use(cover)
        return () if route.encapsulated or route.weights else hops

    def _main(self, prefix: Prefix) -> tuple[Prefix, tuple[NextHop, ...]]:
        hops = self._rib.next_hops(prefix)
        return (prefix, hops) if hops else self._rib.cover(prefix) or (prefix, ())

    def _ways(self, prefix: Prefix, nhlfe: Nhlfe) -> Ways:
        """The kernel deletes the routes of a link that is shut down, so a way round has its own."""
        if nhlfe.fallback and nhlfe.fallback.active:
            detour = nhlfe.fallback.detour
            return ((detour,) if detour else self._main_hops(prefix),)
        hops = [path.egress.hop for path in nhlfe.paths]
        if nhlfe.repair:
            hops.insert(not nhlfe.repair.switch.active, nhlfe.repair.nhlfe.egress.hop)
        return tuple((hop,) for hop in hops) if nhlfe.protection else (tuple(hops),)

    def _divert(self, prefix: Prefix, nhlfes: list[Nhlfe], ways: Ways) -> Diversion:
        """Packets keep the source address and the tuning that the main table would give them."""
        rib, (cover, hops) = self._rib, self._main(prefix)
        hop = hops[0] if hops else nhlfes[-1].egress.hop
        if (fallback := nhlfes[-1].fallback) and fallback.active and fallback.detour:
            hop = fallback.detour
        route = rib.route_via(cover, hop) or Route(0, ())
        live = (tuple(each for each in way if rib.is_up(each.interface)) for way in ways)
        return Diversion(
            tuple(filter(None, live)) if self._transparent else (),
            max(min(map(self._least_room, nhlfes)), _SMALLEST_MTU),
            route.source or rib.address_toward(hop, prefix_family(prefix)),
            route.tuning,
        )

    def _least_room(self, nhlfe: Nhlfe) -> int:
        paths = (*nhlfe.paths, nhlfe.repair.nhlfe) if nhlfe.repair else nhlfe.paths
        return min(map(self._room, paths)) - NUMBER_SIZE * isinstance(nhlfe.protection, Numbering)

    def _room(self, nhlfe: Nhlfe) -> int:
        interface = self._rib.interfaces.get(nhlfe.egress.hop.interface)
        if interface is None:
            return 1500
        framing = self._tables.hops.framings.get(interface.index)
        wrapped = bool(nhlfe.labels) and framing is Framing.UDP
        return interface.mtu - ENTRY_SIZE * len(nhlfe.labels) - udp.OVERHEAD * wrapped
