"""From a FEC to the peers that are its next hops (RFC 5036, 2.7; RFC 7552, section 8)."""

from collections.abc import Iterable

from lsrd.ldp.peer import Downstream, Peer
from lsrd.mpls.rib import NextHop, Rib, is_attached
from lsrd.mpls.routes import NO_ROUTE, Route
from lsrd.wire.address import IPV6_FAMILY, Address, Prefix, family, prefix_family


class NextHops:
    def __init__(self, rib: Rib) -> None:
        self._rib = rib
        self._owners: dict[Address, list[Peer]] = {}
        self.families: frozenset[int] = frozenset()
        self.over_udp: frozenset[int] = frozenset()
        """The interfaces that carry labels in UDP."""
        self.named: frozenset[Prefix] = frozenset()
        """FECs that may go by a shorter route, as RFC 5283 allows."""

    def of(self, fec: Prefix) -> tuple[NextHop, ...]:
        return self.route(fec).next_hops

    def route(self, fec: Prefix) -> Route:
        if prefix_family(fec) not in self.families:
            return NO_ROUTE
        if fec not in self.named or fec in self._rib:
            return self._rib.in_use(fec)
        cover, hops = self._rib.cover(fec) or (fec, ())
        return NO_ROUTE if is_attached(hops) else self._rib.in_use(cover)

    def peers_at(self, hop: NextHop) -> list[Peer]:
        owners = self._owners.get(hop.gateway, ()) if hop.gateway is not None else ()
        return [peer for peer in owners if hop.interface in peer.links]

    def downstreams(self, fec: Prefix, hops: tuple[NextHop, ...]) -> list[Downstream]:
        """The next hops that have given us a label which we accept."""
        found = []
        for hop in hops:
            for peer in self.peers_at(hop):
                if fec in peer.received and peer.may_give(fec) and self._can_label(hop):
                    found.append(Downstream(hop, peer))
                    break
        return found

    def own(self, peer: Peer, addresses: Iterable[Address]) -> None:
        for address in addresses:
            self._owners.setdefault(address, []).append(peer)

    def disown(self, peer: Peer, addresses: Iterable[Address]) -> None:
        for address in addresses:
            self._owners[address].remove(peer)
            if not self._owners[address]:
                del self._owners[address]

    def _can_label(self, hop: NextHop) -> bool:
        """MPLS in UDP needs an IPv4 gateway to send to."""
        index, gateway = hop
        return not (index in self.over_udp and gateway and family(gateway) == IPV6_FAMILY)


def onward_hops(route: Route) -> tuple[NextHop, ...]:
    """Those that a label may go to. One of ours would take packets past the kernel's own
    encapsulation, so a route with any ends the LSP here."""
    return () if route.encapsulated else route.next_hops
