"""The RSVP-TE speaker: neighbours, LSPs and tunnels, put together."""

import zlib
from collections.abc import Mapping
from collections.abc import Set as AbstractSet

from lsrd.core.agenda import Timer
from lsrd.core.context import Context
from lsrd.core.pool import Pool
from lsrd.mpls.fib import Fib
from lsrd.mpls.interfaces import Links
from lsrd.mpls.rib import Rib
from lsrd.rsvp.bypasses import Bypasses
from lsrd.rsvp.engineering import Engineering
from lsrd.rsvp.exchange import Exchange
from lsrd.rsvp.inbox import Inbox
from lsrd.rsvp.leg import Leg
from lsrd.rsvp.links import LinkTraits
from lsrd.rsvp.lsps import Lsps
from lsrd.rsvp.neighbors import Neighbors
from lsrd.rsvp.routing import Routing
from lsrd.rsvp.settings import RsvpInterface, RsvpSettings, TunnelSettings
from lsrd.rsvp.state import Lsp
from lsrd.rsvp.tunnel import Tunnel
from lsrd.sisap.manager import QidManager
from lsrd.te.settings import TeSettings
from lsrd.wire.address import Address, Prefix

MOST_TUNNELS = 0xFFFF

_SETTLING = 0.5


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
        self.te = Engineering(context, router_id, self.traits)
        routing = Routing(router_id, rib, self.traits, self.te)
        self.neighbors = Neighbors(context, router_id, self.traits, routing.is_local)
        self.lsps = Lsps(router_id, self.neighbors, routing, self.te, labels, fib)
        self.bypasses = Bypasses(self.neighbors, self.te, self._start, self._stop)
        self.tunnels: dict[str, Tunnel] = {}
        self.receive = self.neighbors.receive
        self._exchange = Exchange(self.neighbors, self.te)
        self._outages: set[str] = set()
        self._reoptimising = Timer(context, self._reoptimise)
        self.neighbors.listener = self.lsps
        self.neighbors.deliver = Inbox(context, self.lsps, self._exchange.receive).receive
        self.lsps.repairs.chooser = self.bypasses
        self.te.ledger_of = self.lsps.reservations.admission.ledger
        self.te.interface_of = routing.interface_of
        self.te.database.on_change = self._topology_changed

    def configure(self, settings: RsvpSettings, interfaces: Mapping[str, RsvpInterface]) -> None:
        old, self.traits.interfaces = self.traits.interfaces, interfaces
        if settings.guaranteed_slack != self.neighbors.settings.guaranteed_slack:
            self.context.for_each(self.lsps.table.values(), self._answer_again)
        self.neighbors.configure(settings)
        for neighbor in self.neighbors.table.values():  # The ADSPEC has these.
            was, now = old.get(neighbor.link.name), interfaces.get(neighbor.link.name)
            if was and now and (was.delay, was.bandwidth) != (now.delay, now.bandwidth):
                neighbor.told.retell()
        if self.lsps.reservations.admission.configure():
            self.reconsider()
        if any(name in old and old[name].affinity != i.affinity for name, i in interfaces.items()):
            self.lsps.review_all()

    def reconsider(self) -> None:
        """A reload may have given some LSPs another queue."""
        self.context.for_each(self.lsps.table.values(), self.lsps.reservations.admission.reconsider)

    def vacate(self, labels: AbstractSet[int]) -> None:
        """Move the LSPs that have these incoming labels to others."""

        def move(lsp: Lsp) -> None:
            if lsp.in_label in labels:
                self.lsps.reservations.relabel(lsp)

        self.context.for_each(self.lsps.table.values(), move)

    def route_changed(self, prefix: Prefix) -> None:
        self.lsps.routing.forget()
        self.lsps.rerouting.route_changed(prefix)

    def set_tunnels(self, tunnels: tuple[TunnelSettings, ...]) -> None:
        wanted = {tunnel.name: tunnel for tunnel in tunnels}
        for name, tunnel in list(self.tunnels.items()):
            if name not in wanted or not (
                tunnel.settings is wanted[name] or tunnel.can_become(wanted[name])
            ):
                self._stop(self.tunnels.pop(name))
        for name in sorted(wanted):
            if name in self.tunnels:
                if self.tunnels[name].settings != wanted[name]:
                    self.tunnels[name].configure(wanted[name])
            elif started := self._start(wanted[name]):
                self.tunnels[name] = started
        self.bypasses.configured = {}
        for tunnel in self.tunnels.values():
            if tunnel.settings.protects is not None:
                self.bypasses.configured.setdefault(tunnel.settings.protects, []).append(tunnel)

    def configure_te(self, settings: TeSettings) -> None:
        old, self.te.settings = self.te.settings, settings
        self.te.database.replace("file", [x for each in settings.links for x in each.links])
        if settings.frr is None:
            self.te.database.replace("frr", ())
        if old != settings:
            self._topology_changed()
        self._exchange.review()

    def set_outages(self, names: set[str]) -> None:
        """The satellite interfaces whose modems carry nothing."""
        new, self._outages = names - self._outages, names
        for neighbor in self.neighbors.table.values() if new else ():
            if neighbor.ADJACENT and neighbor.link.name in new:
                self.lsps.modem_failed(neighbor)

    def bypass_changed(self, interface: str) -> None:
        if found := self._rib.interfaces_by_name().get(interface):
            self.lsps.repairs.review(found.index)

    def set_links(self, links: Links) -> None:
        """Called whenever an interface has changed."""
        self.lsps.routing.forget()
        lost, self._addresses = self._addresses - self._rib.addresses, self._rib.addresses
        if lost:
            self.lsps.review_all()
        if links == self.traits.links:
            return
        self.neighbors.set_links(links)
        self._exchange.review()
        if self.te.database:
            self._topology_changed()
        for leg in self._legs():
            if leg.lsp is None:
                leg.hurry()

    def shut_down(self) -> None:
        """Tear down our tunnels, and others' too: their labels and QIDs will be gone."""
        self.set_tunnels(())
        self.bypasses.close()
        for lsp in list(self.lsps.table.values()):
            self.lsps.remove(lsp, tear_upstream=True)
        for neighbor in self.neighbors.table.values():
            neighbor.channel.flush(everything=True)
        self.set_links({})
        self._reoptimising.cancel()

    def _answer_again(self, lsp: Lsp) -> None:
        if self.lsps.table.get(lsp.key) is lsp and lsp.role == "tail":
            self.lsps.reservations.terminate(lsp)

    def _legs(self) -> list[Leg]:
        return [
            leg for each in (*self.tunnels.values(), *self.bypasses.computed) for leg in each.legs
        ]

    def _topology_changed(self) -> None:
        self.lsps.routing.forget()
        self._reoptimising.hasten(self.context.now + _SETTLING)

    def _reoptimise(self) -> None:
        def book(lsp: Lsp) -> None:
            if self.lsps.table.get(lsp.key) is lsp:
                self.te.book(lsp)

        if not self.te.database:  # An LSP keeps its route until there is a better one.
            return
        self.bypasses.topology_changed()
        self.context.for_each(self.lsps.table.values(), book)
        self.context.for_each(self._legs(), Leg.reoptimise)
        self.lsps.repairs.review()
        if self.te.settings.reoptimise:
            self._reoptimising.start(self.te.settings.reoptimise)

    def _start(self, settings: TunnelSettings) -> Tunnel | None:
        names = [settings.name, f"{settings.name}\n2"][: 1 + (settings.protection == "1+1")]
        if self._tunnel_ids.used + len(names) > MOST_TUNNELS:
            self.context.warn("rsvp", f'tunnel "{settings.name}": every tunnel ID is in use')
            return None
        return Tunnel(self, self._fib, settings, list(map(self._tunnel_id, names)))

    def _stop(self, tunnel: Tunnel) -> None:
        tunnel.stop()
        for leg in tunnel.legs:
            self._tunnel_ids.free(leg.session.tunnel_id)

    def _tunnel_id(self, name: str) -> int:
        """From the name, so that a restarted tunnel shares the reservation that it left behind."""
        tunnel_id = zlib.crc32(name.encode()) % MOST_TUNNELS + 1
        while not self._tunnel_ids.claim(tunnel_id):
            tunnel_id = tunnel_id % MOST_TUNNELS + 1
        return tunnel_id
