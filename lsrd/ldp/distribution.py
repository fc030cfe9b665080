"""Label distribution: downstream unsolicited, with liberal retention (RFC 5036, appendix A).

The appendix gives a procedure for each event. Here each event only records what it learned and
calls `review`, which derives the FEC's binding and forwarding entries from the route and the
peers' mappings. The outcome therefore cannot depend on the order of events.
"""

from collections.abc import Callable, Iterable

from lsrd.core.context import Context
from lsrd.core.pool import Pool
from lsrd.ldp.advertiser import Advertiser
from lsrd.ldp.contexts import Contexts
from lsrd.ldp.economy.lsps import Economy
from lsrd.ldp.installer import Installer, Way
from lsrd.ldp.peer import Downstream, Peer
from lsrd.ldp.settings import LdpSettings
from lsrd.mpls.interfaces import Links, lost_links
from lsrd.mpls.labels import FIRST_LABEL, IMPLICIT_NULL, IPV4_EXPLICIT_NULL, is_bindable
from lsrd.mpls.rib import NextHop, Rib, is_attached
from lsrd.wire.address import IPV4_FAMILY, Address, Prefix, family, prefix_address
from lsrd.wire.diffserv import DiffservError
from lsrd.wire.ldp.codes import LdpError, MessageType, StatusCode
from lsrd.wire.ldp.fec import EconomyFec, OpaqueFec, Wildcard
from lsrd.wire.ldp.message import Message
from lsrd.wire.ldp.tlv import (
    AddressList,
    DiffservTlv,
    Fec,
    GenericLabel,
    RequestId,
    Status,
    Tlv,
    UnknownTlv,
)

_ADDRESSES_PER_MESSAGE = 56  # These fit the shortest PDU that a peer can insist on.


