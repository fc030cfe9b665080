"""Recording what each address and label message says (RFC 5036, A.1.1 to A.1.5; RFC 5918)."""

from collections.abc import Callable

from lsrd.core.context import Context
from lsrd.ldp.distribution import Distribution
from lsrd.ldp.next_hops import onward_hops
from lsrd.ldp.peer import NO_EXTRAS, Extras, Peer, Request
from lsrd.mpls.labels import FIRST_LABEL, is_bindable
from lsrd.wire.address import (
    FAMILY_OCTETS,
    IPV6_FAMILY,
    Prefix,
    is_labellable,
    is_mapped,
    pack_address,
    prefix_family,
)
from lsrd.wire.diffserv import DiffservError
from lsrd.wire.ldp.codes import LdpError, MessageType, StatusCode, describe_status
from lsrd.wire.ldp.fec import EconomyFec, OpaqueFec, TypedWildcard, Wildcard
from lsrd.wire.ldp.message import Message
from lsrd.wire.ldp.runs import Run
from lsrd.wire.ldp.tlv import (
    AddressList,
    Fec,
    GenericLabel,
    HopCount,
    PathVector,
    QueueRequest,
    RequestId,
    Status,
    UnknownTlv,
)

_MOST_ADDRESSES = 65_536
_REQUEST_WEIGHT = 8  # One that waits for a route takes the memory of so many mappings.


