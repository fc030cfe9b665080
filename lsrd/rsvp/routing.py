"""Choosing the next hop of a Path (RFC 3209, 4.3.4)."""

from lsrd.mpls.interfaces import Links
from lsrd.mpls.rib import NextHop, Rib
from lsrd.rsvp.state import Forward
from lsrd.wire.address import Address, covers, is_unicast
from lsrd.wire.rsvp import codes
from lsrd.wire.rsvp.codes import Problem, RefusalError
from lsrd.wire.rsvp.route import ExplicitRoute, Ipv4Hop, Subobject


class Routing:
    def __init__(self, router_id: Address, rib: Rib) -> None:
        self._router_id = router_id
        self._rib = rib
        self.links: Links = {}

    def is_local(self, address: Address) -> bool:
        return address == self._router_id or address in self._rib.addresses

    def is_on_link(self, address: Address, interface: int) -> bool:
        return any(covers(own.subnet, address) for own in self._rib.interfaces[interface].addresses)

    def forward(self, tail: Address, route: ExplicitRoute | None, at_head: bool) -> Forward | None:
        """None if the Path ends here. Raises RefusalError if it can go nowhere."""
        hops = list(route.hops) if route else []
        if route and not at_head:  # Step 1.
            if not hops or not isinstance(hops[0], Ipv4Hop):
                raise RefusalError(codes.BAD_EXPLICIT_ROUTE)
            if not hops[0].loose and not self._includes_us(hops[0]):
                raise RefusalError(codes.BAD_INITIAL_SUBOBJECT)
        while hops and self._includes_us(hops[0]):  # Steps 2 and 3.
            del hops[0]
        if self.is_local(tail):
            return None
        # freeRtr drops a Path whose explicit route does not reach the tail.
        last = hops[-1] if hops else None
        if not (isinstance(last, Ipv4Hop) and covers(last.prefix, tail)):
            hops.append(Ipv4Hop(tail, loose=True))
        target = hops[0]
        if not isinstance(target, Ipv4Hop):
            raise RefusalError(codes.BAD_EXPLICIT_ROUTE)
        if target.loose:  # Steps 5b and 6.
            problem = codes.NO_ROUTE if target.address == tail else codes.BAD_LOOSE_NODE
            interface, address = self._toward(target, problem)
            if not covers(target.prefix, address):
                hops.insert(0, Ipv4Hop(address))
        else:  # Steps 4 and 5a.
            interface, address = self._toward(target, codes.BAD_STRICT_NODE)
        return Forward(NextHop(interface, address), ExplicitRoute(tuple(hops)))

    def _includes_us(self, hop: Subobject) -> bool:
        if not isinstance(hop, Ipv4Hop):
            return False
        if hop.length == 32:
            return self.is_local(hop.address)
        return any(covers(hop.prefix, own) for own in (self._router_id, *self._rib.addresses))

    def _toward(self, target: Ipv4Hop, otherwise: Problem) -> tuple[int, Address]:
        for index in self.links:  # A neighbour on a link, whichever way the routes point.
            if self.is_on_link(target.address, index):
                return index, target.address
        found = self._rib.lookup(target.address) if is_unicast(target.address) else None
        prefix, hops = found or (None, ())
        for hop in hops:
            if hop.interface not in self.links:
                continue
            if hop.gateway is None:
                return hop.interface, target.address
            # A strict hop may be a neighbour's router ID. Routes do not tell a neighbour from a
            # router beyond it, so try an exact route: the next node checks that it is the one.
            if target.loose or prefix == target.prefix:
                return hop.interface, hop.gateway
        raise RefusalError(otherwise)
