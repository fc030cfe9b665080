"""Putting a run of new mappings to use.

When a peer sends its table, most FECs change alike: their label has been popped, and is now to be
swapped for the peer's. Those are installed in bulk. `Distribution.review` takes the others, and
would do the same with these.
"""

from collections.abc import Mapping, Sequence
from collections.abc import Set as AbstractSet
from itertools import compress, filterfalse, repeat
from typing import Protocol

from lsrd.core.agenda import BULK_SLICE, SLICE, Agenda, Job
from lsrd.ldp.installer import Installer
from lsrd.ldp.next_hops import NextHops, onward_hops
from lsrd.ldp.peer import Peer
from lsrd.mpls.labels import FIRST_LABEL
from lsrd.mpls.rib import Rib
from lsrd.wire.address import Prefix

_STREAM = 1024  # So many at once are a table on its way.
_LONGEST_WAIT = 1.0

Table = Mapping[Prefix, object] | AbstractSet[Prefix]


class Reviewer(Protocol):
    changes: int

    def review(self, fec: Prefix) -> None: ...

    def special(self) -> Sequence[Table] | None:
        """The FECs that are more than a route and a label. None if any may be."""


class Arrivals:
    def __init__(
        self,
        agenda: Agenda,
        rib: Rib,
        next_hops: NextHops,
        installer: Installer,
        local: Mapping[Prefix, int],
        reviewer: Reviewer,
    ) -> None:
        self._agenda = agenda
        self._rib = rib
        self._next_hops = next_hops
        self._installer = installer
        self._local = local
        self._reviewer = reviewer
        self._waiting: dict[Peer, list[Prefix]] = {}

    def add(self, peer: Peer, fecs: Sequence[Prefix]) -> None:
        if routed := list(filter(self._rib.routes.__contains__, fecs)):
            if peer not in self._waiting:
                self._waiting[peer] = []
                self._agenda.spawn(self._work_off(peer))
            self._waiting[peer] += routed

    def _work_off(self, peer: Peer) -> Job:
        waiting = self._waiting[peer]
        try:
            # A peer's writes wait for our reads, and the FECs work meanwhile, unlabelled.
            seen, latest = _STREAM, self._agenda.now + _LONGEST_WAIT
            while len(waiting) > seen and self._agenda.now < latest:
                seen = len(waiting)
                yield
            while waiting:
                fecs, waiting[-BULK_SLICE:] = waiting[-BULK_SLICE:], []
                groups = self._rib.by_routes(fecs)
                rest = [fec for alike in groups for fec in self._install(peer, alike)]
                for number, fec in enumerate(rest, 1):
                    self._reviewer.review(fec)
                    if number % SLICE == 0:
                        yield
                if waiting:
                    yield
        finally:
            del self._waiting[peer]

    def _install(self, peer: Peer, fecs: list[Prefix]) -> list[Prefix]:
        """They have the same routes. Returns those that need a review."""
        routes = self._rib.routes.get(fecs[0], ())
        if not any(hop.gateway in peer.addresses for each in routes for hop in each.next_hops):
            return []
        if (special := self._reviewer.special()) is None or peer.policy.accept is not None:
            return fecs
        unusual: set[Prefix] = set()
        for table in (*special, self._installer.fib.ldp_ftn, peer.extras, peer.economy_received):
            if table:
                unusual.update(filter(table.__contains__, fecs))
        for labels in (self._local, peer.received):
            found = map(labels.get, fecs, repeat(0))
            unusual.update(compress(fecs, map(FIRST_LABEL.__gt__, found)))  # a null, or none
        plain = list(filterfalse(unusual.__contains__, fecs)) if unusual else fecs
        hops = onward_hops(self._next_hops.route(plain[0])) if plain else ()
        ways = self._next_hops.downstreams(plain[0], hops) if len(hops) == 1 else ()
        if not ways or self._next_hops.peers_at(hops[0]) != [peer]:
            return fecs
        own, given = (list(map(each.__getitem__, plain)) for each in (self._local, peer.received))
        self._installer.install_many(plain, own, ways[0].link, hops[0], given)
        self._reviewer.changes += 1
        return list(unusual)