class Distribution:
    def __init__(self, context: Context, rib: Rib, labels: Pool, installer: Installer) -> None:
        self._context = context
        self._rib = rib
        self._labels = labels
        self._installer = installer
        self._settings = LdpSettings()
        self._interfaces: frozenset[str] = frozenset()  # configured for LDP, running or not
        self._links: Links = {}
        self._addresses: set[Address] = set()
        self._owners: dict[Address, list[Peer]] = {}
        self._requested: dict[Prefix, None] = {}  # FECs with a Request that waits for a binding
        self._starved: dict[Prefix, None] = {}  # FECs that found no free label
        self._handlers: dict[int, Callable[[Peer, Message], None]] = {
            MessageType.ADDRESS: self._address,
            MessageType.ADDRESS_WITHDRAW: self._address,
            MessageType.LABEL_MAPPING: self._mapping,
            MessageType.LABEL_REQUEST: self._request,
            MessageType.LABEL_WITHDRAW: self._withdraw,
            MessageType.LABEL_RELEASE: self._release,
            MessageType.LABEL_ABORT: self._abort,
        }
        self.contexts = Contexts(context, installer.fib.treatments)
        self.advertiser = Advertiser(context, labels)
        self.economy = Economy(context, rib, installer.fib, self.review)
        labels.on_available = lambda: context.soon(self._labels_available)

    def configure(self, settings: LdpSettings, interfaces: frozenset[str]) -> None:
        self.economy.configure(settings, interfaces)
        self.contexts.configure(settings.diffserv)
        if (settings, interfaces) != (self._settings, self._interfaces):
            self._settings, self._interfaces = settings, interfaces
            routeless = [fec for fec in self.economy.lsps if fec not in self._rib]
            self._context.for_each(self._rib.prefixes() + routeless, self.review)

    def set_links(self, links: Links) -> None:
        changed = {*lost_links(self._links, links), *(links.keys() - self._links.keys())}
        self._links = links
        for interface in changed:
            self._installer.forget_link(interface)
            self._context.for_each(self._rib.prefixes_on(interface), self.review)

    def set_addresses(self, addresses: set[Address]) -> None:
        for peer in self.advertiser.peers:
            _send_addresses(peer, MessageType.ADDRESS, addresses - self._addresses)
            _send_addresses(peer, MessageType.ADDRESS_WITHDRAW, self._addresses - addresses)
        self._addresses = addresses

    def add_peer(self, peer: Peer) -> None:
        _send_addresses(peer, MessageType.ADDRESS, self._addresses)
        self.advertiser.add_peer(peer)
        self.economy.add_peer(peer)

    def remove_peer(self, peer: Peer) -> None:
        self.economy.remove_peer(peer)
        self.advertiser.remove_peer(peer)
        self._disown(peer, set(peer.addresses), self._links)

    def receive(self, peer: Peer, message: Message) -> None:
        self._handlers[message.kind](peer, message)

    def review_next_hops(self, gateways: Iterable[Address], interfaces: Iterable[int]) -> None:
        for gateway in gateways:
            for interface in interfaces:
                fecs = self._rib.prefixes_via(NextHop(interface, gateway))
                self._context.for_each(fecs, self.review)

    def route_changed(self, prefix: Prefix) -> None:
        self.review(prefix)
        self.economy.route_changed(prefix)

    def review(self, fec: Prefix) -> None:
        hops = self._rib.next_hops(fec) if self._interfaces else ()
        downstream = self._downstream(fec, hops)
        old = self.advertiser.local.get(fec)
        lsp = self.economy.assess(fec, hops, downstream)
        if lsp and lsp.since is not None:  # Blocked: our binding stays, and nobody is told.
            self._installer.install_unlabelled(fec, old, hops[0] if hops else lsp.hop, lsp.fallback)
            return
        label = self._choose_label(fec, old, hops, downstream)
        if old != label:
            self._installer.set_ilm(old, None)
        passengers: tuple[Tlv, ...] = ()
        context = self.contexts.choose(fec, downstream)
        if downstream:
            hop, peer = downstream
            link, fallback = downstream.link, lsp.fallback if lsp else None
            way = Way(link, hop, peer.received[fec], context)
            self._installer.install_labelled(fec, label, way, fallback)
            if label is not None:
                passengers = peer.passengers.get(fec, ())
        elif hops:
            self._installer.install_unlabelled(fec, label, hops[0])
        else:
            self._installer.set_ftn(fec, None)
        if label is not None and context:
            passengers = (DiffservTlv.of(context), *passengers)
        self.advertiser.bind(fec, label, lsp is not None, passengers)
        if fec in self._requested and label is None:
            self._refuse_requests(fec, hops)

    def _downstream(self, fec: Prefix, hops: tuple[NextHop, ...]) -> Downstream | None:
        """The first next hop that has given us a label for `fec`."""
        if is_attached(hops):
            return None
        for hop in hops:
            for peer in self._peers_at(hop):
                if fec in peer.received:
                    return Downstream(hop, peer)
        return None

    def _peers_at(self, hop: NextHop) -> list[Peer]:
        owners = self._owners.get(hop.gateway, []) if hop.gateway is not None else []
        return [peer for peer in owners if hop.interface in peer.links]

    def _choose_label(
        self,
        fec: Prefix,
        old: int | None,
        hops: tuple[NextHop, ...],
        downstream: Downstream | None,
    ) -> int | None:
        self._starved.pop(fec, None)
        if not hops:
            return None
        if is_attached(hops):
            return IPV4_EXPLICIT_NULL if self._settings.explicit_null else IMPLICIT_NULL
        # A FEC that leaves the LDP network here has us for its egress (2.6.1.2).
        ordered = self._settings.control == "ordered"
        if ordered and not downstream and any(self._is_ldp_hop(hop) for hop in hops):
            return None
        if old is not None and old >= FIRST_LABEL:
            return old
        label = self._labels.allocate()
        if label is None:
            self._starved[fec] = None
            self._context.warn_rarely("ldp", "labels", "every label is in use")
        return label

    def _is_ldp_hop(self, hop: NextHop) -> bool:
        return self._rib.interface_name(hop.interface) in self._interfaces

    def _labels_available(self) -> None:
        """A.1.13."""
        for peer in self.advertiser.peers:
            if peer.told_no_labels:
                peer.told_no_labels = False
                status = Status.of(StatusCode.LABEL_RESOURCES_AVAILABLE)
                peer.session.send(MessageType.NOTIFICATION, status)
        self._context.for_each(self._starved, self.review)

    def _address(self, peer: Peer, message: Message) -> None:
        listed = message.require(AddressList)
        if listed.family != IPV4_FAMILY:
            raise LdpError(StatusCode.UNSUPPORTED_ADDRESS_FAMILY, f"family {listed.family}")
        if message.kind == MessageType.ADDRESS_WITHDRAW:
            self._disown(peer, peer.addresses.intersection(listed.addresses), peer.links)
            return
        new = set(listed.addresses) - peer.addresses
        peer.addresses |= new
        for address in new:
            self._owners.setdefault(address, []).append(peer)
        self.review_next_hops(new, peer.links)

    def _disown(self, peer: Peer, addresses: set[Address], interfaces: Iterable[int]) -> None:
        peer.addresses -= addresses
        for address in addresses:
            self._owners[address].remove(peer)
            if not self._owners[address]:
                del self._owners[address]
        self.review_next_hops(addresses, interfaces)

    def _mapping(self, peer: Peer, message: Message) -> None:
        """A.1.2. LMp.1 to LMp.8 do not apply: we wait on no Request and detect no loops."""
        fecs, label = _prefixes(message), message.require(GenericLabel).label
        if not is_bindable(label):
            raise LdpError(StatusCode.MALFORMED_TLV_VALUE, f"label {label}")
        passengers = tuple(t for t in message.tlvs if isinstance(t, UnknownTlv) and t.forwardable)
        for fec, economy in fecs.items():
            try:
                context = self.contexts.mapped(peer, fec, label, message)
            except DiffservError as error:
                self.contexts.reject(peer, peer.fec_tlv(fec, economy), label, message, error)
                if peer.received.get(fec) == label:
                    peer.forget(fec)
                    self.review(fec)
                continue
            old = peer.received.get(fec)
            if old is not None and old != label:  # LMp.10a
                peer.release(fec)
            if context:
                peer.contexts[fec] = context
            else:
                peer.contexts.pop(fec, None)
            peer.received[fec] = label
            (peer.economy_received.add if economy else peer.economy_received.discard)(fec)
            if passengers:
                peer.passengers[fec] = passengers
            else:
                peer.passengers.pop(fec, None)
            if fec in self._rib.routes:
                self.review(fec)

    def _withdraw(self, peer: Peer, message: Message) -> None:
        """A.1.5. Under ordered control `review` withdraws upstream (LWd.8)."""
        label = message.find(GenericLabel)
        echo = [label] if label else []

        def is_meant(fec: Prefix) -> bool:
            return fec in peer.received and (not label or label.label == peer.received[fec])

        if _is_wildcard(message):
            fecs = list(filter(is_meant, peer.received))
            for fec in fecs:
                peer.forget(fec)
            self._context.for_each(fecs, self.review)
            peer.session.send(MessageType.LABEL_RELEASE, Fec((Wildcard(),)), *echo)
            return
        for fec, economy in _prefixes(message).items():
            if is_meant(fec):
                peer.release(fec)
                self.review(fec)
            else:
                peer.session.send(MessageType.LABEL_RELEASE, peer.fec_tlv(fec, economy), *echo)

    def _release(self, peer: Peer, message: Message) -> None:
        tlv = message.find(GenericLabel)
        label = tlv.label if tlv else None
        if _is_wildcard(message):
            self.advertiser.released_all(peer, label)
            for fec in peer.economy_requests - peer.advertised.keys():
                self.economy.classes.released(peer, fec)
            return
        for fec in _prefixes(message):
            self.advertiser.released(peer, fec, label)
            self.economy.classes.released(peer, fec)

    def _request(self, peer: Peer, message: Message) -> None:
        """A.1.1, with the Request Never procedure at LRq.10."""
        context = self.contexts.requested(message)
        for fec, economy in _prefixes(message).items():
            self.economy.classes.requested(peer, fec, economy)
            if any(peer in self._peers_at(hop) for hop in self._rib.next_hops(fec)):  # LRq.3
                peer.refuse(StatusCode.LOOP_DETECTED, message.id, context)
                continue
            peer.requests[fec] = message.id
            if context:
                peer.requested_contexts[fec] = context
            else:
                peer.requested_contexts.pop(fec, None)
            self._requested[fec] = None
            self.review(fec)
            self.advertiser.offer(peer, fec)

    def _refuse_requests(self, fec: Prefix, hops: tuple[NextHop, ...]) -> None:
        if hops and fec not in self._starved:
            return  # Ordered control: the answer follows the next hop's Mapping.
        del self._requested[fec]
        status = StatusCode.NO_LABEL_RESOURCES if hops else StatusCode.NO_ROUTE
        for peer in self.advertiser.peers:
            if fec in peer.requests:
                peer.refuse(status, peer.requests.pop(fec), peer.requested_contexts.pop(fec, None))
                peer.told_no_labels |= bool(hops)

    def _abort(self, peer: Peer, message: Message) -> None:
        """A.1.3."""
        request = message.require(RequestId)
        for fec in _prefixes(message):
            if peer.requests.get(fec) == request.message_id:
                del peer.requests[fec]
                peer.requested_contexts.pop(fec, None)
                status = Status.of(StatusCode.LABEL_REQUEST_ABORTED, message.id, message.kind)
                peer.session.send(MessageType.NOTIFICATION, status, request)