class Messages:
    def __init__(self, context: Context, distribution: Distribution) -> None:
        self._context = context
        self._distribution = distribution
        self._advertiser = distribution.advertiser
        self._requester = distribution.requester
        self._classes = distribution.economy.classes
        self._handlers: dict[int, Callable[[Peer, Message], None]] = {
            MessageType.NOTIFICATION: self._notification,
            MessageType.ADDRESS: self._address,
            MessageType.ADDRESS_WITHDRAW: self._address,
            MessageType.LABEL_MAPPING: self._mapping,
            MessageType.LABEL_REQUEST: self._request,
            MessageType.LABEL_WITHDRAW: self._withdraw,
            MessageType.LABEL_RELEASE: self._release,
            MessageType.LABEL_ABORT: self._abort,
        }

    def receive(self, peer: Peer, message: Message) -> None:
        """Raises LdpError."""
        self._handlers[message.kind](peer, message)

    def receive_run(self, peer: Peer, run: Run) -> bool:
        """Take mappings in bulk, if `_mapping` would only record each. Else do nothing."""
        family, fecs, labels, _ = run
        if peer.session.on_demand or family not in self._advertiser.families:
            return False
        if len(peer.received) + len(fecs) > self._context.limits.fecs_per_peer:
            return False
        if min(labels) < FIRST_LABEL and not all(is_bindable(each, family) for each in set(labels)):
            return False
        if family == IPV6_FAMILY and not all(map(is_labellable, fecs)):
            return False
        if len(set(fecs)) < len(fecs) or not peer.received.keys().isdisjoint(fecs):
            return False
        peer.received.update(zip(fecs, labels, strict=True))
        self._distribution.review_mapped(peer, fecs)
        return True

    def _notification(self, peer: Peer, message: Message) -> None:
        status, fec = message.require(Status), message.find(Fec)
        if status.status_code == StatusCode.END_OF_LIB:
            if fec and isinstance(element := fec.elements[0], TypedWildcard) and element.family:
                peer.complete |= {element.family} & FAMILY_OCTETS.keys()
        elif not self._requester.notified(peer, status.status_code, status.message_id):
            text = f"{peer.session.peer} reports: {describe_status(status.status_code)}"
            self._context.warn_rarely("ldp", "advisory", text)

    def _address(self, peer: Peer, message: Message) -> None:
        listed = message.require(AddressList)
        if listed.family not in self._advertiser.families:
            raise LdpError(StatusCode.UNSUPPORTED_ADDRESS_FAMILY, f"family {listed.family}")
        addresses = {address for address in listed.addresses if not is_mapped(address)}
        peer.stale_addresses -= addresses
        if message.kind == MessageType.ADDRESS_WITHDRAW:
            self._distribution.disown(peer, peer.addresses & addresses)
        elif len(peer.addresses) >= _MOST_ADDRESSES:
            detail = f"{peer.session.peer} has given {_MOST_ADDRESSES} already"
            self._context.drop("ldp", "limit_addresses", detail)
        else:
            self._distribution.own(peer, addresses - peer.addresses)

    def _mapping(self, peer: Peer, message: Message) -> None:
        """A.1.2."""
        fecs, label = self._prefixes(message), message.require(GenericLabel).label
        if not all(is_bindable(label, prefix_family(fec)) for fec in fecs):
            raise LdpError(StatusCode.MALFORMED_TLV_VALUE, f"label {label}")
        passengers = tuple(t for t in message.tlvs if isinstance(t, UnknownTlv) and t.forwardable)
        path = self._path(peer, message)
        # What is kept with a mapping counts too, or a few FECs could hold much memory.
        weight = 1 + sum(64 + len(each.value) for each in passengers) // 256
        for fec, economy in fecs.items():
            new = fec not in peer.received
            grows = new or (weight > 1 and passengers != peer.extras.get(fec, NO_EXTRAS).passengers)
            if grows and (len(peer.received) + new) * weight > self._context.limits.fecs_per_peer:
                self._reject(peer, fec, economy, message, StatusCode.NO_LABEL_RESOURCES)
                continue
            try:
                context = self._distribution.contexts.mapped(peer, fec, label, message)
            except DiffservError as error:
                self._reject(peer, fec, economy, message, StatusCode.of_fault(error.fault))
                continue
            if path is None:
                vector = message.find(PathVector)
                self._distribution.looped(peer, fec, vector.value if vector else b"")
                self._reject(peer, fec, economy, message, StatusCode.LOOP_DETECTED)
                continue
            old = peer.received.get(fec)
            if old is not None and old != label:  # LMp.10a
                peer.release(fec)
            peer.received[fec] = label
            peer.stale.discard(fec)
            (peer.economy_received.add if economy else peer.economy_received.discard)(fec)
            if (extras := Extras(context, passengers, *path)) != NO_EXTRAS:
                peer.extras[fec] = extras
            else:
                peer.extras.pop(fec, None)
            self._requester.mapped(peer, fec, held=old is not None)
            self._review_mapped(peer, fec)

    def _review_mapped(self, peer: Peer, fec: Prefix) -> None:
        distribution = self._distribution
        distribution.changes += 1
        if (
            fec in distribution.rib.routes
            or peer.session.on_demand
            or fec in distribution.next_hops.named
        ):
            distribution.review(fec)

    def _reject(
        self, peer: Peer, fec: Prefix, economy: bool, message: Message, code: StatusCode
    ) -> None:
        """LMp.4 to LMp.8, and RFC 3270, 6.4.1."""
        label = message.require(GenericLabel)
        if code is StatusCode.LOOP_DETECTED:  # Every upstream peer's mapping is one: no log line.
            self._context.drops["ldp", "loop_detected"] += 1
        elif code is StatusCode.NO_LABEL_RESOURCES:
            self._context.over_limit("ldp", "fecs_per_peer", f"a mapping from {peer.session.peer}")
        else:
            self._context.drop("ldp", code.name.lower(), f"a mapping from {peer.session.peer}")
        status = Status.of(code, message.id, message.kind)
        peer.session.send(MessageType.LABEL_RELEASE, peer.fec_tlv(fec, economy), label, status)
        if peer.received.get(fec) == label.label:
            peer.forget(fec)
        if fec in self._requester.involved:
            self._requester.defer(peer, fec)
        self._review_mapped(peer, fec)

    def _path(self, peer: Peer, message: Message) -> tuple[int, bytes] | None:
        """A.2.6. The hop count and path vector, or None for a loop."""
        if not (most := peer.session.terms.max_hops):
            return 0, b""
        count, vector = message.find(HopCount), message.find(PathVector)
        hops, path = count.count if count else 0, vector.value if vector else b""
        ids = [path[at : at + 4] for at in range(0, len(path), 4)]
        looped = pack_address(peer.session.local.lsr_id) in ids or max(hops, len(ids)) > most
        return None if looped else (hops, path)

    def _withdraw(self, peer: Peer, message: Message) -> None:
        """A.1.5. `review` withdraws upstream (LWd.8), or asks again (LWd.7)."""
        label = message.find(GenericLabel)
        echo = [label] if label else []

        def is_meant(fec: Prefix) -> bool:
            return fec in peer.received and (not label or label.label == peer.received[fec])

        if (families := _wildcard(message)) is not None:
            fecs = [f for f in peer.received if prefix_family(f) in families and is_meant(f)]
            for fec in fecs:
                peer.forget(fec)
            self._context.for_each(fecs, self._distribution.review)
            peer.session.send(MessageType.LABEL_RELEASE, message.require(Fec), *echo)
            return
        for fec, economy in self._prefixes(message).items():
            meant = is_meant(fec)
            element = peer.fec_tlv(fec, fec in peer.economy_received if meant else economy)
            held = [GenericLabel(peer.received[fec])] if meant else echo
            peer.session.send(MessageType.LABEL_RELEASE, element, *held)
            if meant:
                peer.forget(fec)
                self._distribution.review(fec)
            elif fec not in peer.received:
                self._requester.withdrawn(peer, fec)

    def _release(self, peer: Peer, message: Message) -> None:
        tlv, status = message.find(GenericLabel), message.find(Status)
        label = tlv.label if tlv else None
        if (families := _wildcard(message)) is not None:
            self._advertiser.released_all(peer, families, label)
            for fec in [fec for fec in peer.economy_requests if peer.holdings.get(fec) is None]:
                self._classes.released(peer, fec)
            return
        for fec in self._prefixes(message):
            known = fec in self._advertiser.local
            if status and status.status_code == StatusCode.LOOP_DETECTED and known:
                self._advertiser.released_as_loop(peer, fec, label, status.message_id)
            else:
                self._advertiser.released(peer, fec, label)
            self._classes.released(peer, fec)

    def _request(self, peer: Peer, message: Message) -> None:
        """A.1.1."""
        if isinstance(message.require(Fec).elements[0], TypedWildcard):
            families = (_wildcard(message) or set()) & peer.policy.families
            self._advertiser.offer_all(peer, families, message.id)
            return
        context, next_hops = (
            self._distribution.contexts.requested(message),
            self._distribution.next_hops,
        )
        request = Request(message.id, context, message.find(QueueRequest) is not None)
        looped = self._path(peer, message) is None
        for fec, economy in self._prefixes(message).items():
            waiting = max(len(peer.requests), len(peer.economy_requests))
            if waiting >= self._context.limits.fecs_per_peer // _REQUEST_WEIGHT + 1:
                self._context.over_limit(
                    "ldp", "fecs_per_peer", f"a request of {peer.session.peer}"
                )
                peer.refuse(StatusCode.NO_LABEL_RESOURCES, request)
                continue
            self._classes.requested(peer, fec, economy)
            hops = onward_hops(next_hops.route(fec))
            if looped or any(peer in next_hops.peers_at(hop) for hop in hops):  # LRq.3
                peer.refuse(StatusCode.LOOP_DETECTED, request)
                continue
            self._advertiser.requested(peer, fec, request)
            self._distribution.review(fec)
            self._advertiser.offer(peer, fec)

    def _abort(self, peer: Peer, message: Message) -> None:
        """A.1.3. Our own Request stands (LAbR.8), as we are an ingress too."""
        named = message.require(RequestId)
        for fec in self._prefixes(message):
            if found := [r for r in peer.requests.get(fec, ()) if r.id == named.message_id]:
                self._advertiser.drop_requests(peer, fec, found)
                self._classes.released(peer, fec)
                status = Status.of(StatusCode.LABEL_REQUEST_ABORTED, message.id, message.kind)
                peer.session.send(MessageType.NOTIFICATION, status, named)

    def _prefixes(self, message: Message) -> dict[Prefix, bool]:
        """A message's FECs, which must be prefixes (3.4.1.1), and whether each is economy."""
        prefixes = {}
        for given in message.require(Fec).elements:
            element = given.prefix if isinstance(given, EconomyFec) else given
            if isinstance(element, Wildcard | TypedWildcard):
                raise LdpError(StatusCode.UNKNOWN_FEC, "a wildcard where none may be")
            if isinstance(element, OpaqueFec) and not element.is_prefix:
                raise LdpError(StatusCode.UNKNOWN_FEC, f"FEC element {element.octets[0]:#04x}")
            if (
                isinstance(element, OpaqueFec)
                or prefix_family(element) not in self._advertiser.families
            ):
                raise LdpError(StatusCode.UNSUPPORTED_ADDRESS_FAMILY, "a prefix of another family")
            if is_labellable(element):  # RFC 7552, 7.2
                prefixes[element] = element is not given
        return prefixes


def _wildcard(message: Message) -> set[int] | None:
    """The families that a message's wildcard stands for. None if it has no wildcard."""
    elements = message.require(Fec).elements
    if elements == (Wildcard(),):
        return set(FAMILY_OCTETS)
    if not isinstance(first := elements[0], TypedWildcard):
        return None
    if first.family is None:
        raise LdpError(StatusCode.UNKNOWN_FEC, f"a wildcard of FEC type {first.kind:#04x}")
    return {first.family}
