"""Building and addressing the messages that we send (RFC 2205, 3.1; RFC 3209, section 3).

Every Path, PathTear and PathErr carries an ADSPEC, and every Resv names one sender: freeRtr drops
them otherwise.
"""

from collections.abc import Callable, Iterable

from lsrd.core.context import Context, Effect
from lsrd.mpls.interfaces import Link, Links, signalling_dscp
from lsrd.rsvp.state import Lsp, Neighbor, ResvState
from lsrd.wire.address import Address
from lsrd.wire.ipv4 import Datagram
from lsrd.wire.rsvp.base import RsvpObject
from lsrd.wire.rsvp.codes import MESSAGE_NAMES, PROTOCOL, MessageType
from lsrd.wire.rsvp.message import Message
from lsrd.wire.rsvp.objects import (
    DiffservObject,
    ErrorSpec,
    FilterSpec,
    Hop,
    Label,
    Style,
    TimeValues,
)
from lsrd.wire.rsvp.route import Ipv4Hop, RecordRoute

Objects = Iterable[RsvpObject | None]

_LONGEST_RECORD = 64


class ListenOn(Effect, frozen=True):
    """Hear RSVP on these links and no others."""

    links: tuple[Link, ...]


class SendDatagram(Effect, frozen=True):
    """Hand `datagram` to `next_hop`, wherever the routes would take its destination."""

    interface: int
    next_hop: Address
    datagram: Datagram


class Outbox:
    """What would leave by a link that is gone is not sent."""

    def __init__(self, context: Context, capacity: Callable[[Link], int | None]) -> None:
        self._context = context
        self._capacity = capacity
        self.links: Links = {}

    def path(self, lsp: Lsp, period: float) -> None:
        if lsp.forward and (link := self.links.get(lsp.forward.hop.interface)):
            path = lsp.path
            objects = (
                *(_time_values(period), lsp.forward.route, path.request, path.attribute),
                DiffservObject.of(path.diffserv) if path.diffserv else None,
                *path.passengers,
                *(lsp.sender, path.tspec, path.adspec.after_hop(link.mtu, self._capacity(link))),
                _recorded(path.record, link),
            )
            self._toward_tail(lsp, link, MessageType.PATH, objects)

    def path_tear(self, lsp: Lsp, passengers: Objects = ()) -> None:
        if lsp.forward and (link := self.links.get(lsp.forward.hop.interface)):
            objects = (*passengers, lsp.sender, lsp.path.tspec, lsp.path.adspec)
            self._toward_tail(lsp, link, MessageType.PATH_TEAR, objects)

    def path_err(self, lsp: Lsp, error: ErrorSpec) -> None:
        if lsp.path.previous:
            objects = (lsp.session, error, lsp.sender, lsp.path.tspec, lsp.path.adspec)
            self.to_neighbor(lsp.path.previous, MessageType.PATH_ERR, objects)

    def resv(self, lsp: Lsp, period: float) -> None:
        previous, resv = lsp.path.previous, lsp.reserved
        if previous and resv and (link := self.links.get(previous.interface)):
            assert lsp.in_label is not None
            objects = (
                *(lsp.session, Hop(link.address, previous.hop.handle), _time_values(period)),
                *resv.passengers,
                *_flow_descriptor(lsp, resv),
                *(Label(lsp.in_label), _recorded(resv.record, link)),
            )
            self.to_neighbor(previous, MessageType.RESV, objects)

    def resv_tear(self, lsp: Lsp, passengers: Objects = ()) -> None:
        previous, resv = lsp.path.previous, lsp.reserved
        if previous and resv and (link := self.links.get(previous.interface)):
            hop = Hop(link.address, previous.hop.handle)
            objects = (lsp.session, hop, *passengers, *_flow_descriptor(lsp, resv))
            self.to_neighbor(previous, MessageType.RESV_TEAR, objects)

    def resv_err(
        self, lsp: Lsp, resv: ResvState, error: ErrorSpec, passengers: Objects = ()
    ) -> None:
        if resv.next and (link := self.links.get(resv.next.interface)):
            objects = (lsp.session, own_hop(link), error, *passengers, *_flow_descriptor(lsp, resv))
            self.to_neighbor(resv.next, MessageType.RESV_ERR, objects)

    def to_neighbor(self, neighbor: Neighbor, kind: MessageType, objects: Objects) -> None:
        if link := self.links.get(neighbor.interface):
            address = neighbor.hop.address
            self._send(link, address, (link.address, address), 255, kind, objects)

    def _toward_tail(self, lsp: Lsp, link: Link, kind: MessageType, rest: Objects) -> None:
        assert lsp.forward and lsp.forward.hop.gateway is not None
        ends = (lsp.sender.head, lsp.session.tail)
        objects = (lsp.session, own_hop(link), *rest)
        self._send(link, lsp.forward.hop.gateway, ends, lsp.ttl, kind, objects)

    def _send(
        self,
        link: Link,
        next_hop: Address,
        ends: tuple[Address, Address],
        ttl: int,
        kind: MessageType,
        objects: Objects,
    ) -> None:
        message = Message(kind, tuple([item for item in objects if item is not None]), ttl)
        alert = kind in (MessageType.PATH, MessageType.PATH_TEAR)
        dscp = signalling_dscp(link.satellite)
        datagram = Datagram(*ends, PROTOCOL, ttl, dscp, alert, message.encode())
        self._context.emit(SendDatagram(link.index, next_hop, datagram))
        self._context.messages["rsvp", "out", MESSAGE_NAMES[kind]] += 1


def own_hop(link: Link) -> Hop:
    return Hop(link.address, link.index)


def _time_values(period: float) -> TimeValues:
    return TimeValues(round(period * 1000))


def _flow_descriptor(lsp: Lsp, resv: ResvState) -> Objects:
    return Style(resv.style), resv.flowspec, FilterSpec(lsp.sender.head, lsp.sender.lsp_id)


def _recorded(record: RecordRoute | None, link: Link) -> RecordRoute | None:
    """`record` with this hop on top; none if it has outgrown a packet (RFC 3209, 4.4.3)."""
    if record is None or len(record.hops) >= _LONGEST_RECORD:
        return None
    return RecordRoute((Ipv4Hop(link.address), *record.hops))
