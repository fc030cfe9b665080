"""Brings the tables and our routes into line with the FIB.

That is done at the end of each event, before its messages leave: a label works by the time a
neighbour hears of it.
"""

from collections.abc import Sequence
from itertools import compress

from msgspec.structs import replace

from lsrd.core.agenda import SLICE, Job, Timer
from lsrd.core.context import Context
from lsrd.forwarding.model import Framing
from lsrd.forwarding.steering import Steering
from lsrd.forwarding.tables import PLAIN, Choice, Tables
from lsrd.mpls.diffserv import Treatment
from lsrd.mpls.fib import Fallback, Fib, Lsps, Nhlfe, Watcher
from lsrd.mpls.interfaces import Interface
from lsrd.mpls.rib import NextHop
from lsrd.wire.address import FAMILY_OCTETS, Prefix, prefix_family, prefix_length

_RESYNC_DELAY = 0.2
_HOST_LENGTHS = {family: 8 * octets for family, octets in FAMILY_OCTETS.items()}


class Reconciler(Watcher):
    def __init__(self, context: Context, fib: Fib, tables: Tables, steering: Steering) -> None:
        self._context = context
        self._fib = fib
        self._tables = tables
        self._steering = steering
        self._terminals: dict[NextHop, None] = {}
        self._labels: dict[tuple[NextHop | None, int], None] = {}
        self._prefixes: dict[Prefix, None] = {}
        self._scheduled = False
        self._interfaces: dict[int, Interface] = {}
        # A route needs an entry that hands it back only if a FEC may cover it. So those longer
        # than `_shortest` get one, and a FEC waits until all routes longer than it have theirs.
        self._shortest, self._guarded = dict(_HOST_LENGTHS), dict(_HOST_LENGTHS)
        self._waiting: set[Prefix] = set()
        self._routeless: set[Prefix] = set()  # tunnels' prefixes that lean on a shorter one
        self._routes_due = False
        self._resync = Timer(context, self._resync_tunnels)

    def start(self) -> None:
        fib, for_each = self._fib, self._context.for_each
        fib.watcher = self
        self.interfaces_changed({})
        for_each(fib.terminals, self.terminal_changed)
        for_each(fib.ilm, lambda label: self.label_changed(None, label))
        for_each([*fib.ldp_ftn, *fib.tunnel_ftn], self.prefix_changed)

    def stop(self) -> None:
        self._fib.watcher = Watcher()
        self._resync.cancel()

    def label_changed(self, terminal: NextHop | None, label: int) -> None:
        self._labels[terminal, label] = None
        self._schedule()

    def pops_added(self, labels: Sequence[int]) -> None:
        if self._labels:  # Some may be the same ones, on their way out.
            self._labels.update(dict.fromkeys((None, label) for label in labels))
        else:
            self._tables.add_pops(labels)

    def lsps_added(self, lsps: Lsps) -> None:
        """Those that need no route, and displace no entry, go into the tables in bulk."""
        tables, fecs, shortest = self._tables, lsps.fecs, self._guarded[prefix_family(lsps.fecs[0])]
        odd = {fec for fec in fecs if fec & 0xFF < shortest}
        for table in (self._fib.tunnel_ftn, self._fib.exempt, self._prefixes):
            odd.update(filter(table.__contains__, fecs) if table else ())
        odd.update(f for f in filter(tables.ftn.__contains__, fecs) if tables.ftn[f] is not PLAIN)
        pending = self._labels or not tables.ilm.are_pops(lsps.in_labels)
        overrules = self._steering.diversions.overrules(fecs[0], lsps.nhlfes[0])
        if pending or overrules or not tables.can_carry(lsps.nhlfes[0]):
            odd.update(fecs)
        if odd:
            both = zip(fecs, lsps.in_labels, strict=True)
            self._context.for_each([each for each in both if each[0] in odd], self._lsp_changed)
            usual = [fec not in odd for fec in fecs]
            lsps = Lsps._make(list(compress(column, usual)) for column in lsps)
        if lsps.fecs:
            tables.add_lsps(lsps)

    def _lsp_changed(self, lsp: tuple[Prefix, int]) -> None:
        self.prefix_changed(lsp[0])
        self.label_changed(None, lsp[1])

    def prefix_changed(self, prefix: Prefix) -> None:
        self._prefixes[prefix] = None
        self._schedule()

    def terminal_changed(self, terminal: NextHop) -> None:
        self._terminals[terminal] = None
        self._schedule()

    def fallback_changed(self, fallback: Fallback) -> None:
        self._tables.hops.fallback_changed(fallback)
        # A repaired tunnel's packets leave by another interface, and netfilter should see that.
        self._routes_due = True
        self._resync.hasten(self._context.now + _RESYNC_DELAY)

    def treatment_changed(self, treatment: Treatment) -> None:
        self._tables.hops.treatment_changed(treatment)

    def interfaces_changed(self, framings: dict[int, Framing]) -> None:
        """Frames carry an interface's address, and routes its MTU and IP address."""
        old, new = self._interfaces, self._tables.rib.interfaces
        self._interfaces = new
        changed = {n for n in old.keys() | new.keys() if _traits(old.get(n)) != _traits(new.get(n))}
        hops = self._tables.hops
        changed |= {index for index, _ in framings.items() ^ hops.framings.items()}
        hops.set_framings(framings)
        for hop in list(hops.adjacencies) if changed else ():
            if hop.interface in changed:
                self._tables.refresh(hop)
        if changed & old.keys():
            self._context.for_each({*self._tables.ftn, *self._fib.tunnel_ftn}, self.prefix_changed)
        elif any(old[n].up != new[n].up for n in old.keys() & new.keys()):
            self._context.for_each(self._fib.tunnel_ftn, self.prefix_changed)

    def follow(self, interfaces: frozenset[int]) -> None:
        """On these the engine sees packets leave, so their FECs need no routes."""
        if interfaces != self._steering.diversions.followed:
            self._steering.diversions.followed = interfaces
            self.divert_again()

    def divert_again(self) -> None:
        self._context.for_each({*self._tables.ftn, *self._steering.involved}, self.prefix_changed)

    def _resync_tunnels(self) -> None:
        due, self._routes_due = self._routes_due, False
        self._context.for_each(
            self._fib.tunnel_ftn if due else self._routeless, self.prefix_changed
        )

    def _schedule(self) -> None:
        if not self._scheduled:
            self._scheduled = True
            self._context.soon(self._flush)

    def _flush(self) -> None:
        self._scheduled = False
        if self._fib.watcher is not self:
            return
        while self._terminals:
            self._tables.sync_terminal(self._terminals.popitem()[0])
        while self._labels:
            self._tables.sync_label(*self._labels.popitem()[0])
        prefixes, self._prefixes = self._prefixes, {}
        entries = {prefix: self._choose(prefix) for prefix in prefixes}
        # A detour's route must come before its entry forgets the failed next hop. Any other
        # route comes after its entry, without which its packets would have no label.
        for prefix, entry in entries.items():
            if isinstance(entry, Nhlfe) and entry.falls_back:
                self._steering.update(prefix, entry)
        self._steering.commit()
        for prefix, entry in entries.items():
            self._tables.set_prefix(prefix, entry)
            self._steering.update(prefix, entry)
        self._steering.commit()

    def _choose(self, prefix: Prefix) -> Nhlfe | Choice | None:
        tables, length, family = self._tables, prefix_length(prefix), prefix_family(prefix)
        entry = tables.choose(prefix)
        leans = prefix in self._fib.tunnel_ftn and not tables.is_routed(prefix)
        if self._routeless and (not leans or entry != tables.ftn.get(prefix)):
            self._resync.hasten(self._context.now + _RESYNC_DELAY)  # They may lean on this.
        (self._routeless.add if leans else self._routeless.discard)(prefix)
        if entry is not None and length < self._guarded[family]:
            entry = None
            self._waiting.add(prefix)
            if length < self._shortest[family]:
                self._shortest[family] = length
                self._context.spawn(self._guard(family, length))
        if entry is None and length > self._shortest[family] and tables.is_routed(prefix):
            return PLAIN
        return entry

    def _guard(self, family: int, length: int) -> Job:
        for number, prefix in enumerate(self._tables.routed(), 1):
            if (
                prefix_family(prefix) == family
                and length < prefix_length(prefix) <= self._guarded[family]
            ):
                self.prefix_changed(prefix)
            if number % SLICE == 0:
                yield
        yield
        self._guarded[family] = min(self._guarded[family], length)
        waiting, self._waiting = self._waiting, set()
        self._context.for_each(waiting, self.prefix_changed)


def _traits(interface: Interface | None) -> object:
    return interface and replace(interface, up=True, name="")
