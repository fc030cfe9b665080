"""The source addresses of Link Hellos, where a link has several subnets.

A neighbour may drop a Hello from outside its own subnets, so one goes from each of ours. We then
hear such a neighbour from several addresses too, in one adjacency.
"""

from collections.abc import Iterable

from lsrd.mpls.interfaces import Link
from lsrd.wire.address import IPV4_FAMILY, Address, Prefix, family

_MOST_SOURCES = 64


def own_sources(link: Link, neighbours: Iterable[Address]) -> list[Address]:
    """The first IPv4 address of each subnet.

    A /32 beside them is most often a service's. It speaks only once a neighbour is heard from
    outside every subnet, as on an unnumbered link.
    """
    firsts: dict[Prefix, Address] = {}
    for own in link.addresses:
        if not own.stands_alone:
            firsts.setdefault(own.subnet, own.address)
    sources = list(dict.fromkeys(firsts.values()))
    lone = next((own.address for own in link.addresses if own.stands_alone), None)
    if lone and lone not in sources and not (sources and all(map(link.reaches, neighbours))):
        sources.append(lone)
    return sources or [link.address]


class Sources:
    """The addresses that one neighbour's Hellos have come from, within the hold time."""

    __slots__ = ("_heard_at", "usable")

    def __init__(self) -> None:
        self._heard_at: dict[Address, float] = {}
        self.usable: list[Address] = []
        """Those in our subnets, or else the oldest. Labelled packets may come from any of them."""

    def hear(self, address: Address, link: Link | None, now: float, hold: float) -> None:
        if link is None or family(address) != IPV4_FAMILY:
            self.usable = [address]
            return
        heard = self._heard_at = {a: at for a, at in self._heard_at.items() if now - at <= hold}
        if address in heard or len(heard) < _MOST_SOURCES or self._evict(link):
            heard[address] = now
        self.usable = list(filter(link.reaches, heard)) or [next(iter(heard))]

    def _evict(self, link: Link) -> bool:
        """A router with very many subnets must not crowd out the one that it shares with us."""
        strays = [address for address in self._heard_at if not link.reaches(address)]
        if strays:
            del self._heard_at[strays[-1]]
        return bool(strays)
