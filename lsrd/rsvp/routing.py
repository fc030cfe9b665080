"""Choosing the next hop of a Path (RFC 3209, 4.3.4)."""

from lsrd.mpls.rib import NextHop, Rib
from lsrd.rsvp.engineering import Engineering, NoPathError
from lsrd.rsvp.links import LinkTraits
from lsrd.rsvp.state import Forward, PathState
from lsrd.te.database import TeLink
from lsrd.wire.address import IPV4_FAMILY, Address, covers, family, format_address, is_unicast
from lsrd.wire.rsvp import codes
from lsrd.wire.rsvp.codes import Problem, RefusalError
from lsrd.wire.rsvp.objects import AffinityAttribute, Session, SessionAttribute
from lsrd.wire.rsvp.route import ExplicitRoute, Ipv4Hop, Subobject

_MOST_REMEMBERED = 4096


class ForeignGatewayError(RefusalError):
    """The route has only IPv6 gateways, which no IPv4 RSVP_HOP or explicit route can name."""

    def __init__(self, problem: Problem, target: Address, gateway: Address) -> None:
        super().__init__(problem)
        self.detail = (
            f"the route to {format_address(target)} is by {format_address(gateway)}, and RSVP needs"
            " an IPv4 next hop: name one in the tunnel's path"
        )


class Routing:
    def __init__(self, router_id: Address, rib: Rib, traits: LinkTraits, te: Engineering) -> None:
        self._router_id = router_id
        self._rib = rib
        self._traits = traits
        self._te = te
        self._known: dict[tuple[Address, ExplicitRoute | None, bool], Forward | None] = {}

    def forget(self) -> None:
        """The routes, the links or our addresses have changed."""
        self._known.clear()

    def is_local(self, address: Address) -> bool:
        return address == self._router_id or address in self._rib.addresses

    def is_on_link(self, address: Address, interface: int) -> bool:
        link = self._rib.interfaces.get(interface)
        return link is not None and any(covers(own.subnet, address) for own in link.addresses)

    def interface_of(self, link: TeLink) -> int | None:
        """Of one of ours in the TE database."""
        return next((index for index, _ in self._ways(Ipv4Hop(link.remote))), None)

    def forward(self, session: Session, path: PathState) -> Forward | None:
        """None if the Path ends here. Raises RefusalError if it can go nowhere."""
        if isinstance(path.attribute, AffinityAttribute) or self._te.database:
            return self._choose(session, path)
        key = session.tail, path.route, path.previous is None
        if key not in self._known:
            if len(self._known) >= _MOST_REMEMBERED:
                self.forget()
            self._known[key] = self._choose(session, path)
        return self._known[key]

    def _choose(self, session: Session, path: PathState) -> Forward | None:
        tail, hops = session.tail, list(path.route.hops) if path.route else []
        if path.route and path.previous:  # Step 1.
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
        computed = False
        if target.loose and path.previous and self._te.database:  # A head has done this already.
            try:
                hops[:1] = way = self._te.expand(session, [target], self._te.constraints(path))
            except NoPathError:
                raise RefusalError(codes.NO_ROUTE) from None
            if not way:
                raise RefusalError(codes.BAD_LOOSE_NODE)
            if computed := way != [target]:
                hops += [target] if len(hops) == len(way) and way[-1].address != tail else []
                target = way[0]
        if target.loose:  # Steps 5b and 6.
            problem = codes.NO_ROUTE if target.address == tail else codes.BAD_LOOSE_NODE
        else:  # Steps 4 and 5a.
            problem = codes.BAD_STRICT_NODE
        interface, address = self._toward(target, path.attribute, problem)
        if target.loose and not covers(target.prefix, address):
            hops.insert(0, Ipv4Hop(address))
        routed = None if address == target.address or computed else target.address
        return Forward(NextHop(interface, address), ExplicitRoute(tuple(hops)), routed, computed)

    def _includes_us(self, hop: Subobject) -> bool:
        if not isinstance(hop, Ipv4Hop):
            return False
        if hop.length == 32:
            return self.is_local(hop.address)
        return any(covers(hop.prefix, own) for own in (self._router_id, *self._rib.addresses))

    def _toward(
        self, target: Ipv4Hop, attribute: SessionAttribute, otherwise: Problem
    ) -> tuple[int, Address]:
        ways = self._ways(target)
        for interface, address in ways:
            if attribute.allows(self._traits.settings(self._traits.links[interface]).affinity):
                return interface, address
        _, hops = (None if ways else self._rib.lookup(target.address)) or (None, ())
        if hops and all(map(_is_foreign, hops)) and hops[0].gateway:
            raise ForeignGatewayError(otherwise, target.address, hops[0].gateway)
        raise RefusalError(codes.NO_ROUTE if ways else otherwise)  # RFC 3209, 4.7.4

    def _ways(self, target: Ipv4Hop) -> list[tuple[int, Address]]:
        links = self._traits.links
        # A neighbour on a link, whichever way the routes point.
        if near := [index for index in links if self.is_on_link(target.address, index)]:
            return [(index, target.address) for index in near]
        database = self._te.database
        if not target.loose and target.address in database.out:  # A neighbour's router ID.
            own = database.out.get(database.router_id, ())
            ends = [x.remote for x in own if x.target == target.address]
            if ways := [(n, end) for end in ends for n in links if self.is_on_link(end, n)]:
                return ways
        found = self._rib.lookup(target.address) if is_unicast(target.address) else None
        prefix, hops = found or (None, ())
        # A strict hop may be a neighbour's router ID. Routes do not tell a neighbour from a router
        # beyond it, so try an exact route: the next node checks that it is the one.
        return [
            (hop.interface, target.address if hop.gateway is None else hop.gateway)
            for hop in hops
            if hop.interface in links
            and not _is_foreign(hop)
            and (hop.gateway is None or target.loose or prefix == target.prefix)
        ]


def _is_foreign(hop: NextHop) -> bool:
    return hop.gateway is not None and family(hop.gateway) != IPV4_FAMILY
