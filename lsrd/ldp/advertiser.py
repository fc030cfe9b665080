"""Our own bindings, and keeping every peer's copy of them up to date.

A change sends nothing by itself: it puts the FEC on each peer's backlog. The backlog is worked off
in slices while the peer's connection takes data, and what is sent is the binding of that moment. An
on-demand peer hears only of the FECs that it holds or has asked for, and costs nothing for others.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from itertools import compress, filterfalse

from lsrd.core.agenda import BULK_SLICE, SLICE, Job
from lsrd.core.context import Context
from lsrd.core.pool import Pool
from lsrd.ldp.holdings import Holdings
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
            peer.holdings, peer.ends_due = Holdings(self.local), dict.fromkeys(peer.policy.families)
            self._promise(peer)
            self._wake(peer)

    def remove_peer(self, peer: Peer) -> None:
        del self.peers[peer]
        self._flooded.pop(peer, None)
        for fec in (*peer.requests, *dict(peer.holdings.items() if peer.session.on_demand else ())):
            self._lose_interest(peer, fec)
        peer.holdings, peer.requests = Holdings({}), {}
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
        for peer in self._flooded if label != old else ():
            peer.holdings.postpone(fec)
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
            if label == old and peer.holdings.get(fec) is None and fec not in peer.looped:
                continue  # What it released stays so (A.1.4).
            if label != old or same_class or peer.session.economy or extras:
                self.offer(peer, fec)
            else:  # Only the class changed, which it cannot be told.
                (peer.economy_sent.add if economy else peer.economy_sent.discard)(fec)

    def rebind(self, fec: Prefix, label: int | None) -> None:
        """Change a binding's label, and nothing else."""
        extras = () if label is None else self._extras.get(fec, ())
        self.bind(fec, label, fec in self._economy, extras)

    def bind_new(self, fecs: Sequence[Prefix], labels: Sequence[int]) -> None:
        """`bind`, for many plain FECs that had no binding, and that nobody has asked for."""
        self.local.update(zip(fecs, labels, strict=True))
        for peer in self._flooded:
            peer.holdings.postpone_new(fecs)
            self._wake(peer)

    def offer(self, peer: Peer, fec: Prefix) -> None:
        if fec in self.local or peer.holdings.get(fec) is not None or fec in peer.requests:
            peer.holdings.postpone(fec)
            self._wake(peer)
        else:
            peer.holdings.backlog.pop(fec, None)

    def offer_all(self, peer: Peer, families: Collection[int], request_id: int) -> None:
        """Answer a Request for a typed wildcard."""

        def postpone_all(fecs: list[Prefix]) -> Job:
            for number, fec in enumerate(fecs, 1):
                if prefix_family(fec) in fresh and peer in self.peers:
                    peer.holdings.postpone(fec)
                if number % BULK_SLICE == 0:
                    yield
            peer.answering -= 1
            self._wake(peer)

        fresh = [family for family in families if not peer.ends_due.get(family)]
        peer.ends_due |= dict.fromkeys(families, request_id)
        if fresh:  # Else an answer is on its way already.
            peer.answering += 1
            self._context.spawn(postpone_all(list(self.local)))

    def refilter(self, peer: Peer) -> None:
        """What it may have has changed."""

        def check(fec: Prefix) -> None:
            if peer in self.peers and (peer.holdings.get(fec) is not None) != peer.may_have(fec):
                self.offer(peer, fec)

        fecs = (
            (*dict(peer.holdings.items()), *peer.requests) if peer.session.on_demand else self.local
        )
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
        elif (sent := peer.holdings.get(fec)) is not None and label in (None, sent):
            freed = [sent]
            peer.holdings.set(fec, None)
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
            if not peer.session.on_demand:  # Such a peer asks again by itself.
                peer.looped.add(fec)

    def released_all(self, peer: Peer, families: Collection[int], label: int | None) -> None:
        for fec, labels in list(peer.withdrawn.items()):
            for held in [
                h for h in labels if label in (None, h) and prefix_family(fec) in families
            ]:
                self.released(peer, fec, held)
        for fec, held in peer.holdings.items():
            if label in (None, held) and prefix_family(fec) in families:
                self.released(peer, fec, label)

    def _promise(self, peer: Peer) -> None:
        unusual = (
            self._extras.keys() | self._economy if self._is_unfiltered(peer) else self.local.keys()
        )
        fecs, labels = list(self.local), list(self.local.values())
        if unusual:
            peer.holdings.postpone_new(unusual)
            usual = [fec not in unusual for fec in fecs]
            fecs, labels = list(compress(fecs, usual)), list(compress(labels, usual))
        peer.holdings.promised = fecs, labels

    def _is_unfiltered(self, peer: Peer) -> bool:
        return peer.policy.advertise is None and peer.policy.families >= self.families

    def _review_interest(self, peer: Peer, fec: Prefix) -> None:
        if fec in peer.requests or (peer.session.on_demand and peer.holdings.get(fec) is not None):
            self.interested.setdefault(fec, {})[peer] = None
        else:
            self._lose_interest(peer, fec)

    def _lose_interest(self, peer: Peer, fec: Prefix) -> None:
        if peers := self.interested.get(fec):
            peers.pop(peer, None)
            if not peers:
                del self.interested[fec]

    def _retire(self, fec: Prefix, label: int, audience: Iterable[Peer]) -> None:
        holders = [peer for peer in audience if peer.holdings.get(fec) == label]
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
            fecs, labels = peer.holdings.promised
            while fecs and peer.session.writable and peer in self.peers:
                peer.session.send_mappings(fecs[-BULK_SLICE:], labels[-BULK_SLICE:])
                del fecs[-BULK_SLICE:], labels[-BULK_SLICE:]
                yield
            while peer.holdings.backlog and peer.session.writable and not fecs:
                others = list(self._send_plain(peer, peer.holdings.take(size)).items())
                peer.holdings.backlog.update(others[SLICE:])
                for fec, sent in others[:SLICE]:
                    self._send(peer, fec, sent)
                size = SLICE if len(others) > SLICE // 2 else BULK_SLICE
                if peer.holdings.backlog:
                    yield
            if not (peer.holdings.due or self.settling or peer.answering):
                self._send_ends(peer)
        finally:
            peer.sending = False

    def _send_plain(self, peer: Peer, held: dict[Prefix, int | None]) -> dict[Prefix, int | None]:
        """Send in bulk the FECs for which `_send` would send one bare Mapping. Returns the rest."""
        if peer.session.on_demand or any(peer.ends_due.values()):
            return held
        unusual = set(filterfalse(self.local.__contains__, held))
        if set(held.values()) != {None}:
            unusual.update(fec for fec, label in held.items() if label is not None)
        for table in (peer.requests, peer.looped, self._extras, self._economy):
            if table:
                unusual.update(filter(table.__contains__, held))
        if not self._is_unfiltered(peer):
            unusual.update(filterfalse(peer.may_have, held))
        plain = list(filterfalse(unusual.__contains__, held))
        peer.session.send_mappings(plain, list(map(self.local.__getitem__, plain)))
        return {fec: label for fec, label in held.items() if fec in unusual} if unusual else {}

    def _send(self, peer: Peer, fec: Prefix, sent: int | None) -> None:
        label = self.local.get(fec) if peer.may_have(fec) else None
        if sent is not None and sent != label:
            element = peer.fec_tlv(fec, fec in peer.economy_sent)
            peer.session.send(MessageType.LABEL_WITHDRAW, element, GenericLabel(sent))
            peer.withdrawn.setdefault(fec, []).append(sent)
        peer.holdings.set(fec, None)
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
        peer.holdings.set(fec, label)
        if economy:
            peer.economy_sent.add(fec)

    def _send_ends(self, peer: Peer) -> None:
        """RFC 5919, section 4."""
        ends, peer.ends_due = peer.ends_due, {}
        for family in sorted(ends) if peer.session.knows_end_of_lib else ():
            wildcard = Fec((TypedWildcard.of_prefixes(family),))
            peer.session.send(MessageType.NOTIFICATION, Status.of(StatusCode.END_OF_LIB), wildcard)
