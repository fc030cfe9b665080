"""What a route's message leaves unsaid: next-hop objects, and who is at the end of a tunnel."""

import struct
from collections.abc import Iterable
from typing import NamedTuple

from lsrd.linux.netlink import read_attributes, read_u32
from lsrd.mpls.interfaces import Interface
from lsrd.mpls.routes import NextHop, Path
from lsrd.wire.address import FAMILY_OCTETS, Address, unpack_address

NEXT_HOP_MESSAGE = struct.Struct("=BBBxI")
NHA_ID, NHA_GROUP, NHA_BLACKHOLE, NHA_OIF, NHA_GATEWAY, NHA_ENCAP_TYPE = 1, 2, 4, 5, 6, 7
RTNH_F_DEAD = 0x1

_MEMBER = struct.Struct("=IBBxx")


class _Object(NamedTuple):
    """A blackhole has neither a path nor members."""

    path: Path | None
    members: tuple[tuple[int, int], ...] = ()
    """Each one's ID and weight."""


class NextHops:
    def __init__(self, interfaces: Iterable[Interface] = ()) -> None:
        self._objects: dict[int, _Object] = {}
        self.far_ends = far_ends(interfaces)

    def learn(self, body: bytes) -> bool:
        """Takes an RTM_NEWNEXTHOP. True if it changes an object that routes may be using."""
        *_, flags = NEXT_HOP_MESSAGE.unpack_from(body)
        attributes = read_attributes(body, NEXT_HOP_MESSAGE.size)
        if NHA_OIF in attributes and NHA_BLACKHOLE not in attributes:
            gateway = attributes.get(NHA_GATEWAY)
            hop = NextHop(
                read_u32(attributes[NHA_OIF]), unpack_address(gateway) if gateway else None
            )
            new = _Object(Path(hop, 1, bool(flags & RTNH_F_DEAD), NHA_ENCAP_TYPE in attributes))
        else:
            members = _MEMBER.iter_unpack(attributes.get(NHA_GROUP, b""))
            new = _Object(None, tuple((id_, (high << 8 | low) + 1) for id_, low, high in members))
        number = read_u32(attributes.get(NHA_ID))
        old, self._objects[number] = self._objects.get(number, new), new
        return old != new

    def paths_of(self, number: int) -> list[Path] | None:
        """None if there is no such object."""
        if (found := self._objects.get(number)) is None:
            return None
        if found.path:
            return [found.path]
        members = ((self._objects.get(id_), weight) for id_, weight in found.members)
        return [each.path._replace(weight=weight) for each, weight in members if each and each.path]

    def to_far_end(self, path: Path, family: int) -> Path:
        """On a point-to-point link, a route needs no gateway to reach the next router."""
        index, gateway = path.hop
        if gateway is None and (far_end := self.far_ends.get((index, family))):
            return path._replace(hop=NextHop(index, far_end))
        return path


def far_ends(interfaces: Iterable[Interface]) -> dict[tuple[int, int], Address]:
    """By interface index and the family of the route."""
    return {
        (interface.index, family): far_end
        for interface in interfaces
        for family in FAMILY_OCTETS
        if (far_end := interface.far_end(family))
    }
