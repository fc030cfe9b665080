"""The RSVP-TE speaker: the configured tunnels, the LSP table and the inbox, put together."""

import zlib

from lsrd.core.context import Context
from lsrd.core.pool import Pool
from lsrd.mpls.fib import Fib
from lsrd.mpls.interfaces import Links
from lsrd.mpls.rib import Rib
from lsrd.rsvp.inbox import Inbox
from lsrd.rsvp.lsps import Lsps
from lsrd.rsvp.outbox import ListenOn
from lsrd.rsvp.routing import Routing
from lsrd.rsvp.settings import RsvpSettings, TunnelSettings
from lsrd.rsvp.tunnel import Tunnel
from lsrd.sisap.manager import QidManager
from lsrd.wire.address import Address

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
        self.fib = fib
        # After a restart, an LSP must not pass for a refresh of one that the network still holds.
        self.lsp_ids = Pool(1, MOST_TUNNELS, start=context.random.randint(1, MOST_TUNNELS))
        self.lsps = Lsps(context, router_id, Routing(router_id, rib), labels, fib, qids)
        self.inbox = Inbox(context, self.lsps)
        self.tunnels: dict[str, Tunnel] = {}

    def configure(self, settings: RsvpSettings, tunnels: tuple[TunnelSettings, ...]) -> None:
        self.lsps.settings = settings
        wanted = {tunnel.name: tunnel for tunnel in tunnels}
        for name in [name for name in self.tunnels if name not in wanted]:
            gone = self.tunnels.pop(name)
            gone.stop()
            self._tunnel_ids.free(gone.tunnel_id)
        for name in sorted(wanted):
            if name not in self.tunnels:
                self.tunnels[name] = Tunnel(self, wanted[name], self._tunnel_id(name))
            elif self.tunnels[name].settings != wanted[name]:
                self.tunnels[name].configure(wanted[name])

    def set_links(self, links: Links) -> None:
        if links == self.lsps.routing.links:
            return
        self.context.emit(ListenOn(tuple(links.values())))
        self.lsps.set_links(links)
        for tunnel in self.tunnels.values():
            if tunnel.lsp is None:
                tunnel.hurry()

    def shut_down(self) -> None:
        """Tear down our tunnels, and others' too: their labels and QIDs will be gone."""
        self.configure(self.lsps.settings, ())
        for lsp in list(self.lsps.table.values()):
            self.lsps.remove(lsp, tear_upstream=True)
        self.set_links({})

    def _tunnel_id(self, name: str) -> int:
        """From the name, so that a restarted tunnel shares the reservation that it left behind."""
        tunnel_id = zlib.crc32(name.encode()) % MOST_TUNNELS + 1
        while not self._tunnel_ids.claim(tunnel_id):
            tunnel_id = tunnel_id % MOST_TUNNELS + 1
        return tunnel_id
