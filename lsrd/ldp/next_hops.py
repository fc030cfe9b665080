"""From a FEC to the peers that are its next hops (RFC 5036, 2.7; RFC 7552, section 8)."""

from collections.abc import Iterable

from lsrd.ldp.peer import Downstream, Peer
from lsrd.mpls.rib import NextHop, Rib, is_attached
from lsrd.wire.address import Address, Prefix, prefix_family


class NextHops:
    def __init__(self, rib: Rib) -> None:
        self._rib = rib
        self._owners: dict[Address, list[Peer]] = {}
        self.families: frozenset[int] = frozenset()
        self.named: frozenset[Prefix] = frozenset()
        """FECs that may go by a shorter route, as RFC 5283 allows."""

    def of(self, fec: Prefix) -> tuple[NextHop, ...]:
        if prefix_family(fec) not in self.families:
            return ()
        if fec not in self.named or fec in self._rib:
            return self._rib.next_hops(fec)
        _, hops = self._rib.cover(fec) or (fec, ())
        return () if is_attached(hops) else hops

    def peers_at(self, hop: NextHop) -> list[Peer]:
        owners = self._owners.get(hop.gateway, ()) if hop.gateway is not None else ()
        return [peer for peer in owners if hop.interface in peer.links]

    def downstreams(self, fec: Prefix, hops: tuple[NextHop, ...]) -> list[Downstream]:
        """The next hops that have given us a label which we accept."""
        found = []
        for hop in hops:
            for peer in self.peers_at(hop):
                if fec in peer.received and peer.may_give(fec):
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
