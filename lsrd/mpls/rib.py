"""The kernel's interfaces and main routing table, as the protocols see them."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from collections.abc import Set as AbstractSet
from itertools import groupby, repeat

from msgspec.structs import replace

from lsrd.core.agenda import Agenda
from lsrd.mpls.interfaces import Interface, address_toward
from lsrd.mpls.routes import NO_ROUTE, NextHop, Placement, Route, Routes, added, removed
from lsrd.wire.address import (
    FAMILY_OCTETS,
    IPV4_FAMILY,
    IPV6_PREFIX,
    Address,
    Prefix,
    host_prefix,
    make_prefix,
    prefix_address,
    prefix_family,
    prefix_length,
)

__all__ = ["NextHop", "Placement", "Rib", "Route", "Routes", "is_attached"]


def is_attached(hops: tuple[NextHop, ...]) -> bool:
    return all(hop.gateway is None for hop in hops)


class Rib:
    def __init__(self, agenda: Agenda) -> None:
        self._agenda = agenda
        self.interfaces: dict[int, Interface] = {}
        """Those of a VRF are here without their addresses."""
        self.addresses: set[Address] = set()
        """Our own."""
        self.on_prefix: Callable[[Prefix], None] = lambda prefix: None
        """Called when the next hops of a prefix may have changed."""
        self.on_interfaces: Callable[[], None] = lambda: None
        self.routes: dict[Prefix, Routes] = {}
        # The main table has no route for a /32 or for what is on the loopback, yet they are FECs.
        self.attached: dict[Prefix, NextHop] = {}
        self._via: dict[NextHop, set[Prefix]] = {}
        self._lengths: Counter[int] = Counter()

    def next_hops(self, prefix: Prefix) -> tuple[NextHop, ...]:
        """The live ones of the best route that has any; empty if there is none."""
        return self.in_use(prefix).next_hops

    def in_use(self, prefix: Prefix) -> Route:
        """The route that the kernel forwards by, with its live next hops alone."""
        if attached := self.attached.get(prefix):
            return Route(0, (attached,))
        for route in self.routes.get(prefix, ()):
            hops, dead = route.next_hops, route.dead
            live = [hop for hop in hops if self.is_up(hop.interface) and hop not in dead]
            if len(live) == len(hops):
                return route
            if live:
                return route.only(tuple(live))
        return NO_ROUTE

    def lookup(self, address: Address) -> tuple[Prefix, tuple[NextHop, ...]] | None:
        """The longest match for `address`."""
        return self.cover(host_prefix(address))

    def cover(self, prefix: Prefix) -> tuple[Prefix, tuple[NextHop, ...]] | None:
        """The longest match for all of `prefix`."""
        for cover in self._covers(prefix):
            hops = self.next_hops(cover)
            if hops or any(not route.next_hops for route in self.routes.get(cover, ())):
                return cover, hops
        return None

    def detour(
        self, prefix: Prefix, shunned: Callable[[NextHop], bool]
    ) -> tuple[Prefix, NextHop] | None:
        """The gateway that `prefix` would have without those, and whose route that is.

        A detour sends bare IP, so it cannot take a next hop that the kernel encapsulates for.
        """
        for cover in self._covers(prefix):
            for route in self.routes.get(cover, ()):
                for hop in route.next_hops:
                    if not (shunned(hop) or hop in route.encapsulated or hop in route.dead):
                        return None if hop.gateway is None else (cover, hop)
                if not route.next_hops:
                    return None
        return None

    def route_via(self, prefix: Prefix, hop: NextHop) -> Route | None:
        for route in self.routes.get(prefix, ()):
            if hop in route.next_hops:
                return route
        return None

    def best_routes(self, prefix: Prefix) -> Routes:
        """Those of its longest match, live or not."""
        return next(
            (self.routes[cover] for cover in self._covers(prefix) if cover in self.routes), ()
        )

    def address_toward(self, hop: NextHop, family: int = IPV4_FAMILY) -> Address | None:
        """The source that the kernel gives our own packets, unless their route names one."""
        interface = self.interfaces.get(hop.interface)
        owned = interface.global_addresses(family) if interface else ()
        if len(owned) > 1 and hop.gateway and (near := address_toward(owned, hop.gateway)):
            return near
        return owned[0].address if owned else None

    def by_routes(self, prefixes: Iterable[Prefix]) -> list[list[Prefix]]:
        """In groups, each of one family and with the same routes, or with none."""
        groups: defaultdict[tuple[int, int], list[Prefix]] = defaultdict(list)
        for shared, run in groupby(prefixes, self.routes.get):
            for tag, same in groupby(run, IPV6_PREFIX.__and__):
                groups[id(shared), tag] += same
        return list(groups.values())

    def prefixes(self) -> list[Prefix]:
        return [*self.routes, *(p for p in self.attached if p not in self.routes)]

    def __contains__(self, prefix: Prefix) -> bool:
        return prefix in self.routes or prefix in self.attached

    def prefixes_via(self, hop: NextHop) -> AbstractSet[Prefix]:
        return self._via.get(hop, frozenset())

    def hops_on(self, interface: int) -> list[NextHop]:
        return [hop for hop in self._via if hop.interface == interface]

    def prefixes_on(self, interface: int) -> list[Prefix]:
        groups = [group for hop, group in self._via.items() if hop.interface == interface]
        return [prefix for group in groups for prefix in group]

    def interfaces_by_name(self) -> dict[str, Interface]:
        return {interface.name: interface for interface in self.interfaces.values()}

    def interface_name(self, index: int) -> str | None:
        return self.interfaces[index].name if index in self.interfaces else None

    def set_interfaces(self, interfaces: dict[int, Interface]) -> None:
        interfaces = {
            index: each if each.vrf is None else replace(each, addresses=(), ipv6_addresses=())
            for index, each in interfaces.items()
        }
        if interfaces == self.interfaces:
            return
        was_up = {index for index, interface in self.interfaces.items() if interface.up}
        is_up = {index for index, interface in interfaces.items() if interface.up}
        self.interfaces = interfaces
        owned = (own for i in interfaces.values() for own in (*i.addresses, *i.ipv6_addresses))
        self.addresses = {own.address for own in owned}
        attached = {
            own.subnet: NextHop(index, None)
            for index in is_up
            for family in FAMILY_OCTETS
            for own in interfaces[index].global_addresses(family)
        }
        changed = {prefix for prefix, _ in attached.items() ^ self.attached.items()}
        self._lengths.subtract(map(prefix_length, self.attached))
        self._lengths.update(map(prefix_length, attached))
        self.attached = attached
        self.on_interfaces()
        self._agenda.for_each(changed, self.on_prefix)
        for index in was_up ^ is_up:
            self._agenda.for_each(self.prefixes_on(index), self.on_prefix)

    def set_routes(self, prefix: Prefix, routes: Routes) -> None:
        old = self.routes.get(prefix, ())
        if routes == old:
            return
        for hop in {hop for route in old for hop in route.next_hops}:
            self._via[hop].remove(prefix)
            if not self._via[hop]:
                del self._via[hop]
        for route in routes:
            for hop in route.next_hops:
                self._via.setdefault(hop, set()).add(prefix)
        if routes:
            self.routes[prefix] = routes
        else:
            del self.routes[prefix]
        self._lengths[prefix_length(prefix)] += bool(routes) - bool(old)
        self.on_prefix(prefix)

    def load(self, routes: Routes, prefixes: Sequence[Prefix]) -> None:
        """`set_routes` for many new prefixes, before anybody listens."""
        self.routes.update(zip(prefixes, repeat(routes)))
        for hop in {hop for route in routes for hop in route.next_hops}:
            self._via.setdefault(hop, set()).update(prefixes)
        self._lengths.update([prefix & 0xFF for prefix in prefixes])

    def add_route(self, prefix: Prefix, route: Route, placement: Placement) -> None:
        old = self.routes.get(prefix, ())
        self.set_routes(prefix, added(old, route, placement, prefix_family(prefix)))

    def delete_route(self, prefix: Prefix, route: Route) -> None:
        self.set_routes(prefix, removed(self.routes.get(prefix, ()), route))

    def is_up(self, index: int) -> bool:
        interface = self.interfaces.get(index)
        return interface is not None and interface.up

    def _covers(self, prefix: Prefix) -> Iterator[Prefix]:
        """Those that may have a route, longest first."""
        for length in sorted(self._lengths, reverse=True):
            if self._lengths[length] and length <= prefix_length(prefix):
                yield make_prefix(prefix_address(prefix), length)
