"""Brings the tables and the steering routes into line with the FIB.

That is done at the end of each event, before its messages leave: a label works by the time a
neighbour hears of it.
"""

from collections.abc import Sequence
from typing import Protocol

from msgspec.structs import replace

from lsrd.core.agenda import SLICE, Job, Timer
from lsrd.core.context import Context
from lsrd.forwarding.model import Framing
from lsrd.forwarding.tables import PLAIN, Diversion, Tables
from lsrd.mpls.diffserv import Treatment
from lsrd.mpls.fib import Fallback, Fib, Watcher
from lsrd.mpls.interfaces import Interface
from lsrd.mpls.rib import NextHop
from lsrd.wire.address import FAMILY_OCTETS, Prefix, prefix_family, prefix_length

_CHECK_PERIOD = 2.0
_RESYNC_DELAY = 0.2
_HOST_LENGTHS = {family: 8 * octets for family, octets in FAMILY_OCTETS.items()}


class Routes(Protocol):
    def set(self, prefix: Prefix, diversion: Diversion | None) -> None: ...
    def remove(self, prefix: Prefix) -> None: ...
    def commit(self) -> list[OSError]: ...
    def mend(self) -> bool: ...


class Reconciler(Watcher):
    def __init__(self, context: Context, fib: Fib, tables: Tables, routes: Routes) -> None:
        self._context = context
        self._fib = fib
        self._tables = tables
        self._routes = routes
        self._terminals: dict[NextHop, None] = {}
        self._labels: dict[tuple[NextHop | None, int], None] = {}
        self._prefixes: dict[Prefix, None] = {}
        self._scheduled = False
        self._interfaces: dict[int, Interface] = {}
        # A route needs an entry that hands it back only if a FEC may cover it. So those longer
        # than `_shortest` get one, and a FEC waits until all routes longer than it have theirs.
        self._shortest, self._guarded = dict(_HOST_LENGTHS), dict(_HOST_LENGTHS)
        self._waiting: set[Prefix] = set()
        self._routeless: set[Prefix] = set()  # tunnels' prefixes that lean on a shorter route
        self._resync = Timer(
            context, lambda: context.for_each(self._routeless, self.prefix_changed)
        )
        self._check = Timer(context, self._check_routes)

    def start(self) -> None:
        fib, for_each = self._fib, self._context.for_each
        fib.watcher = self
        self._check.start(_CHECK_PERIOD)
        self.interfaces_changed({})
        for_each(fib.terminals, self.terminal_changed)
        for_each(fib.ilm, lambda label: self.label_changed(None, label))
        for_each([*fib.ldp_ftn, *fib.tunnel_ftn], self.prefix_changed)

    def stop(self) -> None:
        self._fib.watcher = Watcher()
        self._check.cancel()

    def label_changed(self, terminal: NextHop | None, label: int) -> None:
        self._labels[terminal, label] = None
        self._schedule()

    def pops_added(self, labels: Sequence[int]) -> None:
        if self._labels:  # Some may be the same ones, on their way out.
            self._labels.update(dict.fromkeys((None, label) for label in labels))
        else:
            self._tables.add_pops(labels)

    def prefix_changed(self, prefix: Prefix) -> None:
        self._prefixes[prefix] = None
        self._schedule()

    def terminal_changed(self, terminal: NextHop) -> None:
        self._terminals[terminal] = None
        self._schedule()

    def fallback_changed(self, fallback: Fallback) -> None:
        self._tables.hops.fallback_changed(fallback)

    def treatment_changed(self, treatment: Treatment) -> None:
        self._tables.hops.treatment_changed(treatment)

    def interfaces_changed(self, framings: dict[int, Framing]) -> None:
        """Frames carry an interface's address, and routes its MTU and IP address."""
        old, new = self._interfaces, self._tables.rib.interfaces
        self._interfaces = new
        self._tables.interfaces_changed()
        changed = {n for n in old.keys() | new.keys() if _traits(old.get(n)) != _traits(new.get(n))}
        hops = self._tables.hops
        changed |= {index for index, _ in framings.items() ^ hops.framings.items()}
        hops.set_framings(framings)
        for hop in hops.adjacencies if changed else ():
            if hop.interface in changed:
                hops.refresh(hop)
        if changed & old.keys() and self._tables.ftn:
            self._context.for_each(self._tables.ftn, self.prefix_changed)

    def _check_routes(self) -> None:
        self._check.start(_CHECK_PERIOD)
        if self._routes.mend():
            text = "something removed our routing rule or routes; putting them back"
            self._context.warn_rarely("forwarding", "removed", text)
            self._context.for_each(self._tables.ftn, self.prefix_changed)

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
        while self._prefixes:
            self._sync_prefix(self._prefixes.popitem()[0])
        for error in self._routes.commit():
            text = f"the kernel refused a steering route, whose packets go as IP: {error.strerror}"
            self._context.warn_rarely("forwarding", "route", text)

    def _sync_prefix(self, prefix: Prefix) -> None:
        tables, length, family = self._tables, prefix_length(prefix), prefix_family(prefix)
        if prefix in self._fib.tunnel_ftn and not tables.is_routed(prefix):
            self._routeless.add(prefix)
        elif self._routeless:  # This may be the route that they lean on.
            self._routeless.discard(prefix)
            self._resync.hasten(self._context.now + _RESYNC_DELAY)
        entry = tables.choose(prefix)
        if entry is not None and length < self._guarded[family]:
            entry = None
            self._waiting.add(prefix)
            if length < self._shortest[family]:
                self._shortest[family] = length
                self._context.spawn(self._guard(family, length))
        if entry is None and length > self._shortest[family] and tables.is_routed(prefix):
            entry = PLAIN
        tables.set_prefix(prefix, entry)
        if entry is None:
            self._routes.remove(prefix)
        else:
            self._routes.set(prefix, tables.diversion(prefix))

    def _guard(self, family: int, length: int) -> Job:
        routed = [*self._tables.rib.prefixes(), *self._fib.exempt]
        for number, prefix in enumerate(routed, 1):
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
