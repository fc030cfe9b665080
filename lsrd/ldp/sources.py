"""The source addresses of Link Hellos, where a link has several subnets.

A neighbour may drop a Hello from outside its own subnets, so one goes from each of ours. We then
hear such a neighbour from several addresses too, and must settle on one.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

from lsrd.mpls.interfaces import Link
from lsrd.wire.address import Address, Prefix

_MOST_RIVALS = 256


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


@dataclass(slots=True)
class Source:
    """The address that a neighbour goes by on a link. Over a satellite it names the terminal."""

    address: Address
    heard_at: float
    rivals: set[Address] = field(default_factory=set)
    """Its others that have spoken since."""

    def hear(self, address: Address, link: Link, now: float, hold: float) -> None:
        """One in a subnet of ours comes first. Else it changes once it has missed a round."""
        if address != self.address:
            gain = link.reaches(address) - link.reaches(self.address)
            missed = address in self.rivals and not gain
            if not (gain > 0 or missed or now > self.heard_at + hold):
                if len(self.rivals) < _MOST_RIVALS:
                    self.rivals.add(address)
                return
        self.address, self.heard_at = address, now
        self.rivals.clear()
