"""Deriving each FEC's binding and forwarding entries (RFC 5036, appendix A).

The appendix gives a procedure for each event. Here each event only records what it learned and
calls `review`, which derives all else from the route and the peers' mappings. The outcome therefore
cannot depend on the order of events.
"""

from collections.abc import Iterable, Mapping, Sequence
from collections.abc import Set as AbstractSet
from itertools import compress, filterfalse, islice, takewhile

from lsrd.core.agenda import BULK_SLICE, SLICE, Job, Timer
from lsrd.core.context import Context
from lsrd.core.pool import Pool
from lsrd.ldp.advertiser import Advertiser
from lsrd.ldp.arrivals import Arrivals, Table
from lsrd.ldp.contexts import Contexts
from lsrd.ldp.economy.lsps import Economy
from lsrd.ldp.filters import permits
from lsrd.ldp.installer import Installer, Way
from lsrd.ldp.next_hops import NextHops, onward_hops
from lsrd.ldp.peer import NO_EXTRAS, Downstream, Peer
from lsrd.ldp.requester import Requester
from lsrd.ldp.settings import LdpSettings
from lsrd.ldp.terms import Policy
from lsrd.mpls.interfaces import Links, lost_links
from lsrd.mpls.labels import FIRST_LABEL, IMPLICIT_NULL, explicit_null
from lsrd.mpls.rib import NextHop, Rib, Route, is_attached
from lsrd.mpls.routes import NO_ROUTE
from lsrd.wire.address import (
    Address,
    Prefix,
    family,
    pack_address,
    prefix_family,
    prefix_length,
)
from lsrd.wire.ldp.codes import MessageType, StatusCode
from lsrd.wire.ldp.tlv import AddressList, DiffservTlv, HopCount, PathVector, Status, Tlv

_ADDRESS_OCTETS = 224  # So many fit the shortest PDU that a peer can insist on.


