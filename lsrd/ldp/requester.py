"""Asking on-demand peers for labels, and keeping only those in use (RFC 5036, 2.6.2.1 and 2.6.3).

We ask each next hop of each FEC as soon as it is one ("Request When Needed"), so a Request from
upstream never needs passing on. Ours carry the Queue Request TLV of RFC 7032: a peer that knows it
waits for a route, and does not have to be asked again and again over a satellite.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from lsrd.core.agenda import Backoff, Timer
from lsrd.core.context import Context
from lsrd.ldp.economy.classes import Classes
from lsrd.ldp.peer import Peer
from lsrd.wire.address import Prefix
from lsrd.wire.ldp.codes import MessageType, StatusCode
from lsrd.wire.ldp.tlv import QueueRequest, RequestId


@dataclass(slots=True)
class _Source:
    """An on-demand peer."""

    retry: Timer
    backoff: Backoff = field(default_factory=lambda: Backoff(2, 60))
    outstanding: dict[Prefix, int] = field(default_factory=dict)
    by_id: dict[int, Prefix] = field(default_factory=dict)
    deferred: set[Prefix] = field(default_factory=set)
    unasked: set[Prefix] = field(default_factory=set)
    """These mappings may have crossed our Release, so it may not count them as ours."""
    exhausted: bool = False
    """It has said that it has no labels left (A.1.9)."""

    def settle(self, fec: Prefix) -> int | None:
        if (request_id := self.outstanding.pop(fec, None)) is not None:
            del self.by_id[request_id]
        return request_id


class Requester:
    def __init__(
        self, context: Context, classes: Classes, review: Callable[[Prefix], None]
    ) -> None:
        self._context = context
        self._classes = classes
        self._review = review
        self.sources: dict[Peer, _Source] = {}
        self.involved: dict[Prefix, tuple[Peer, ...]] = {}
        """The on-demand peers that have given a label for a FEC, or been asked for one."""

    def add_peer(self, peer: Peer) -> None:
        if peer.session.on_demand:
            self.sources[peer] = _Source(Timer(self._context, self._retry, peer))

    def remove_peer(self, peer: Peer) -> None:
        if source := self.sources.pop(peer, None):
            source.retry.cancel()
            for fec in (*peer.received, *source.outstanding, *source.deferred):
                self._involve(fec, [p for p in self.involved.get(fec, ()) if p is not peer])

    def review(self, fec: Prefix, next_hops: Collection[Peer], blocked: bool) -> None:
        """FEC.4 and NH.3 to NH.15. A blocked ES-LSP keeps the labels that it has."""
        wanted = [peer for peer in next_hops if peer in self.sources and peer.may_give(fec)]
        for peer in wanted:
            self._ask(peer, fec)
        for peer in self.involved.get(fec, ()):
            if peer in wanted or peer not in self.sources:
                continue
            self.sources[peer].deferred.discard(fec)
            self.sources[peer].unasked.discard(fec)
            if (request_id := self.sources[peer].settle(fec)) is not None:
                abort = peer.fec_tlv(fec, False), RequestId(request_id)
                peer.session.send(MessageType.LABEL_ABORT, *abort)
                peer.economy_asked.discard(fec)
            if fec in peer.received and blocked:
                wanted.append(peer)
            elif fec in peer.received:
                peer.release(fec)
        self._involve(fec, wanted)

    def withdrawn(self, peer: Peer, fec: Prefix) -> None:
        """Our Release may cancel the answer to a Request that is under way, so ask anew."""
        if (source := self.sources.get(peer)) and source.settle(fec) is not None:
            self._review(fec)

    def mapped(self, peer: Peer, fec: Prefix, held: bool) -> None:
        """LMp.1 and LMp.2. The review that follows releases what we do not want (LMp.13)."""
        if source := self.sources.get(peer):
            if source.settle(fec) is None and not held:
                source.unasked.add(fec)
            source.deferred.discard(fec)
            if not source.deferred:
                source.backoff.reset()
            if peer not in self.involved.get(fec, ()):
                self._involve(fec, [*self.involved.get(fec, ()), peer])

    def defer(self, peer: Peer, fec: Prefix) -> None:
        """Ask again after a while (A.1.10, A.1.11)."""
        if source := self.sources.get(peer):
            source.settle(fec)
            source.deferred.add(fec)
            peer.economy_asked.discard(fec)
            if not source.retry.running:
                source.retry.start(source.backoff.next())

    def notified(self, peer: Peer, status: int, request_id: int) -> bool:
        """False if the Notification is not about our Requests."""
        if (source := self.sources.get(peer)) is None:
            return False
        if status == StatusCode.LABEL_RESOURCES_AVAILABLE:  # A.1.12
            source.retry.start(0)
        elif (fec := source.by_id.get(request_id)) is not None:
            source.exhausted |= status == StatusCode.NO_LABEL_RESOURCES
            self.defer(peer, fec)
        else:
            return status == StatusCode.LABEL_REQUEST_ABORTED  # A.1.8
        return True

    def _ask(self, peer: Peer, fec: Prefix) -> None:
        source = self.sources[peer]
        has = fec in peer.received and fec not in peer.stale and fec not in source.unasked
        source.unasked.discard(fec)
        if has or fec in source.outstanding or fec in source.deferred:
            return
        if source.exhausted:  # SLRq.6
            self.defer(peer, fec)
            return
        request_id = peer.request(fec, self._classes.asking(fec, peer), QueueRequest())
        source.outstanding[fec], source.by_id[request_id] = request_id, fec

    def _involve(self, fec: Prefix, peers: list[Peer]) -> None:
        if peers:
            self.involved[fec] = tuple(peers)
        else:
            self.involved.pop(fec, None)

    def _retry(self, peer: Peer) -> None:
        """A.1.15."""
        source = self.sources[peer]
        deferred, source.deferred, source.exhausted = source.deferred, set(), False
        self._context.for_each(deferred, self._review)
