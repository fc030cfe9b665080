"""The RSVP-TE speaker: neighbours, LSPs and tunnels, put together."""

import zlib
from collections.abc import Mapping

from lsrd.core.context import Context
from lsrd.core.pool import Pool
from lsrd.mpls.fib import Fib
from lsrd.mpls.interfaces import Links
from lsrd.mpls.rib import Rib
from lsrd.rsvp.inbox import Inbox
from lsrd.rsvp.links import LinkTraits
from lsrd.rsvp.lsps import Lsps
from lsrd.rsvp.neighbors import Neighbors
from lsrd.rsvp.routing import Routing
from lsrd.rsvp.settings import RsvpInterface, RsvpSettings, TunnelSettings
from lsrd.rsvp.tunnel import Tunnel
from lsrd.sisap.manager import QidManager
from lsrd.wire.address import Address, Prefix

MOST_TUNNELS = 0xFFFF


class RsvpSpeaker:
    def __init__(
        self,
        context: Context,
        router_id: Address,
        rib: Rib,
        labels: Pool,
        fib: Fib,
        qids: QidManager,
    ) -> None:
        self._tunnel_ids = Pool(1, MOST_TUNNELS)
        self.context = context
        self.router_id = router_id
        self._fib = fib
        self._rib = rib
        self._addresses: set[Address] = set()
        # After a restart, an LSP must not pass for a refresh of one that the network still holds.
        self.lsp_ids = Pool(1, MOST_TUNNELS, start=context.random.randint(1, MOST_TUNNELS))
        self.traits = LinkTraits(qids)
        routing = Routing(router_id, rib, self.traits)
        self.neighbors = Neighbors(context, self.traits, routing.is_local)
        self.lsps = Lsps(router_id, self.neighbors, routing, labels, fib)
        self.neighbors.listener = self.lsps
        self.neighbors.deliver = Inbox(context, self.lsps).receive
        self.receive = self.neighbors.receive
        self.tunnels: dict[str, Tunnel] = {}

    def configure(self, settings: RsvpSettings, interfaces: Mapping[str, RsvpInterface]) -> None:
        old, self.traits.interfaces = self.traits.interfaces, interfaces
        self.neighbors.configure(settings)
        if self.lsps.reservations.admission.configure():
            self.reconsider()
        if any(name in old and old[name].affinity != i.affinity for name, i in interfaces.items()):
            self.lsps.review_all()

    def reconsider(self) -> None:
        """A reload may have given some LSPs another queue."""
        self.context.for_each(self.lsps.table.values(), self.lsps.reservations.admission.reconsider)

    def route_changed(self, prefix: Prefix) -> None:
        self.lsps.routing.forget()
        self.lsps.rerouting.route_changed(prefix)

    def set_tunnels(self, tunnels: tuple[TunnelSettings, ...]) -> None:
        wanted = {tunnel.name: tunnel for tunnel in tunnels}
        for name in [name for name in self.tunnels if name not in wanted]:
            gone = self.tunnels.pop(name)
            gone.stop()
            self._tunnel_ids.free(gone.tunnel_id)
        for name in sorted(wanted):
            if name not in self.tunnels:
                self.tunnels[name] = Tunnel(self, self._fib, wanted[name], self._tunnel_id(name))
            elif self.tunnels[name].settings != wanted[name]:
                self.tunnels[name].configure(wanted[name])

    def set_links(self, links: Links) -> None:
        """Called whenever an interface has changed."""
        self.lsps.routing.forget()
        lost, self._addresses = self._addresses - self._rib.addresses, self._rib.addresses
        if lost:
            self.lsps.review_all()
        if links == self.traits.links:
            return
        self.neighbors.set_links(links)
        for tunnel in self.tunnels.values():
            if tunnel.leg.lsp is None:
                tunnel.leg.hurry()

    def shut_down(self) -> None:
        """Tear down our tunnels, and others' too: their labels and QIDs will be gone."""
        self.set_tunnels(())
        for lsp in list(self.lsps.table.values()):
            self.lsps.remove(lsp, tear_upstream=True)
        for neighbor in self.neighbors.table.values():
            neighbor.channel.flush(everything=True)
        self.set_links({})

    def _tunnel_id(self, name: str) -> int:
        """From the name, so that a restarted tunnel shares the reservation that it left behind."""
        tunnel_id = zlib.crc32(name.encode()) % MOST_TUNNELS + 1
        while not self._tunnel_ids.claim(tunnel_id):
            tunnel_id = tunnel_id % MOST_TUNNELS + 1
        return tunnel_id
