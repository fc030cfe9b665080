"""Putting together the messages about LSPs (RFC 2205, 3.1; RFC 3209, section 3).

Every Path, PathTear and PathErr carries an ADSPEC, and every Resv names one sender: freeRtr drops
them otherwise.
"""

from collections.abc import Iterable

from msgspec.structs import replace

from lsrd.mpls.labels import FIRST_TERMINAL_LABEL
from lsrd.rsvp.channel import Draft
from lsrd.rsvp.neighbor import Neighbor
from lsrd.rsvp.neighbors import Neighbors
from lsrd.rsvp.soft import Told
from lsrd.rsvp.state import Lsp, Origin, ResvState
from lsrd.wire.address import Address
from lsrd.wire.rsvp.base import RsvpObject, encode_objects
from lsrd.wire.rsvp.codes import ErrorCode, MessageType
from lsrd.wire.rsvp.intserv import SenderTspec, compose
from lsrd.wire.rsvp.objects import (
    LABEL_RECORDING_DESIRED,
    PROTECTION_DESIRED,
    DiffservObject,
    ErrorSpec,
    FilterSpec,
    Hop,
    Label,
    ResvConfirm,
    SenderTemplate,
    Style,
    TimeValues,
)
from lsrd.wire.rsvp.route import (
    GLOBAL_LABEL,
    NODE_ID,
    Ipv4Hop,
    RecordedLabel,
    RecordRoute,
    Subobject,
)

Objects = Iterable[RsvpObject | None]

_LONGEST_RECORD = 96


