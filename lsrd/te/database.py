"""The links of the domain, and what is left of each.

No routing protocol hears of our reservations, so a link's figure is what its source says, less what
our own LSPs have booked along it. A link of ours also goes by its ledger, which knows of every LSP
and of the modem's available rate.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

from lsrd.wire.address import Address

PRIORITIES = 8

LinkKey = tuple[Address, Address]
"""A link's source, and the address of its far end."""


@dataclass(slots=True)
class TeLink:
    """One direction of a link. Without an address of its own, an end has its router's ID."""

    source: Address
    target: Address
    local: Address
    remote: Address
    metric: int
    unreserved_bps: tuple[int, ...]
    """By setup priority, as advertised."""
    delay_us: int = 0
    affinity: int = 0
    learned: bool = False
    """From another domain's border, whose figures count our LSPs already."""
    counted_bps: int = field(default=0, compare=False)
    """What we had booked on such a link when its figure came."""
    free_bps: list[int] = field(default_factory=list, compare=False)
    up: bool = field(default=True, compare=False)

    @property
    def key(self) -> LinkKey:
        return self.source, self.remote


class Live(NamedTuple):
    """A link of ours, as it is now."""

    usable_bps: int | None
    held_bps: Sequence[int] = (0,) * PRIORITIES
    """By holding priority."""


class _Booking(NamedTuple):
    links: tuple[LinkKey, ...]
    rate_bps: int
    hold: int


class Database:
    def __init__(self, router_id: Address, live: Callable[[TeLink], Live | None]) -> None:
        """`live` gives None for a link of ours that is down."""
        self.router_id = router_id
        self._live = live
        self._bookings: dict[Hashable, dict[Hashable, _Booking]] = {}
        self._booked: dict[LinkKey, list[int]] = {}
        self._credit: dict[LinkKey, tuple[int, int]] = {}
        self.sources: dict[str, list[TeLink]] = {}
        self.links: dict[LinkKey, TeLink] = {}
        self.out: dict[Address, list[TeLink]] = {}
        """Every router is a key."""
        self.into: dict[Address, list[TeLink]] = {}
        self.owners: dict[Address, Address] = {}
        """The router that has each address."""
        self.on_change: Callable[[], None] = lambda: None

    def __bool__(self) -> bool:
        return bool(self.links)

    def replace(self, source: str, links: Iterable[TeLink]) -> None:
        """Where two sources have a link, the first by name counts."""
        given, old = list(links), self.sources.get(source, [])
        if same := given == old:
            given = old
        for link in given:
            if link.learned:
                link.counted_bps = sum(self._booked.get(link.key, ()))
                self._correct(link)
        if same:
            return
        self.sources[source] = given
        if not given:
            del self.sources[source]
        self.links, self.out, self.into, self.owners = {}, {}, {}, {}
        for link in (each for _, group in sorted(self.sources.items()) for each in group):
            if self.links.setdefault(link.key, link) is link:
                for end, address in ((link.source, link.local), (link.target, link.remote)):
                    self.out.setdefault(end, [])
                    self.into.setdefault(end, [])
                    self.owners.setdefault(address, end)
                self.out[link.source].append(link)
                self.into[link.target].append(link)
                self._correct(link)
        self.owners |= {router: router for router in self.out}
        self.on_change()

    def trace(self, hops: Iterable[Address]) -> list[TeLink]:
        """The links from here along these strict hops, as far as they are known."""
        at, links = self.router_id, []
        for hop in hops:
            if (owner := self.owners.get(hop)) == at:
                continue
            link = self.links.get((at, hop))
            if not (
                link := link or next((x for x in self.out.get(at, ()) if x.target == owner), None)
            ):
                break
            links.append(link)
            at = link.target
        return links

    def book(
        self, tunnel: Hashable, lsp: Hashable, links: Sequence[TeLink], rate_bps: int, hold: int
    ) -> None:
        """With no links, end its booking. The LSPs of one tunnel share."""
        if not links and tunnel not in self._bookings:
            return
        self._count(tunnel, -1)
        own = self._bookings.setdefault(tunnel, {})
        own.pop(lsp, None)
        if links and rate_bps:
            own[lsp] = _Booking(tuple([link.key for link in links]), rate_bps, hold)
        if not own:
            del self._bookings[tunnel]
        self._count(tunnel, +1)

    @contextmanager
    def view(self, tunnel: Hashable = None) -> Iterator[None]:
        """Bring our own links up to date, and count what `tunnel` holds as free."""
        self._credit = self._shares(tunnel)
        self._count(tunnel, -1)
        self._correct_own()
        try:
            yield
        finally:
            self._credit = {}
            self._count(tunnel, +1)

    def _correct_own(self) -> None:
        for link in self.out.get(self.router_id, ()):
            self._correct(link)

    def _shares(self, tunnel: Hashable) -> dict[LinkKey, tuple[int, int]]:
        shares: dict[LinkKey, tuple[int, int]] = {}
        for keys, rate, hold in self._bookings.get(tunnel, {}).values():
            for key in keys:
                most, firmest = shares.get(key, (0, hold))
                shares[key] = max(rate, most), min(hold, firmest)
        return shares

    def _count(self, tunnel: Hashable, times: int) -> None:
        for key, (rate, hold) in self._shares(tunnel).items():
            booked = self._booked.setdefault(key, [0] * PRIORITIES)
            booked[hold] += times * rate
            if not any(booked):
                del self._booked[key]
            if link := self.links.get(key):
                self._correct(link)

    def _correct(self, link: TeLink) -> None:
        booked = list(accumulate(self._booked.get(link.key) or [0] * PRIORITIES))
        credit = self._credit.get(link.key, (0, 0))[0]
        if link.learned and link.source != self.router_id:
            link.free_bps = [
                max(0, link.unreserved_bps[-1] + link.counted_bps - booked[-1])
            ] * PRIORITIES
            return
        rates: Sequence[int] = link.unreserved_bps
        if link.source == self.router_id:
            live = self._live(link)
            link.up = live is not None
            if live and live.usable_bps is not None:
                rates = [live.usable_bps] * PRIORITIES
                # The ledger lacks what is still being signalled, and we lack others' LSPs.
                held = accumulate(live.held_bps)
                booked = [max(ours, all_ - credit) for ours, all_ in zip(booked, held, strict=True)]
        link.free_bps = [max(0, rate - taken) for rate, taken in zip(rates, booked, strict=True)]
