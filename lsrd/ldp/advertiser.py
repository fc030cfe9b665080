"""Our own bindings, and keeping every peer's copy of them up to date.

A change sends nothing by itself: it puts the FEC on each peer's backlog. The backlog is worked off
in slices while the peer's connection takes data, and what is sent is the binding of that moment. An
on-demand peer hears only of the FECs that it holds or has asked for, and costs nothing for others.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence

from lsrd.core.agenda import BULK_SLICE, SLICE, Job
from lsrd.core.context import Context
from lsrd.core.pool import Pool
from lsrd.ldp.peer import Peer, Request
from lsrd.mpls.labels import FIRST_LABEL
from lsrd.wire.address import Prefix, prefix_family
from lsrd.wire.ldp.codes import MessageType, StatusCode
from lsrd.wire.ldp.fec import TypedWildcard
from lsrd.wire.ldp.tlv import DiffservTlv, Fec, GenericLabel, RequestId, Status, Tlv, UnknownTlv

_LONGEST_MAPPING_BASE = 64  # PDU and message headers, FEC, label and request ID
_MOST_REQUESTS = 8  # of one peer for one FEC


class Advertiser:
    def __init__(self, context: Context, labels: Pool) -> None:
        self._context = context
        self._labels = labels
        self._extras: dict[Prefix, tuple[Tlv, ...]] = {}
        self._economy: set[Prefix] = set()
        self._creditors: Counter[int] = Counter()  # by retired label: peers that still hold it
        self._flooded: dict[Peer, None] = {}
        self.interested: dict[Prefix, dict[Peer, None]] = {}
        """The peers that wait for an answer, and the on-demand ones that hold a label."""
        self.peers: dict[Peer, None] = {}
        self.local: dict[Prefix, int] = {}
        self.families: frozenset[int] = frozenset()
        self.settling = 0
        """While this is not 0, bindings are still being made, so no LIB has its end."""

    def add_peer(self, peer: Peer) -> None:
        self.peers[peer] = None
        peer.session.on_writable = lambda: self._wake(peer)
        if not peer.session.on_demand:
            self._flooded[peer] = None
            self.offer_all(peer, dict.fromkeys(peer.policy.families))

    def remove_peer(self, peer: Peer) -> None:
        del self.peers[peer]
        self._flooded.pop(peer, None)
        for fec in (*peer.requests, *(peer.advertised if peer.session.on_demand else ())):
            self._lose_interest(peer, fec)
        peer.backlog, peer.advertised, peer.requests = {}, {}, {}
        self._context.for_each(peer.owed, self._repay)

    def settled(self) -> None:
        self.settling -= 1
        for peer in self.peers:
            if peer.ends_due:
                self._wake(peer)

    def bind(self, fec: Prefix, label: int | None, economy: bool, extras: tuple[Tlv, ...]) -> None:
        """Set or remove our binding. Its old label is freed once no peer holds it."""
        old = self.local.get(fec)
        economy &= label is not None
        same_class = economy == (fec in self._economy)
        if label == old and same_class and extras == self._extras.get(fec, ()):
            return
        if not same_class:
            self._economy ^= {fec}
        if label is None:
            del self.local[fec]
        else:
            self.local[fec] = label
        if extras:
            self._extras[fec] = extras
        else:
            self._extras.pop(fec, None)
        audience = self._flooded | self.interested.get(fec, {})
        if old is not None and old != label and old >= FIRST_LABEL:
            self._retire(fec, old, audience)
        for peer in audience:
            if label == old and fec not in peer.advertised and fec not in peer.looped:
                continue  # What it released stays so (A.1.4).
            if label != old or same_class or peer.session.economy or extras:
                self.offer(peer, fec)
            else:  # Only the class changed, which it cannot be told.
                (peer.economy_sent.add if economy else peer.economy_sent.discard)(fec)

    def bind_new(self, fecs: Sequence[Prefix], labels: Sequence[int]) -> None:
        """`bind`, for many plain FECs that had no binding, and that nobody has asked for."""
        self.local.update(zip(fecs, labels, strict=True))
        for peer in self._flooded:
            peer.backlog.update(dict.fromkeys(fecs))
            self._wake(peer)

    def offer(self, peer: Peer, fec: Prefix) -> None:
        if fec in self.local or fec in peer.advertised or fec in peer.requests:
            peer.backlog[fec] = None
            self._wake(peer)
        else:
            peer.backlog.pop(fec, None)

    def offer_all(self, peer: Peer, ends: dict[int, int | None]) -> None:
        """All bindings of these families, each followed by End-of-LIB for the Request given."""
        fecs: Iterable[Prefix] = self.local
        if not ends.keys() >= self.families:
            fecs = [fec for fec in fecs if prefix_family(fec) in ends]
        peer.backlog = dict.fromkeys(fecs) | peer.backlog if peer.backlog else dict.fromkeys(fecs)
        peer.ends_due |= ends
        self._wake(peer)

    def refilter(self, peer: Peer) -> None:
        """What it may have has changed."""

        def check(fec: Prefix) -> None:
            if peer in self.peers and (fec in peer.advertised) != peer.may_have(fec):
                self.offer(peer, fec)

        fecs = (*peer.advertised, *peer.requests) if peer.session.on_demand else self.local
        self._context.for_each(fecs, check)

    def requested(self, peer: Peer, fec: Prefix, request: Request) -> None:
        """LRq.6 to LRq.8."""
        waiting = peer.requests.setdefault(fec, [])
        if all(other.id != request.id for other in waiting):
            waiting.append(request)
            if len(waiting) > _MOST_REQUESTS:
                peer.refuse(StatusCode.NO_LABEL_RESOURCES, waiting.pop(0))
        self.interested.setdefault(fec, {})[peer] = None

    def drop_requests(self, peer: Peer, fec: Prefix, which: Collection[Request]) -> None:
        if left := [request for request in peer.requests.pop(fec, ()) if request not in which]:
            peer.requests[fec] = left
        self._review_interest(peer, fec)

    def refuse(self, peer: Peer, fec: Prefix, status: StatusCode) -> None:
        waiting = peer.requests.get(fec, ())
        refused = [each for each in waiting if not each.queued or status is not StatusCode.NO_ROUTE]
        for request in refused:
            peer.refuse(status, request)
            peer.told_no_labels |= status is StatusCode.NO_LABEL_RESOURCES
        self.drop_requests(peer, fec, refused)

    def released(self, peer: Peer, fec: Prefix, label: int | None) -> None:
        """LRl.2 to LRl.13. None is passed on (LRl.9): we are an ingress of each FEC ourselves."""
        outstanding = peer.withdrawn.get(fec, [])
        if outstanding and (label is None or label in outstanding):
            # It answers a Withdraw, and says nothing of any Mapping that we sent after that.
            freed = outstanding.copy() if label is None else [label]
            for held in freed:
                outstanding.remove(held)
            if not outstanding:
                del peer.withdrawn[fec]
        elif fec in peer.advertised and label in (None, peer.advertised[fec]):
            freed = [peer.advertised.pop(fec)]
            peer.economy_sent.discard(fec)
            self._review_interest(peer, fec)
        else:
            return
        for held in peer.owed.intersection(freed):
            peer.owed.remove(held)
            self._repay(held)

    def released_as_loop(self, peer: Peer, fec: Prefix, label: int | None, mapping_id: int) -> None:
        """It will want to hear when the path changes. A later Mapping may have told it already."""
        if peer.last_mappings.get(fec, mapping_id) == mapping_id or not mapping_id:
            self.released(peer, fec, label)
            peer.looped.add(fec)

    def released_all(self, peer: Peer, families: Collection[int], label: int | None) -> None:
        for fec, labels in list(peer.withdrawn.items()):
            for held in [
                h for h in labels if label in (None, h) and prefix_family(fec) in families
            ]:
                self.released(peer, fec, held)
        for fec in [fec for fec, held in peer.advertised.items() if label in (None, held)]:
            if prefix_family(fec) in families:
                self.released(peer, fec, label)

    def _review_interest(self, peer: Peer, fec: Prefix) -> None:
        if fec in peer.requests or (peer.session.on_demand and fec in peer.advertised):
            self.interested.setdefault(fec, {})[peer] = None
        else:
            self._lose_interest(peer, fec)

    def _lose_interest(self, peer: Peer, fec: Prefix) -> None:
        if peers := self.interested.get(fec):
            peers.pop(peer, None)
            if not peers:
                del self.interested[fec]

    def _retire(self, fec: Prefix, label: int, audience: Iterable[Peer]) -> None:
        holders = [peer for peer in audience if peer.advertised.get(fec) == label]
        for peer in holders:
            peer.owed.add(label)
        if holders:
            self._creditors[label] = len(holders)
        else:
            self._labels.free(label)

    def _repay(self, label: int) -> None:
        self._creditors[label] -= 1
        if not self._creditors[label]:
            del self._creditors[label]
            self._labels.free(label)

    def _wake(self, peer: Peer) -> None:
        if not peer.sending:
            peer.sending = True
            self._context.spawn(self._work_off(peer))

    def _work_off(self, peer: Peer) -> Job:
        size = SLICE
        try:
            while peer.backlog and peer.session.writable:
                take = peer.backlog.popitem
                fecs = [take()[0] for _ in range(min(size, len(peer.backlog)))]
                others = self._send_plain(peer, fecs)
                peer.backlog.update(dict.fromkeys(others[SLICE:]))
                for fec in others[:SLICE]:
                    self._send(peer, fec)
                size = SLICE if len(others) > SLICE // 2 else BULK_SLICE
                if peer.backlog:
                    yield
            if not peer.backlog:
                peer.backlog = {}  # An emptied dict keeps its memory.
                if not self.settling:
                    self._send_ends(peer)
        finally:
            peer.sending = False

    def _send_plain(self, peer: Peer, fecs: list[Prefix]) -> list[Prefix]:
        """Send in bulk the FECs for which `_send` would send one bare Mapping. Returns the rest."""
        if peer.session.on_demand or any(peer.ends_due.values()):
            return fecs
        unusual = (
            set(fecs).difference(self.local)
            if not all(map(self.local.__contains__, fecs))
            else set()
        )
        for table in (peer.advertised, peer.requests, peer.looped, self._extras, self._economy):
            if table:
                unusual.update(filter(table.__contains__, fecs))
        plain = [fec for fec in fecs if fec not in unusual] if unusual else fecs
        if peer.policy.advertise is not None or not peer.policy.families >= self.families:
            plain = list(filter(peer.may_have, plain))
        peer.session.send_mappings(plain, self.local)
        peer.advertised.update(zip(plain, map(self.local.__getitem__, plain), strict=True))
        return [fec for fec in fecs if fec in unusual] if unusual else []

    def _send(self, peer: Peer, fec: Prefix) -> None:
        sent = peer.advertised.get(fec)
        label = self.local.get(fec) if peer.may_have(fec) else None
        if sent is not None and sent != label:
            element = peer.fec_tlv(fec, fec in peer.economy_sent)
            peer.session.send(MessageType.LABEL_WITHDRAW, element, GenericLabel(sent))
            peer.withdrawn.setdefault(fec, []).append(sent)
            del peer.advertised[fec]
        peer.looped.discard(fec)
        peer.last_mappings.pop(fec, None)
        peer.economy_sent.discard(fec)
        wildcard = peer.ends_due.get(prefix_family(fec))
        if label is None:
            if not peer.may_have(fec):
                self.refuse(peer, fec, StatusCode.NO_ROUTE)
        elif not peer.session.on_demand or wildcard or fec in peer.requests or sent == label:
            self._send_mapping(peer, fec, label, wildcard)
        self._review_interest(peer, fec)

    def _send_mapping(self, peer: Peer, fec: Prefix, label: int, wildcard: int | None) -> None:
        extras, economy = self._extras.get(fec, ()), fec in self._economy
        if sum(len(tlv.encode()) for tlv in extras) > peer.session.max_pdu - _LONGEST_MAPPING_BASE:
            # An oversize PDU would cost the session.
            extras = tuple(
                t for t in extras if not isinstance(t, UnknownTlv) and len(t.encode()) < 80
            )
        own = next((tlv for tlv in extras if isinstance(tlv, DiffservTlv)), None)
        start, answered = (peer.fec_tlv(fec, economy), GenericLabel(label)), False
        for request in peer.requests.pop(fec, ()):
            # A FEC has one LSP here, so a Request for another kind is refused, and that one offered
            # unasked. An answer leaves out the Diff-Serv TLV (RFC 3270, 6.4.2).
            if request.context != (own.context() if own else None):
                peer.refuse(StatusCode.CONTEXT_ALLOCATION_FAILURE, request)
            else:
                rest = (tlv for tlv in extras if tlv is not own)
                peer.session.send(MessageType.LABEL_MAPPING, *start, RequestId(request.id), *rest)
                answered = True
        if not answered:
            asked = [RequestId(wildcard)] if wildcard and not own else []
            sent = peer.session.send(MessageType.LABEL_MAPPING, *start, *asked, *extras)
            if peer.session.terms.max_hops:
                peer.last_mappings[fec] = sent
        peer.advertised[fec] = label
        if economy:
            peer.economy_sent.add(fec)

    def _send_ends(self, peer: Peer) -> None:
        """RFC 5919, section 4."""
        ends, peer.ends_due = peer.ends_due, {}
        for family in sorted(ends) if peer.session.knows_end_of_lib else ():
            wildcard = Fec((TypedWildcard.of_prefixes(family),))
            peer.session.send(MessageType.NOTIFICATION, Status.of(StatusCode.END_OF_LIB), wildcard)