def _is_wildcard(message: Message) -> bool:
    return message.require(Fec).elements == (Wildcard(),)


def _prefixes(message: Message) -> dict[Prefix, bool]:
    """A message's FECs, which must be IPv4 prefixes (3.4.1.1), and whether each is economy."""
    prefixes = {}
    for given in message.require(Fec).elements:
        element = given.prefix if isinstance(given, EconomyFec) else given
        if isinstance(element, Wildcard):
            raise LdpError(StatusCode.UNKNOWN_FEC, "a wildcard where none may be")
        if isinstance(element, OpaqueFec) and not element.is_prefix:
            raise LdpError(StatusCode.UNKNOWN_FEC, f"FEC element {element.octets[0]:#04x}")
        if isinstance(element, OpaqueFec) or family(prefix_address(element)) != IPV4_FAMILY:
            raise LdpError(StatusCode.UNSUPPORTED_ADDRESS_FAMILY, "a prefix that is not IPv4")
        prefixes[element] = element is not given
    return prefixes


def _send_addresses(peer: Peer, kind: MessageType, addresses: set[Address]) -> None:
    ordered = sorted(addresses)
    for start in range(0, len(ordered), _ADDRESSES_PER_MESSAGE):
        batch = ordered[start : start + _ADDRESSES_PER_MESSAGE]
        peer.session.send(kind, AddressList.of(IPV4_FAMILY, batch))
