"""What forwarding entries share: adjacencies, fallback switches and queues, each while in use."""

from collections import Counter
from dataclasses import dataclass
from typing import Protocol

from lsrd.core.pool import Pool
from lsrd.forwarding.model import Accelerator, Action, Adjacency, Count
from lsrd.mpls.fib import Fallback, Nhlfe
from lsrd.mpls.rib import NextHop, Rib

MOST_SHARED = 0xFFFF  # of adjacencies, and of fallback switches


class Resolver(Protocol):
    def watch(self, hop: NextHop) -> bytes | None:
        """Keep its link address resolved. Returns that, if it is known already."""

    def forget(self, hop: NextHop) -> None: ...


@dataclass(slots=True)
class _Switch:
    number: int
    detour: NextHop | None
    users: int = 0


class Hops:
    def __init__(self, rib: Rib, resolver: Resolver, accelerator: Accelerator) -> None:
        self._rib = rib
        self._resolver = resolver
        self._accelerator = accelerator
        self._adjacency_numbers = Pool(1, MOST_SHARED)
        self._switch_numbers = Pool(1, MOST_SHARED)
        self._switches: dict[Fallback, _Switch] = {}
        self._queue_users: Counter[int] = Counter()
        self.adjacencies: dict[NextHop, Adjacency] = {}
        self.queue_counts: dict[int, Count] = {}

    def hold(self, nhlfe: Nhlfe) -> Action:
        adjacency = switch = qid = 0
        if nhlfe.out_label is not None:
            adjacency = self.hold_hop(nhlfe.egress.hop).number
            if qid := nhlfe.egress.qid or 0:
                self._queue_users[qid] += 1
        if fallback := nhlfe.fallback:
            if fallback not in self._switches:
                number = _take(self._switch_numbers, "fallback switches")
                self._switches[fallback] = _Switch(number, fallback.detour)
                if fallback.detour:
                    self.hold_hop(fallback.detour)
                self.fallback_changed(fallback)
            self._switches[fallback].users += 1
            switch = self._switches[fallback].number
        return Action(nhlfe.labels, adjacency, switch, qid)

    def release(self, nhlfe: Nhlfe) -> None:
        if nhlfe.out_label is not None:
            self.release_hop(nhlfe.egress.hop)
            if qid := nhlfe.egress.qid:
                self._queue_users[qid] -= 1
                if not self._queue_users[qid]:
                    del self._queue_users[qid]
                    self.queue_counts.pop(qid, None)
                    self._accelerator.remove_queue(qid)
        if nhlfe.fallback:
            switch = self._switches[nhlfe.fallback]
            switch.users -= 1
            if not switch.users:
                del self._switches[nhlfe.fallback]
                self._switch_numbers.free(switch.number)
                if switch.detour:
                    self.release_hop(switch.detour)

    def hold_hop(self, hop: NextHop) -> Adjacency:
        if hop not in self.adjacencies:
            number = _take(self._adjacency_numbers, "next hops")
            self.adjacencies[hop] = Adjacency(number, hop.interface, mac=self._resolver.watch(hop))
            self.refresh(self.adjacencies[hop])
        adjacency = self.adjacencies[hop]
        adjacency.users += 1
        return adjacency

    def release_hop(self, hop: NextHop) -> None:
        self.adjacencies[hop].users -= 1
        if not self.adjacencies[hop].users:
            self._adjacency_numbers.free(self.adjacencies.pop(hop).number)
            self._resolver.forget(hop)

    def fallback_changed(self, fallback: Fallback) -> None:
        if switch := self._switches.get(fallback):
            detour = self.adjacencies[fallback.detour].number if fallback.detour else 0
            self._accelerator.set_fallback(switch.number, fallback.active, detour)

    def refresh(self, adjacency: Adjacency) -> None:
        """Its link address has changed, or its interface has."""
        interface = self._rib.interfaces.get(adjacency.interface)
        own = interface.mac if interface else None
        adjacency.header = adjacency.mac + own if adjacency.mac and own else b""
        adjacency.mtu = interface.mtu if interface else 0
        self._accelerator.set_adjacency(adjacency)


def _take(pool: Pool, what: str) -> int:
    if (number := pool.allocate()) is None:
        raise OverflowError(f"forwarding has room for {MOST_SHARED} {what}")
    return number