class Distribution:
    def __init__(
        self, context: Context, router_id: Address, rib: Rib, labels: Pool, installer: Installer
    ) -> None:
        self._context = context
        self._own_path = pack_address(router_id)
        self._installer = installer
        self._interfaces: frozenset[str] = frozenset()  # configured for LDP, running or not
        self._links: Links = {}
        self._addresses: set[Address] = set()
        self._starved: dict[Prefix, None] = {}  # FECs that found no free label
        self._loops: dict[Prefix, dict[Peer, set[bytes]]] = {}
        self._longest_named = -1
        self._named_review = Timer(context, self._review_named)
        self.barred: frozenset[int] = frozenset()
        self.rib = rib
        self.labels = labels
        self.settings = LdpSettings()
        self.changes = 0
        """Counts what a restart would need to know of."""
        self.next_hops = NextHops(rib)
        self.contexts = Contexts(installer.fib.treatments)
        self.advertiser = Advertiser(context, labels)
        self.economy = Economy(context, rib, installer.fib, self.review)
        self.requester = Requester(context, self.economy.classes, self.review)
        local = self.advertiser.local
        self._arrivals = Arrivals(context, rib, self.next_hops, installer, local, self)
        labels.on_available = lambda: context.soon(self._labels_available)

    def configure(
        self, settings: LdpSettings, interfaces: frozenset[str], families: frozenset[int]
    ) -> None:
        self.economy.configure(settings, interfaces)
        self.contexts.configure(settings.diffserv)
        self.settings, self._interfaces = settings, interfaces
        named = frozenset(map(Prefix, settings.request))
        self._longest_named = max(map(prefix_length, named), default=-1)
        known = (*self.economy.lsps, *self.next_hops.named, *named, *self.advertiser.local)
        self.next_hops.named = named
        self.next_hops.families = self.advertiser.families = families
        routeless = {fec for fec in known if fec not in self.rib}
        self.advertiser.settling += 1
        self._context.spawn(self._review_all([*self.rib.prefixes(), *routeless]))

    def set_links(self, links: Links) -> None:
        changed = {*lost_links(self._links, links), *(links.keys() - self._links.keys())}
        self._links = links
        over_udp = frozenset(index for index, link in links.items() if link.udp)
        changed |= over_udp ^ self.next_hops.over_udp
        self.next_hops.over_udp = over_udp
        for interface in changed:
            self._installer.forget_link(interface)
            hops = [hop for hop in self.rib.hops_on(interface) if self.next_hops.peers_at(hop)]
            self.review_next_hops([hop.gateway for hop in hops if hop.gateway], [interface])

    def set_barred(self, interfaces: frozenset[int]) -> None:
        """Those that can carry no labels, though they are configured. LSPs end before them."""
        changed, self.barred = self.barred ^ interfaces, interfaces
        if self.settings.control == "ordered" or self.settings.loop_detection:
            for index in changed:
                self._context.for_each(self.rib.prefixes_on(index), self.review)
                self._named_review.hasten(self._context.now)

    def vacate(self, labels: AbstractSet[int]) -> None:
        """Move the FECs that have these labels to others."""
        local = self.advertiser.local

        def move(fec: Prefix) -> None:
            if (old := local.get(fec)) in labels:
                self._installer.set_ilm(old, None)
                self.advertiser.rebind(fec, self.labels.allocate())
                self.review(fec)

        holders = compress(local, map(labels.__contains__, local.values()))
        self._context.for_each(list(holders), move)

    def set_addresses(self, addresses: set[Address]) -> None:
        if addresses != self._addresses:
            for peer in self.advertiser.peers:
                families = peer.policy.families
                _send_addresses(peer, MessageType.ADDRESS, addresses - self._addresses, families)
                gone = self._addresses - addresses
                _send_addresses(peer, MessageType.ADDRESS_WITHDRAW, gone, families)
            self._addresses = addresses

    def add_peer(self, peer: Peer) -> None:
        _send_addresses(peer, MessageType.ADDRESS, self._addresses, peer.policy.families)
        self.advertiser.add_peer(peer)
        self.requester.add_peer(peer)
        self.economy.add_peer(peer)

    def remove_peer(self, peer: Peer) -> None:
        """Its labels stay in use until its addresses are disowned too."""
        self.economy.remove_peer(peer)
        self.requester.remove_peer(peer)
        self.advertiser.remove_peer(peer)

    def set_policy(self, peer: Peer, policy: Policy) -> None:
        old, peer.policy = peer.policy, policy
        gained, lost = policy.families - old.families, old.families - policy.families
        _send_addresses(peer, MessageType.ADDRESS, self._addresses, gained)
        _send_addresses(peer, MessageType.ADDRESS_WITHDRAW, self._addresses, lost)
        peer.request_all(gained)  # RFC 7552, 7.2
        self.advertiser.refilter(peer)
        self.review_next_hops(peer.addresses, peer.links)

    def own(self, peer: Peer, addresses: set[Address]) -> None:
        peer.addresses |= addresses
        self.next_hops.own(peer, addresses)
        self.review_next_hops(addresses, peer.links)

    def disown(self, peer: Peer, addresses: set[Address]) -> None:
        peer.addresses -= addresses
        self.next_hops.disown(peer, addresses)
        self.review_next_hops(addresses, self._links.keys() | peer.links.keys())

    def review_next_hops(self, gateways: Iterable[Address], interfaces: Iterable[int]) -> None:
        """Of the FECs that go there, those that a peer may have a bearing on."""
        self.changes += 1
        fib, ordered = self._installer.fib, self.settings.control == "ordered"
        for hop in [NextHop(interface, each) for each in gateways for interface in interfaces]:
            if not (fecs := self.rib.prefixes_via(hop)):
                continue
            peers = self.next_hops.peers_at(hop)
            if not ordered and not any(peer.session.on_demand for peer in peers):
                known: list[Mapping[Prefix, object]] = [peer.received for peer in peers]
                known += [fib.ldp_ftn, self.economy.lsps, self.requester.involved, self._loops]
                fecs = set().union(*(table.keys() & fecs for table in known if table))
            self._context.for_each(fecs, self.review)
        if self.next_hops.named:
            self._named_review.hasten(self._context.now)

    def review_mapped(self, peer: Peer, fecs: Sequence[Prefix]) -> None:
        """Of the FECs that a peer has just mapped, those that go to it."""
        self.changes += 1
        self._arrivals.add(peer, fecs)
        if self.next_hops.named:
            self._context.for_each(self.next_hops.named.intersection(fecs), self.review)

    def looped(self, peer: Peer, fec: Prefix, path: bytes) -> None:
        """A next hop's mapping has come by way of ourselves.

        We go on advertising the part of its path up to ourselves. Were we to start afresh, the
        routers of a loop could accept and reject each other's mappings in turn for ever.
        """
        if any(peer in self.next_hops.peers_at(hop) for hop in self.next_hops.of(fec)):
            others = islice(
                takewhile(self._own_path.__ne__, _lsr_ids(path)), self.settings.max_hops
            )
            known = self._loops.setdefault(fec, {}).setdefault(peer, set())
            if len(known) < self.settings.max_hops:  # It only grows, so it comes to rest.
                known.update(others)

    def route_changed(self, prefix: Prefix) -> None:
        self.review(prefix)
        self.economy.route_changed(prefix)
        if prefix_length(prefix) < self._longest_named:
            self._named_review.hasten(self._context.now)

    def review(self, fec: Prefix) -> None:
        self.changes += 1
        route, advertiser = self.next_hops.route(fec), self.advertiser
        hops, usable = route.next_hops, onward_hops(route)
        downstreams = self.next_hops.downstreams(fec, usable)
        if len(downstreams) > 1:
            downstreams.sort(key=self.economy.spans.is_down)
        downstream = downstreams[0] if downstreams else None
        if loops := self._loops.pop(fec, None):
            onward = {peer for hop in usable for peer in self.next_hops.peers_at(hop)}
            if loops := {
                p: ids for p, ids in loops.items() if p in onward and fec not in p.received
            }:
                self._loops[fec] = loops
        old = advertiser.local.get(fec)
        lsp = self.economy.assess(fec, hops, downstream)
        blocked = lsp is not None and lsp.since is not None
        if self.requester.sources or fec in self.requester.involved:
            peers = {peer: None for hop in usable for peer in self.next_hops.peers_at(hop)}
            self.requester.review(fec, peers, blocked)
        if lsp and blocked:  # Our binding stays, and nobody is told.
            self._installer.install_unlabelled(fec, old, hops[0] if hops else lsp.hop, lsp.fallback)
            return
        label = self._choose_label(fec, old, route, downstream)
        if old != label:
            self._installer.set_ilm(old, None)
        context = self.contexts.choose(fec, downstream)
        if downstream:
            given = downstream.peer.context(fec)
            alike = [d for d in downstreams[: 1 if lsp else None] if d.peer.context(fec) == given]
            ways = [Way(d.link, d.hop, d.peer.received[fec], route.weight(d.hop)) for d in alike]
            self._installer.install_labelled(
                fec, label, ways, context, lsp.fallback if lsp else None
            )
        elif hops:
            self._installer.install_unlabelled(fec, label, hops[0])
        else:
            self._installer.set_ftn(fec, None)
        extras: tuple[Tlv, ...] = ()
        if label is not None:
            extras = (DiffservTlv.of(context),) if context else ()
            extras += self._attributes(fec, route, downstream)
        advertiser.bind(fec, label, lsp is not None, extras)
        if label is None and fec in advertiser.interested:
            self._refuse_requests(fec, hops)

    def special(self) -> Sequence[Table] | None:
        """The FECs that are more than a route and a label. None if any may be."""
        if self.settings.economy or self.settings.diffserv or self.settings.loop_detection:
            return None
        economy = self.economy.lsps, self.economy.classes.askers
        asked = self.advertiser.interested, self.requester.involved
        return (*economy, *asked, self.rib.attached, self._starved)

    def ends_here(self, fec: Prefix) -> bool:
        route = self.next_hops.route(fec)
        return bool(route.next_hops) and self._is_egress(route)

    def _review_named(self) -> None:
        self._context.for_each(self.next_hops.named, self.review)

    def _review_all(self, fecs: list[Prefix]) -> Job:
        try:
            for start in range(0, len(fecs), BULK_SLICE):
                others = self._bind_plain(fecs[start : start + BULK_SLICE])
                for number, fec in enumerate(others, 1):
                    self.review(fec)
                    if number % SLICE == 0:
                        yield
                if start + BULK_SLICE < len(fecs):
                    yield
        finally:
            self.advertiser.settled()

    def _bind_plain(self, fecs: list[Prefix]) -> list[Prefix]:
        """Deal in bulk with the FECs that `review` would only give a new label, to be popped.

        Returns the rest.
        """
        settings, advertiser, routes = self.settings, self.advertiser, self.rib.routes
        if (special := self.special()) is None:
            return fecs
        unusual: set[Prefix] = set()
        for table in (*special, advertiser.local):
            if table:
                unusual.update(filter(table.__contains__, fecs))
        usual = filterfalse(unusual.__contains__, fecs) if unusual else fecs
        rest = [fec for fec in fecs if fec in unusual] if unusual else []
        for alike in self.rib.by_routes(usual):
            route = self.next_hops.route(alike[0]) if alike[0] in routes else NO_ROUTE
            hops = route.next_hops
            peers = [peer for hop in hops for peer in self.next_hops.peers_at(hop)]
            mapped = any(
                p.session.on_demand or not p.received.keys().isdisjoint(alike) for p in peers
            )
            if is_attached(hops) or mapped or self._waits_for_next_hop(route):
                rest += alike
                continue
            if settings.allocate is not None:
                alike = [fec for fec in alike if permits(settings.allocate, fec)]
            labels = self.labels.allocate_many(len(alike))
            rest += alike[len(labels) :]
            self._installer.fib.add_pops(labels)
            advertiser.bind_new(alike[: len(labels)], labels)
            self.changes += 1
        return rest

    def _choose_label(
        self, fec: Prefix, old: int | None, route: Route, downstream: Downstream | None
    ) -> int | None:
        settings, hops = self.settings, route.next_hops
        self._starved.pop(fec, None)
        if not hops or not permits(settings.allocate, fec):
            return None
        if is_attached(hops):
            rules = settings.explicit_null_for
            explicit = settings.explicit_null if rules is None else permits(rules, fec)
            return explicit_null(prefix_family(fec)) if explicit else IMPLICIT_NULL
        looping = fec in self._loops and old is not None
        if not downstream and not looping and self._waits_for_next_hop(route):
            return None
        if old is not None and old >= FIRST_LABEL:
            return old
        label = self.labels.allocate()
        if label is None:
            self._starved[fec] = None
            self._context.warn_rarely("ldp", "labels", "every label is in use")
        return label

    def _waits_for_next_hop(self, route: Route) -> bool:
        return self.settings.control == "ordered" and not self._is_egress(route)

    def _is_egress(self, route: Route) -> bool:
        """A FEC that leaves the LDP network here has us for its egress (2.6.1.2)."""
        hops = onward_hops(route)
        indexes = (hop.interface for hop in hops if hop.interface not in self.barred)
        return is_attached(hops) or self._interfaces.isdisjoint(
            map(self.rib.interface_name, indexes)
        )

    def _attributes(
        self, fec: Prefix, route: Route, downstream: Downstream | None
    ) -> tuple[Tlv, ...]:
        """A.2.8. A path vector may always be sent, which spares PMpA.15 to PMpA.21."""
        extras = downstream.peer.extras.get(fec, NO_EXTRAS) if downstream else NO_EXTRAS
        if not self.settings.loop_detection:
            return extras.passengers
        if not downstream and self._is_egress(route):
            return (HopCount(1), PathVector(self._own_path))
        count = extras.hops and min(extras.hops + 1, 255)
        path = extras.path
        if loops := self._loops.get(fec):
            path = b"".join(
                sorted(set(_lsr_ids(path)).union(*loops.values()))[: self.settings.max_hops]
            )
        return (HopCount(count), PathVector(self._own_path + path), *extras.passengers)

    def _refuse_requests(self, fec: Prefix, hops: tuple[NextHop, ...]) -> None:
        """LRq.5 and SL.9. Under ordered control, the answer follows the next hop's Mapping."""
        starved = fec in self._starved
        if starved or not hops or not permits(self.settings.allocate, fec):
            status = StatusCode.NO_LABEL_RESOURCES if starved else StatusCode.NO_ROUTE
            for peer in list(self.advertiser.interested[fec]):
                self.advertiser.refuse(peer, fec, status)

    def _labels_available(self) -> None:
        """A.1.13."""
        for peer in self.advertiser.peers:
            if peer.told_no_labels:
                peer.told_no_labels = False
                status = Status.of(StatusCode.LABEL_RESOURCES_AVAILABLE)
                peer.session.send(MessageType.NOTIFICATION, status)
        self._context.for_each(self._starved, self.review)


def _lsr_ids(path: bytes) -> list[bytes]:
    return [path[at : at + 4] for at in range(0, len(path), 4)]


def _send_addresses(
    peer: Peer, kind: MessageType, addresses: set[Address], families: Iterable[int]
) -> None:
    for each in sorted(families):
        octets = b"".join(pack_address(a) for a in sorted(addresses) if family(a) == each)
        for start in range(0, len(octets), _ADDRESS_OCTETS):
            peer.session.send(kind, AddressList(each, octets[start : start + _ADDRESS_OCTETS]))
