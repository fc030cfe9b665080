"""What our routing tables hold: one for all packets, and one for each source and DSCP of a tunnel.

The kernel consults them just before the main table. So they never displace the IGP's routes, and
are never read back as such. Where a diverted prefix covers a longer route of the main table, a
`throw` route hands that back.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Mapping
from typing import Protocol, TypeVar

from lsrd.core.agenda import SLICE, Agenda, Job
from lsrd.forwarding.diversions import Diversion, Diversions
from lsrd.forwarding.model import ANY
from lsrd.forwarding.tables import Choice, Tables
from lsrd.mpls.fib import Nhlfe, Selector
from lsrd.wire.address import Prefix, make_prefix, prefix_address, prefix_length, width

K = TypeVar("K")

_MOST_TABLES = 32  # Each is a policy rule, which every packet of the host must pass.


class Routes(Protocol):
    def can_select(self, selector: Selector) -> bool:
        """Whether a policy rule can pick out those packets."""

    def put(self, prefix: Prefix, routes: Mapping[Selector, Diversion | None]) -> None:
        """All that it is to have, by table. None is a `throw`."""

    def commit(self) -> None: ...


class Steering:
    def __init__(self, agenda: Agenda, tables: Tables, routes: Routes, transparent: bool) -> None:
        self._agenda = agenda
        self._tables = tables
        self._routes = routes
        self._users: Counter[Selector] = Counter()
        self._lengths: Counter[tuple[Selector, int]] = Counter()  # of those that may cover others
        self._bounds: list[Prefix] | None = None  # sorted: all that a shorter one must not capture
        self._held: dict[Prefix, set[Selector]] = {}  # until what they cover has been thrown
        self.diversions = Diversions(tables, transparent)
        self.diverted: dict[Prefix, dict[Selector, Diversion]] = {}
        self.commit = routes.commit

    @property
    def involved(self) -> list[Prefix]:
        """All that may have a route of ours."""
        return [*self.diverted, *(self._bounds or ())]

    def update(self, prefix: Prefix, entry: Nhlfe | Choice | None) -> None:
        """Its entry has changed, or its route in the main table has."""
        old = self.diverted.pop(prefix, {})
        admitted: set[Selector] = set()

        def has_table(selector: Selector) -> bool:
            if selector not in self._users and len(self._users) + len(admitted) < _MOST_TABLES:
                admitted.add(selector)
            known = selector in self._users or selector in admitted
            return known and self._routes.can_select(selector)

        if new := self.diversions.of(prefix, entry, has_table) if entry else {}:
            self.diverted[prefix] = new
        elif not old and self._bounds is None:
            return
        self._index(prefix)
        gained, lost = new.keys() - old.keys(), old.keys() - new.keys()
        if gained or lost:
            self._count(prefix, gained, lost)
        beneath = self._beneath(prefix) if gained or lost else []
        if len(beneath) > SLICE:
            self._held[prefix] = waiting = gained | self._held.get(prefix, set())
            self._agenda.spawn(self._write_slowly(prefix, beneath, waiting))
            beneath = []
        for each in (*beneath, prefix) if gained else (prefix, *beneath):
            self._write(each)

    def _count(self, prefix: Prefix, gained: set[Selector], lost: set[Selector]) -> None:
        for selectors, change in ((gained, 1), (lost, -1)):
            for selector in selectors:
                _adjust(self._users, selector, change)
                if _span(prefix) > 1:
                    _adjust(self._lengths, (selector, prefix_length(prefix)), change)

    def _is_bound(self, prefix: Prefix) -> bool:
        return self._tables.is_routed(prefix) or ANY in self.diverted.get(prefix, ())

    def _index(self, prefix: Prefix) -> None:
        if (bounds := self._bounds) is not None:
            at = bisect_left(bounds, prefix)
            bounds[at : at + (bounds[at : at + 1] == [prefix])] = [prefix] * self._is_bound(prefix)

    def _beneath(self, prefix: Prefix) -> list[Prefix]:
        """Prefixes sort by address and then by length, so those within one follow it."""
        if _span(prefix) == 1:
            return []
        if self._bounds is None:
            self._bounds = sorted(filter(self._is_bound, {*self._tables.routed(), *self.diverted}))
        end = prefix_address(prefix) + _span(prefix) << 8
        return self._bounds[bisect_left(self._bounds, prefix + 1) : bisect_left(self._bounds, end)]

    def _write_slowly(self, prefix: Prefix, beneath: list[Prefix], waiting: set[Selector]) -> Job:
        for number, each in enumerate(beneath, 1):
            self._write(each)
            if number % SLICE == 0:
                self.commit()
                yield
        if self._held.get(prefix) is waiting:
            del self._held[prefix]
        self._write(prefix)
        self.commit()

    def _write(self, prefix: Prefix) -> None:
        routes: dict[Selector, Diversion | None] = {}
        if self._lengths and self._is_bound(prefix):
            address = prefix_address(prefix)
            for selector, length in self._lengths:
                above = self.diverted.get(make_prefix(address, min(length, width(address))), ())
                if length < prefix_length(prefix) and selector in above:
                    routes[selector] = None
        held = self._held.get(prefix, ())
        routes |= {s: each for s, each in self.diverted.get(prefix, {}).items() if s not in held}
        self._routes.put(prefix, routes)


def _span(prefix: Prefix) -> int:
    """How many addresses it has."""
    return 1 << width(prefix_address(prefix)) - prefix_length(prefix)


def _adjust(counts: Counter[K], key: K, change: int) -> None:
    counts[key] += change
    if not counts[key]:
        del counts[key]