class Outbox:
    """What would leave by a link that is gone is not sent."""

    def __init__(self, router_id: Address, neighbors: Neighbors) -> None:
        self._router_id = router_id
        self._neighbors = neighbors
        self._traits = neighbors.traits

    def path(self, lsp: Lsp) -> None:
        assert lsp.forward and lsp.forward.hop.gateway is not None
        if lsp.path_told is None and (link := self._traits.links.get(lsp.forward.hop.interface)):
            neighbor = self._neighbors.get(link, lsp.forward.hop.gateway)
            lsp.path_told = Told(neighbor, MessageType.PATH, lsp)
        if told := lsp.path_told:
            told.retry = self._neighbors.settings.retry
            told.neighbor.told.tell(told)

    def path_tear(self, lsp: Lsp, passengers: Objects = ()) -> None:
        told, lsp.path_told = lsp.path_told, None
        if told and _withdraw(told):
            objects = (lsp.session, own_hop(told.neighbor), *passengers)
            body = encode_objects((*objects, lsp.downstream_as, lsp.path.tspec, lsp.path.adspec))
            told.neighbor.send(MessageType.PATH_TEAR, _toward_tail(lsp, body))

    def path_err(
        self, lsp: Lsp, error: ErrorSpec, tspec: SenderTspec | None = None, passengers: Objects = ()
    ) -> None:
        if heard := lsp.path_heard:
            sender = (lsp.upstream_as, tspec or lsp.path.tspec, lsp.path.adspec)
            self.send(
                heard.neighbor, MessageType.PATH_ERR, (lsp.session, error, *passengers, *sender)
            )

    def resv(self, lsp: Lsp) -> None:
        if lsp.reserved and lsp.path_heard:
            neighbor = lsp.path_heard.neighbor
            lsp.resv_told = lsp.resv_told or Told(neighbor, MessageType.RESV, lsp)
            neighbor.told.tell(lsp.resv_told)

    def resv_tear(self, lsp: Lsp, passengers: Objects = (), silently: bool = False) -> None:
        told, lsp.resv_told = lsp.resv_told, None
        if told and _withdraw(told) and not silently:
            assert lsp.reserved
            hop = _hop_upstream(lsp, told.neighbor)
            objects = (
                lsp.session,
                hop,
                *passengers,
                *_flow_descriptor(lsp.upstream_as, lsp.reserved),
            )
            self.send(told.neighbor, MessageType.RESV_TEAR, objects)

    def resv_err(
        self, lsp: Lsp, resv: ResvState, error: ErrorSpec, passengers: Objects = ()
    ) -> None:
        if neighbor := self._neighbor(resv.next):
            start = (lsp.session, own_hop(neighbor), error, *passengers)
            self.send(neighbor, MessageType.RESV_ERR, (*start, *_flow_descriptor(lsp.sender, resv)))

    def resv_conf(self, lsp: Lsp, confirm: ResvConfirm, by: Address | None = None) -> None:
        if lsp.requested and (neighbor := self._neighbor(lsp.requested.next)):
            error = ErrorSpec(by or self._router_id, 0, ErrorCode.CONFIRMATION, 0)
            objects = (lsp.session, error, confirm, *_flow_descriptor(lsp.sender, lsp.requested))
            draft = Draft(encode_objects(objects), (neighbor.local, confirm.receiver))
            neighbor.send(MessageType.RESV_CONF, draft)

    def send(self, neighbor: Neighbor, kind: MessageType, objects: Objects) -> None:
        if self._neighbors.table.get(neighbor.key) is neighbor:
            neighbor.send(kind, Draft(encode_objects(objects)))

    def draft(self, told: Told) -> Draft:
        lsp, neighbor, period = told.lsp, told.neighbor, TimeValues(round(told.period * 1000))
        path, here = lsp.path, Ipv4Hop(neighbor.local)
        if told.kind == MessageType.PATH:
            assert lsp.forward
            route, attribute, sender = lsp.forward.route, path.attribute, lsp.sender
            if (guard := lsp.guard) and guard.downstream_as and guard.onward:  # RFC 4090, 6.4.3
                route, sender = guard.onward, guard.downstream_as
                attribute = replace(attribute, flags=attribute.flags & ~PROTECTION_DESIRED)
            objects: Objects = (
                *(lsp.session, own_hop(neighbor), period),
                *(route, path.request, attribute),
                DiffservObject.of(path.diffserv) if path.diffserv else None,
                *path.passengers,
                *(sender, path.tspec),
                compose(path.adspec, self._traits.for_adspec(neighbor.link)),
                _recorded(path.record, here),
            )
            return _toward_tail(lsp, encode_objects(objects))
        resv, label = lsp.reserved, lsp.in_label
        assert resv and label is not None
        if flags := lsp.guard.flags if lsp.guard else 0:
            here = Ipv4Hop(neighbor.local, flags=flags)
        record: tuple[Subobject, ...] = (here,)
        if path.attribute.flags & LABEL_RECORDING_DESIRED:
            given = RecordedLabel(label, GLOBAL_LABEL if label < FIRST_TERMINAL_LABEL else 0)
            record = (Ipv4Hop(self._router_id, flags=NODE_ID | flags), here, given)
            if neighbor.local == self._router_id:
                record = record[0], given
        objects = (
            *(lsp.session, _hop_upstream(lsp, neighbor), period, lsp.confirm),
            *resv.passengers,
            *_flow_descriptor(lsp.upstream_as, resv),
            *(Label(label), _recorded(resv.record, *record) if path.record else None),
        )
        lsp.confirm = None
        return Draft(encode_objects(objects))

    def _neighbor(self, origin: Origin | None) -> Neighbor | None:
        link = self._traits.links.get(origin.interface) if origin else None
        return self._neighbors.get(link, origin.hop.address) if origin and link else None


def own_hop(neighbor: Neighbor) -> Hop:
    return Hop(neighbor.local, neighbor.link.index)


def is_full(record: RecordRoute | None) -> bool:
    return record is not None and len(record.hops) >= _LONGEST_RECORD


def _withdraw(told: Told) -> bool:
    """True if the neighbour may hold it."""
    told.neighbor.told.withdraw(told)
    return told.held


def _toward_tail(lsp: Lsp, body: bytes) -> Draft:
    return Draft(body, (lsp.sender.head, lsp.session.tail), lsp.ttl)


def _hop_upstream(lsp: Lsp, neighbor: Neighbor) -> Hop:
    assert lsp.path.previous
    merged = lsp.guard and lsp.guard.upstream_as
    return Hop(
        neighbor.local, lsp.guard.handle if lsp.guard and merged else lsp.path.previous.hop.handle
    )


def _flow_descriptor(sender: SenderTemplate, resv: ResvState) -> Objects:
    return Style(resv.style), resv.flowspec, FilterSpec(sender.head, sender.lsp_id)


def _recorded(record: RecordRoute | None, *own: Subobject) -> RecordRoute | None:
    """`record` with this hop on top; none if it has outgrown a packet (RFC 3209, 4.4.3)."""
    return None if record is None or is_full(record) else RecordRoute((*own, *record.hops))
