"""Sends packets of our own down LSPs, which need have no entry in the tables."""

from collections import deque

from lsrd.core.agenda import Agenda, Timer
from lsrd.forwarding.hops import Hops
from lsrd.forwarding.switch import Switch
from lsrd.mpls.fib import Nhlfe
from lsrd.mpls.rib import NextHop

_BORROWED_FOR, _MOST_UNSENT = 10.0, 256


class Injector:
    def __init__(self, agenda: Agenda, hops: Hops, switch: Switch) -> None:
        self._agenda = agenda
        self._hops = hops
        self._switch = switch
        self._borrowed: dict[NextHop, Timer] = {}
        self._unsent: deque[tuple[Nhlfe, bytes, int]] = deque(maxlen=_MOST_UNSENT)

    def inject(self, nhlfe: Nhlfe, packet: bytes, ttl: int) -> None:
        if (hop := nhlfe.egress.hop) not in self._borrowed:
            self._hops.hold_hop(hop)
            self._borrowed[hop] = Timer(self._agenda, self._give_back, hop)
        self._borrowed[hop].start(_BORROWED_FOR)
        if not self._switch.inject(nhlfe, packet, ttl):
            self._unsent.append((nhlfe, packet, ttl))

    def resolved(self, hop: NextHop) -> None:
        for each in self._take_unsent(hop) if hop in self._borrowed else ():
            self._switch.inject(*each)

    def stop(self) -> None:
        for timer in self._borrowed.values():
            timer.cancel()

    def _give_back(self, hop: NextHop) -> None:
        del self._borrowed[hop]
        self._take_unsent(hop)
        self._hops.release_hop(hop)

    def _take_unsent(self, hop: NextHop) -> list[tuple[Nhlfe, bytes, int]]:
        waiting = list(self._unsent)
        self._unsent.clear()
        self._unsent.extend(each for each in waiting if each[0].egress.hop != hop)
        return [each for each in waiting if each[0].egress.hop == hop]
