"""What forwarding entries share: adjacencies, switches, treatments and queues, while in use."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Protocol

from lsrd.core.pool import Pool
from lsrd.forwarding.model import NO_ADDRESS, Accelerator, Action, Adjacency, Count, Framing, shares
from lsrd.forwarding.pairs import InOrder, Lossless, selector_for
from lsrd.mpls.diffserv import MOST_TREATMENTS, Treatment
from lsrd.mpls.fib import MOST_PAIRS, Fallback, Nhlfe, Numbering, Repair, Selection
from lsrd.mpls.rib import NextHop, Rib
from lsrd.wire.address import IPV4_FAMILY, family

MOST_SHARED = 0xFFFF  # of adjacencies, and of fallback switches


class Resolver(Protocol):
    def watch(self, hop: NextHop) -> bytes | None:
        """Keep its link address resolved. Returns that, if it is known already."""

    def forget(self, hop: NextHop) -> None: ...

    def revive(self, hop: NextHop, mac: bytes) -> None:
        """It has failed, and what the kernel routes to it must still reach the engine."""


@dataclass(slots=True)
class _Switch:
    number: int
    detour: NextHop | None
    guarded: set[NextHop] = field(default_factory=set)
    """The next hops that its ES-LSPs have until it is thrown."""
    users: int = 0


@dataclass(slots=True)
class _Installed:
    """A treatment, or a group of paths."""

    number: int
    qids: tuple[int, ...] = ()
    users: int = 0


@dataclass(slots=True)
class Pair:
    """One end of packet 1+1, and its state for the packets that Python switches."""

    number: int
    selector: InOrder | Lossless | None
    sequence: int = 0
    users: int = 0


class Hops:
    def __init__(self, rib: Rib, resolver: Resolver, accelerator: Accelerator) -> None:
        self._rib = rib
        self._resolver = resolver
        self._accelerator = accelerator
        self._adjacency_numbers = Pool(1, MOST_SHARED)
        self._switch_numbers = Pool(1, MOST_SHARED)
        self._switches: dict[Fallback, _Switch] = {}
        self._treatment_numbers = Pool(1, MOST_TREATMENTS)
        self._treatments: dict[Treatment, _Installed] = {}
        self._group_numbers = Pool(1, 1 << 21)
        self._groups: dict[tuple[Nhlfe | None, ...], _Installed] = {}
        self._pair_numbers = Pool(1, 2 * MOST_PAIRS + 1)
        self.pairs: dict[Numbering | Selection, Pair] = {}
        self._queue_users: Counter[int] = Counter()
        self.framings: dict[int, Framing] = {}
        """By interface."""
        self.adjacencies: dict[NextHop, Adjacency] = {}
        self.queue_counts: dict[int, Count] = {}

    def hold(self, nhlfe: Nhlfe, users: int = 1) -> Action:
        """More `users` are for as many plain entries that differ only in their labels."""
        adjacency = switch = qid = treatment = 0
        if nhlfe.out_label is not None:
            adjacency = self.hold_hop(nhlfe.egress.hop, users).number
            if qid := nhlfe.egress.qid or 0:
                self._queue_users[qid] += users
            treatment = self._hold_treatment(nhlfe.treatment, users)
        if nhlfe.fallback:
            switch = self._hold_switch(nhlfe.fallback)
            if adjacency:
                self._switches[nhlfe.fallback].guarded.add(nhlfe.egress.hop)
        action = Action(nhlfe.labels, adjacency, switch, qid, treatment)
        if nhlfe.others:
            others = _other_shares(nhlfe)
            action = action._replace(group=self._hold_group(others), paths=1 + len(others))
        if (protection := nhlfe.protection) is None:
            return action
        if isinstance(protection, Repair):
            group = self._hold_group((protection.nhlfe,))
            return action._replace(group=group, repair=self._hold_switch(protection.switch))
        return action._replace(pair=self._hold_pair(protection))

    def release(self, nhlfe: Nhlfe) -> None:
        if nhlfe.others:
            self._release_group(_other_shares(nhlfe))
        if nhlfe.out_label is not None:
            self.release_hop(nhlfe.egress.hop)
            if qid := nhlfe.egress.qid:
                self._release_queue(qid)
            self._release_treatment(nhlfe.treatment)
        if nhlfe.fallback:
            self._release_switch(nhlfe.fallback)
        if isinstance(protection := nhlfe.protection, Repair):
            self._release_group((protection.nhlfe,))
            self._release_switch(protection.switch)
        elif protection:
            self.pairs[protection].users -= 1
            if not self.pairs[protection].users:
                self._pair_numbers.free(self.pairs.pop(protection).number)

    def set_framings(self, framings: dict[int, Framing]) -> None:
        old, self.framings = Framing.UDP in self.framings.values(), framings
        for role in self.pairs if old != (Framing.UDP in framings.values()) else ():
            self._install_pair(role)

    def hold_hop(self, hop: NextHop, users: int = 1) -> Adjacency:
        if hop not in self.adjacencies:
            number, link = (
                _take(self._adjacency_numbers, "next hops"),
                self._rib.interfaces.get(hop.interface),
            )
            mac = None if link and link.mac is None else self._resolver.watch(hop)
            self.adjacencies[hop] = Adjacency(number, hop.interface, mac=mac)
            self.refresh(hop)
        adjacency = self.adjacencies[hop]
        adjacency.users += users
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
            for hop in switch.guarded & self.adjacencies.keys() if fallback.active else ():
                if mac := self.adjacencies[hop].mac:
                    self._resolver.revive(hop, mac)

    def treatment_changed(self, treatment: Treatment) -> None:
        if installed := self._treatments.get(treatment):
            self._accelerator.set_treatment(installed.number, treatment)
            self._set_queues(installed, tuple(filter(None, treatment.qids)))

    def refresh(self, hop: NextHop) -> None:
        """Its link address has changed, or its interface has."""
        adjacency = self.adjacencies[hop]
        interface = self._rib.interfaces.get(adjacency.interface)
        own = interface.mac if interface else None
        adjacency.header = adjacency.mac + own if adjacency.mac and own else b""
        adjacency.bare = interface is not None and own is None
        if adjacency.bare:
            adjacency.header = 2 * NO_ADDRESS
        adjacency.mtu = interface.mtu if interface else 0
        framing = self.framings.get(adjacency.interface)
        adjacency.tagged, adjacency.ends = framing is Framing.TAGGED, None
        if framing is Framing.UDP and hop.gateway and family(hop.gateway) == IPV4_FAMILY:
            source = self._rib.address_toward(hop)
            adjacency.ends = (source, hop.gateway) if source else None
        self._accelerator.set_adjacency(adjacency)

    def _hold_switch(self, fallback: Fallback) -> int:
        if fallback not in self._switches:
            number = _take(self._switch_numbers, "fallback switches")
            self._switches[fallback] = _Switch(number, fallback.detour)
            if fallback.detour:
                self.hold_hop(fallback.detour)
            self.fallback_changed(fallback)
        self._switches[fallback].users += 1
        return self._switches[fallback].number

    def _release_switch(self, fallback: Fallback) -> None:
        switch = self._switches[fallback]
        switch.users -= 1
        if not switch.users:
            del self._switches[fallback]
            self._switch_numbers.free(switch.number)
            if switch.detour:
                self.release_hop(switch.detour)

    def _hold_pair(self, role: Numbering | Selection) -> int:
        if role not in self.pairs:
            selector = selector_for(role) if isinstance(role, Selection) else None
            self.pairs[role] = Pair(_take(self._pair_numbers, "1+1 tunnels"), selector, 1 << 31)
            self._install_pair(role)
        self.pairs[role].users += 1
        return self.pairs[role].number

    def _install_pair(self, role: Numbering | Selection) -> None:
        """Python has whatever travels in UDP, and one of us must see both copies."""
        in_python = Framing.UDP in self.framings.values()
        self._accelerator.set_pair(self.pairs[role].number, role, in_python)

    def _hold_group(self, others: tuple[Nhlfe | None, ...]) -> int:
        if others not in self._groups:
            group = self._groups[others] = _Installed(_take(self._group_numbers, "multipath FECs"))
            for number, path in enumerate(others, 1):
                if path:
                    self._accelerator.set_path(group.number, number, self.hold(path))
        self._groups[others].users += 1
        return self._groups[others].number

    def _release_group(self, others: tuple[Nhlfe | None, ...]) -> None:
        group = self._groups[others]
        group.users -= 1
        if not group.users:
            del self._groups[others]
            self._group_numbers.free(group.number)
            for number, path in enumerate(others, 1):
                if path:
                    self._accelerator.set_path(group.number, number, None)
                    self.release(path)

    def _hold_treatment(self, treatment: Treatment, users: int) -> int:
        if treatment not in self._treatments:
            self._treatments[treatment] = _Installed(_take(self._treatment_numbers, "treatments"))
            self.treatment_changed(treatment)
        installed = self._treatments[treatment]
        installed.users += users
        return installed.number

    def _release_treatment(self, treatment: Treatment) -> None:
        installed = self._treatments[treatment]
        installed.users -= 1
        if not installed.users:
            del self._treatments[treatment]
            self._treatment_numbers.free(installed.number)
            self._set_queues(installed, ())

    def _set_queues(self, installed: _Installed, qids: tuple[int, ...]) -> None:
        self._queue_users.update(qids)
        for qid in installed.qids:
            self._release_queue(qid)
        installed.qids = qids

    def _release_queue(self, qid: int) -> None:
        self._queue_users[qid] -= 1
        if not self._queue_users[qid]:
            del self._queue_users[qid]
            self.queue_counts.pop(qid, None)
            self._accelerator.remove_queue(qid)


def _other_shares(nhlfe: Nhlfe) -> tuple[Nhlfe | None, ...]:
    """None for those that its own path takes."""
    paths = (None, *nhlfe.others)
    return tuple(paths[n] for n in shares(tuple(path.weight for path in nhlfe.paths))[1:])


def _take(pool: Pool, what: str) -> int:
    if (number := pool.allocate()) is None:
        raise OverflowError(f"forwarding has room for {pool.used} {what}")
    return number
