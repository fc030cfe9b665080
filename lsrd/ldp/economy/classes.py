"""Which FECs are economy, and spreading that downstream.

The class travels upstream in mappings and downstream in requests. A router asks only because of
its own configuration or of a request from further upstream, never because of a mapping. So no two
routers can keep each other economy once the configuration that started it is gone.

An ES Label Request stands until a plain one, or a Release, for the same FEC.
"""

from collections.abc import Callable, Iterable
from functools import partial

from lsrd.core.agenda import Timer
from lsrd.core.context import Context
from lsrd.ldp.peer import Peer
from lsrd.wire.address import Address, Prefix, make_prefix, prefix_address, prefix_length


class Classes:
    def __init__(self, context: Context, review: Callable[[Prefix], None]) -> None:
        self._context = context
        self._review = review
        self._configured: frozenset[Prefix] = frozenset()
        self._lengths: list[int] = []
        self._longest_block = 0.0
        # By FEC and LSR ID. The value is the set that lists the FEC, and so names the session.
        self.askers: dict[Prefix, dict[Address, set[Prefix]]] = {}
        self._asked: dict[Prefix, Peer] = {}

    def configure(self, prefixes: Iterable[Prefix], longest_block: float) -> None:
        self._longest_block = longest_block
        self._configured = frozenset(prefixes)
        self._lengths = sorted({prefix_length(prefix) for prefix in self._configured})

    def is_wanted(self, fec: Prefix, downstream: Peer | None) -> bool:
        """Whether our configuration or an upstream router makes it economy."""
        for length in self._lengths:
            if length > prefix_length(fec):
                break
            if make_prefix(prefix_address(fec), length) in self._configured:
                return True
        askers = self.askers.get(fec)
        return bool(askers and any(not downstream or a != downstream.lsr_id for a in askers))

    def requested(self, peer: Peer, fec: Prefix, economy: bool) -> None:
        if economy:
            peer.economy_requests.add(fec)
            self.askers.setdefault(fec, {})[peer.lsr_id] = peer.economy_requests
        elif requests := self.askers.get(fec, {}).get(peer.lsr_id):
            self._forget(peer.lsr_id, requests, fec)

    def released(self, peer: Peer, fec: Prefix) -> None:
        if fec in peer.economy_requests:
            self._forget(peer.lsr_id, peer.economy_requests, fec)

    def linger(self, lsr_id: Address, requests: set[Prefix], lost_at: float) -> None:
        """A lost peer's requests outlast its block, lest our own neighbours hear of a change."""
        end = lost_at + self._longest_block
        if requests and self._context.now < end:
            Timer(self._context, self.linger, lsr_id, requests, lost_at).start_at(end)
        else:
            self._context.for_each(requests, partial(self._forget, lsr_id, requests))

    def has_asked(self, fec: Prefix) -> bool:
        return fec in self._asked

    def is_awaiting(self, fec: Prefix) -> bool:
        """Whether an on-demand peer has our ES Request, and has yet to answer it."""
        asked = self._asked.get(fec)
        return bool(asked and asked.session.on_demand and fec not in asked.received)

    def asking(self, fec: Prefix, downstream: Peer) -> bool:
        """Whether a Request that is about to go to an on-demand peer should be an ES one."""
        wanted = downstream.session.economy and self.is_wanted(fec, downstream)
        if wanted:
            downstream.economy_asked.add(fec)
            self._asked.setdefault(fec, downstream)
        return wanted

    def spread(self, fec: Prefix, downstream: Peer | None) -> None:
        """Make sure that `downstream` knows the FEC for economy, and that we ask nobody else."""
        former = self._asked.get(fec)
        if former and former is not downstream:
            del self._asked[fec]
            if fec in former.economy_asked:
                former.economy_asked.remove(fec)
                former.request(fec, False)
        if downstream is None or not downstream.session.economy:
            return
        # If it says economy, it needs no asking, unless that may be the echo of an old request.
        if (
            fec in downstream.economy_received
            and not former
            and fec not in downstream.economy_asked
        ):
            return
        self._asked[fec] = downstream
        if fec not in downstream.economy_asked:
            downstream.economy_asked.add(fec)
            downstream.request(fec, True)

    def _forget(self, lsr_id: Address, requests: set[Prefix], fec: Prefix) -> None:
        requests.discard(fec)
        askers = self.askers.get(fec, {})
        if askers.get(lsr_id) is requests:
            del askers[lsr_id]
            if not askers:
                del self.askers[fec]
            self._review(fec)
