"""Our own bindings, and keeping every peer's copy of them up to date.

A change sends nothing by itself: it puts the FEC on each peer's backlog. The backlog is worked off
in slices while the peer's connection takes data, and what is sent is the binding of that moment.
"""

from collections import Counter

from lsrd.core.agenda import SLICE, Job
from lsrd.core.context import Context
from lsrd.core.pool import Pool
from lsrd.ldp.peer import Peer
from lsrd.mpls.labels import FIRST_LABEL
from lsrd.wire.address import Prefix
from lsrd.wire.ldp.codes import MessageType, StatusCode
from lsrd.wire.ldp.tlv import DiffservTlv, GenericLabel, RequestId, Tlv

_LONGEST_MAPPING_BASE = 64  # PDU and message headers, FEC, label and request ID


class Advertiser:
    def __init__(self, context: Context, labels: Pool) -> None:
        self._context = context
        self._labels = labels
        self._passengers: dict[Prefix, tuple[Tlv, ...]] = {}
        self._economy: set[Prefix] = set()
        self._creditors: Counter[int] = Counter()  # by retired label: peers that still hold it
        self.peers: dict[Peer, None] = {}
        self.local: dict[Prefix, int] = {}

    def add_peer(self, peer: Peer) -> None:
        self.peers[peer] = None
        peer.backlog = dict.fromkeys(self.local)
        peer.session.on_writable = lambda: self._wake(peer)
        self._wake(peer)

    def remove_peer(self, peer: Peer) -> None:
        del self.peers[peer]
        peer.backlog = {}
        self._context.for_each(peer.owed, self._repay)

    def bind(
        self, fec: Prefix, label: int | None, economy: bool, passengers: tuple[Tlv, ...]
    ) -> None:
        """Set or remove our binding. Its old label is freed once no peer holds it."""
        old = self.local.get(fec)
        economy &= label is not None
        same_class = economy == (fec in self._economy)
        if label == old and same_class and passengers == self._passengers.get(fec, ()):
            return
        if not same_class:
            self._economy ^= {fec}
        if label is None:
            del self.local[fec]
        else:
            self.local[fec] = label
        if passengers:
            self._passengers[fec] = passengers
        else:
            self._passengers.pop(fec, None)
        if old is not None and old != label and old >= FIRST_LABEL:
            self._retire(fec, old)
        for peer in self.peers:
            if label == old and fec not in peer.advertised:
                continue  # What it released stays so (A.1.4).
            if label != old or same_class or peer.session.economy or passengers:
                self.offer(peer, fec)
            else:  # Only the class changed, which it cannot be told.
                (peer.economy_sent.add if economy else peer.economy_sent.discard)(fec)

    def offer(self, peer: Peer, fec: Prefix) -> None:
        if fec in self.local or fec in peer.advertised:
            peer.backlog[fec] = None
            self._wake(peer)
        else:
            peer.backlog.pop(fec, None)

    def released(self, peer: Peer, fec: Prefix, label: int | None) -> None:
        """LRl.2 to LRl.13. Releases are not propagated (LRl.9), as retention is liberal."""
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
        else:
            return
        for held in peer.owed.intersection(freed):
            peer.owed.remove(held)
            self._repay(held)

    def released_all(self, peer: Peer, label: int | None) -> None:
        for fec, labels in list(peer.withdrawn.items()):
            for held in [held for held in labels if label in (None, held)]:
                self.released(peer, fec, held)
        for fec in [fec for fec, held in peer.advertised.items() if label in (None, held)]:
            self.released(peer, fec, label)

    def _retire(self, fec: Prefix, label: int) -> None:
        holders = [peer for peer in self.peers if peer.advertised.get(fec) == label]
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
        try:
            while peer.backlog and peer.session.writable:
                for _ in range(min(SLICE, len(peer.backlog))):
                    self._send(peer, peer.backlog.popitem()[0])
                yield
            if not peer.backlog:
                peer.backlog = {}  # An emptied dict keeps its memory.
        finally:
            peer.sending = False

    def _send(self, peer: Peer, fec: Prefix) -> None:
        label, sent = self.local.get(fec), peer.advertised.get(fec)
        if sent is not None and sent != label:
            element = peer.fec_tlv(fec, fec in peer.economy_sent)
            peer.session.send(MessageType.LABEL_WITHDRAW, element, GenericLabel(sent))
            peer.withdrawn.setdefault(fec, []).append(sent)
            del peer.advertised[fec]
        economy = fec in self._economy
        (peer.economy_sent.add if economy else peer.economy_sent.discard)(fec)
        if label is None:
            return
        extra = self._passengers.get(fec, ())
        if sum(len(tlv.encode()) for tlv in extra) > peer.session.max_pdu - _LONGEST_MAPPING_BASE:
            extra = ()  # An oversize PDU would cost the session.
        if fec in peer.requests:
            extra = _answer(peer, fec, extra)
        element = peer.fec_tlv(fec, economy)
        peer.session.send(MessageType.LABEL_MAPPING, element, GenericLabel(label), *extra)
        peer.advertised[fec] = label


def _answer(peer: Peer, fec: Prefix, extra: tuple[Tlv, ...]) -> tuple[Tlv, ...]:
    """What a Mapping carries when a Request waits for it (RFC 3270, 6.4.2).

    A FEC has one LSP here. A Request for another kind is refused, and that one offered unasked.
    """
    request_id, asked = peer.requests.pop(fec), peer.requested_contexts.pop(fec, None)
    own = next((tlv for tlv in extra if isinstance(tlv, DiffservTlv)), None)
    if asked != (own.context() if own else None):
        peer.refuse(StatusCode.CONTEXT_ALLOCATION_FAILURE, request_id, asked)
        return extra
    return (RequestId(request_id), *(tlv for tlv in extra if tlv is not own))
