"""Checking each message about an LSP, and handing it to the LSP that it concerns."""

import math
from collections.abc import Callable

from lsrd.core.context import Context
from lsrd.mpls.labels import is_bindable
from lsrd.rsvp.lsps import Lsps
from lsrd.rsvp.neighbors import Arrival
from lsrd.rsvp.outbox import own_hop
from lsrd.rsvp.reading import (
    find,
    first_of,
    flows_of,
    origin,
    passengers,
    period,
    reject_unknown,
    require,
    sender_of,
)
from lsrd.rsvp.soft import Heard
from lsrd.rsvp.state import Lsp, LspKey, PathState, ResvState
from lsrd.wire.address import format_address
from lsrd.wire.diffserv import Diffserv, DiffservError, Fault
from lsrd.wire.rsvp import codes
from lsrd.wire.rsvp.base import UnknownObject
from lsrd.wire.rsvp.codes import (
    MESSAGE_NAMES,
    ErrorCode,
    MalformedError,
    MessageType,
    Problem,
    RefusalError,
)
from lsrd.wire.rsvp.intserv import Adspec, Flowspec, SenderTspec
from lsrd.wire.rsvp.message import Message
from lsrd.wire.rsvp.objects import (
    STYLE_FF,
    STYLE_SE,
    DiffservObject,
    ELsp,
    ErrorSpec,
    FilterSpec,
    Label,
    LabelRequest,
    ResvConfirm,
    SenderTemplate,
    Session,
    SessionAttribute,
    Style,
)
from lsrd.wire.rsvp.route import ExplicitRoute, RecordRoute, ipv4_hops

_DOUBTED_PERIOD = 6.0
_USUAL_SIZE = 1024
_MOST_OWED = 8 << 20  # octets of refusals that may wait for one neighbour
_NO_ATTRIBUTE = SessionAttribute(7, 7, 0, b"unnamed")
_SENDER_DESCRIPTOR = (SenderTemplate.CLASS, SenderTspec.CLASS, Adspec.CLASS)


class _NoStateError(Exception):
    pass


class _WrongNeighborError(Exception):
    """The message is acknowledged all the same: after a reroute, a former hop sends such."""


class Inbox:
    def __init__(self, context: Context, lsps: Lsps, topology: Callable[[Arrival], None]) -> None:
        self._context = context
        self._lsps = lsps
        self._reservations = lsps.reservations
        self._outbox = lsps.outbox
        self._handlers: dict[int, Callable[[Arrival], None]] = {
            MessageType.PATH: self._path,
            MessageType.RESV: self._resv,
            MessageType.PATH_ERR: self._path_err,
            MessageType.RESV_ERR: self._resv_err,
            MessageType.PATH_TEAR: self._path_tear,
            MessageType.RESV_TEAR: self._resv_tear,
            MessageType.RESV_CONF: self._resv_conf,
            MessageType.TOPOLOGY: topology,
        }

    def receive(self, arrival: Arrival) -> None:
        """Raises MalformedError."""
        message = arrival.message
        if message.kind not in self._handlers:
            raise MalformedError("unsupported_message", f"message type {message.kind}")
        try:
            if UnknownObject.CLASS in arrival.first:
                reject_unknown(message)
            self._handlers[message.kind](arrival)
        except RefusalError as refusal:
            self._refuse(arrival, refusal.problem)
        except _WrongNeighborError as error:
            self._context.drop("rsvp", "wrong_neighbor", f"from {arrival.neighbor}: {error}")
        except _NoStateError:
            # Tears and errors cross in the network as a matter of course: not worth a log line.
            self._context.drops["rsvp", "no_state"] += 1

    def _path(self, arrival: Arrival) -> None:
        key = require(arrival, Session), require(arrival, SenderTemplate)
        lsp, previous, routing = self._lsps.table.get(key), origin(arrival), self._lsps.routing
        if self._is_late(arrival, MessageType.PATH, key, lsp.path_heard if lsp else None):
            return
        if lsp is None and not routing.is_on_link(previous.hop.address, previous.interface):
            if self._lsps.merging.merge(key, arrival):
                return
            if arrival.ttl < arrival.message.send_ttl:
                raise RefusalError(codes.NON_RSVP_HOP)  # RFC 3209, 4.2.5
        if lsp and _is_usurped(lsp, arrival):
            # Unacknowledged, it comes again, and is taken once the present hop has let go.
            raise MalformedError("wrong_neighbor", f'a Path for "{lsp.name}", which another holds')
        if lsp is None and (limit := self._limit_reached(arrival)):
            self._context.over_limit("rsvp", limit, f"a Path from {arrival.neighbor}")
            raise RefusalError(codes.TOO_MANY_LSPS)
        diffserv = self._diffserv(arrival) if ELsp.CLASS in arrival.first else None
        path = PathState(
            previous,
            find(arrival, ExplicitRoute),
            require(arrival, LabelRequest),
            # freeRtr, further on, would drop a Path that lacks either of these.
            find(arrival, SessionAttribute) or _NO_ATTRIBUTE,
            require(arrival, SenderTspec),
            find(arrival, Adspec) or Adspec(),
            find(arrival, RecordRoute),
            passengers(arrival),
            diffserv,
        )
        refresh = period(arrival)
        if not (lsp and lsp.path == path) and self._is_too_long(arrival):
            return
        if not path.tspec.bucket.valid:
            raise RefusalError(codes.BAD_TSPEC)
        if routing.is_local(key[1].head) or self._is_looped(path.record):
            raise RefusalError(codes.ROUTING_LOOP)
        self._lsps.path_received(key, path, arrival, refresh)

    def _limit_reached(self, arrival: Arrival) -> str | None:
        limits = self._context.limits
        if arrival.neighbor.heard.count >= limits.lsps_per_neighbor:
            return "lsps_per_neighbor"
        return "lsps" if len(self._lsps.table) >= limits.lsps else None

    def _is_too_long(self, arrival: Arrival) -> bool:
        """The more that a neighbour has us hold, the smaller each new state must be."""
        room = self._context.limits.lsps_per_neighbor * 256
        if (
            over := arrival.size > _USUAL_SIZE
            and arrival.neighbor.heard.count * arrival.size > room
        ):
            what = f"a long message from {arrival.neighbor}"
            self._context.over_limit("rsvp", "lsps_per_neighbor", what)
        return over

    def _diffserv(self, arrival: Arrival) -> Diffserv:
        """RFC 3270, 5.3. Only the first object counts, and the others go no further."""
        try:
            if find(arrival, LabelRequest) is None:
                raise DiffservError(Fault.UNEXPECTED)
            context = arrival.message.require(DiffservObject).context()
            if not self._lsps.treatments.has_room(context):
                raise DiffservError(Fault.NO_CONTEXT)
        except DiffservError as error:
            raise RefusalError(codes.DIFFSERV[error.fault]) from None
        return context

    def _path_tear(self, arrival: Arrival) -> None:
        key = require(arrival, Session), require(arrival, SenderTemplate)
        lsp = self._lsps.find(key)
        if self._is_late(arrival, MessageType.PATH, key, lsp.path_heard if lsp else None):
            return
        arrival.neighbor.heard.torn((MessageType.PATH, key), arrival.id)
        if lsp is None or key[1] != lsp.upstream_as:
            raise _NoStateError
        _require_from(arrival, lsp.path_heard, "a PathTear not from the previous hop")
        self._lsps.remove(lsp, passengers(arrival))

    def _path_err(self, arrival: Arrival) -> None:
        lsp = self._lsps.find((require(arrival, Session), require(arrival, SenderTemplate)))
        if lsp is None:
            raise _NoStateError
        neighbor, told = arrival.neighbor, lsp.path_told
        known = [state.neighbor for state in (told, lsp.resv_heard) if state]
        # Until its Resv has come, the next hop may speak from an address that we do not know.
        stranger = told and told.neighbor.link == neighbor.link and told.neighbor.heard_at < 0
        if neighbor not in known and not (stranger and lsp.resv_heard is None):
            raise _WrongNeighborError("a PathErr not from the next hop")
        error = require(arrival, ErrorSpec)
        self._lsps.error_received(lsp, error, find(arrival, SenderTspec), passengers(arrival))

    def _resv(self, arrival: Arrival) -> None:
        session, refresh = require(arrival, Session), period(arrival)
        following, style = origin(arrival), require(arrival, Style).options
        if style not in (STYLE_FF, STYLE_SE):  # RFC 3209, 2.4.2, has no use for wildcard filters.
            raise RefusalError(Problem(ErrorCode.UNKNOWN_RESERVATION_STYLE))
        for flow in flows_of(arrival.message):
            key = session, sender_of(flow.require(FilterSpec))
            lsp = self._lsps.find(key)
            flowspec, label = flow.require(Flowspec), flow.require(Label).label
            if self._is_late(arrival, MessageType.RESV, key, lsp.resv_heard if lsp else None):
                continue
            if lsp and lsp.guard and lsp.bypassed:
                from_merge_point = following.hop.address in lsp.guard.merge_point
                if key[1] == lsp.downstream_as and from_merge_point and is_bindable(label):
                    self._lsps.repairs.merge_point_answered(lsp, label)
                continue
            if not lsp or key[1] != lsp.sender or not lsp.leads_to(following):
                problem = Problem(ErrorCode.NO_PATH_INFORMATION)
            elif not flowspec.valid:
                problem = codes.BAD_FLOWSPEC
            elif not is_bindable(label):
                problem = codes.UNACCEPTABLE_LABEL
            elif self._is_looped(record := flow.find(RecordRoute)):  # RFC 3209, 4.4.4
                self._context.drop("rsvp", "loop", f'a Resv for "{lsp.name}" came round again')
                continue
            else:
                resv = ResvState(following, style, flowspec, label, record, passengers(arrival))
                if resv == lsp.requested or not self._is_too_long(arrival):
                    self._reservations.received(lsp, resv, arrival, refresh)
                continue
            self._refuse(arrival, problem, flow)

    def _resv_tear(self, arrival: Arrival) -> None:
        neighbor, message = arrival.neighbor, arrival.message
        if confirm := find(arrival, ResvConfirm):  # Cisco repeats its tear until it has this.
            descriptor = (first_of(message, cls.CLASS) for cls in (Style, Flowspec, FilterSpec))
            start = require(arrival, Session), self._reservations.error(Problem(0)), confirm
            self._outbox.send(neighbor, MessageType.RESV_TEAR_CONF, (*start, *descriptor))
        for lsp in self._filtered(arrival):
            if self._is_late(arrival, MessageType.RESV, lsp.key, lsp.resv_heard):
                continue
            neighbor.heard.torn((MessageType.RESV, lsp.key), arrival.id)
            if lsp.bypassed and lsp.path_told and neighbor is lsp.path_told.neighbor:
                self._lsps.abandon(lsp, codes.NO_ROUTE)
            elif lsp.resv_heard:
                _require_from(arrival, lsp.resv_heard, "a ResvTear not from the next hop")
                why = f"{format_address(neighbor.address)} tore down its reservation"
                self._reservations.unreserve(lsp, why, passengers(arrival))

    def _resv_err(self, arrival: Arrival) -> None:
        error = require(arrival, ErrorSpec)
        for lsp in self._filtered(arrival):
            _require_from(arrival, lsp.path_heard, "a ResvErr not from the previous hop")
            self._reservations.note(lsp, error)
            if error.code == ErrorCode.NO_PATH_INFORMATION and lsp.path_heard:
                arrival.neighbor.heard.doubt(lsp.path_heard, _DOUBTED_PERIOD)
            if lsp.forward and lsp.requested:
                self._outbox.resv_err(lsp, lsp.requested, error, passengers(arrival))
            elif error.problem == codes.RECORD_TOO_LARGE:  # RFC 3209, 4.4.3
                self._reservations.report(lsp, self._reservations.error(codes.RECORD_NOTIFICATION))

    def _resv_conf(self, arrival: Arrival) -> None:
        confirm, by = require(arrival, ResvConfirm), require(arrival, ErrorSpec).node
        for lsp in self._filtered(arrival):
            if lsp.path.previous and lsp.path.previous.interface == arrival.neighbor.link.index:
                self._outbox.resv_conf(lsp, confirm, by)

    def _is_late(self, arrival: Arrival, kind: int, key: LspKey, heard: Heard | None) -> bool:
        if late := arrival.neighbor.heard.is_late(heard, (kind, key), arrival.id):
            self._context.drops["rsvp", "out_of_order"] += 1
        return late

    def _is_looped(self, record: RecordRoute | None) -> bool:
        return any(self._lsps.routing.is_local(hop.address) for hop in ipv4_hops(record))

    def _filtered(self, arrival: Arrival) -> list[Lsp]:
        """The LSPs that a ResvTear, a ResvErr or a ResvConf names."""
        session, objects = require(arrival, Session), arrival.message.objects
        keys = dict.fromkeys((session, sender_of(f)) for f in objects if isinstance(f, FilterSpec))
        lsps = list(dict.fromkeys(filter(None, map(self._lsps.find, keys))))
        if not lsps:
            raise _NoStateError
        return lsps

    def _refuse(self, arrival: Arrival, problem: Problem, flow: Message | None = None) -> None:
        """Answer from the message's own objects: we may hold no state, or not understand them."""
        neighbor, message = arrival.neighbor, arrival.message
        name = MESSAGE_NAMES[message.kind]
        if message.kind not in (MessageType.PATH, MessageType.RESV):
            raise MalformedError("unknown_object", f"a {name}: {problem}")
        if problem.code == ErrorCode.NO_PATH_INFORMATION:  # It has crossed our PathTear.
            self._context.drops["rsvp", "no_state"] += 1
        elif problem != codes.TOO_MANY_LSPS:  # That is counted already.
            self._context.drop("rsvp", "refused", f"a {name} from {neighbor}: {problem}")
        session, error = first_of(message, Session.CLASS), self._reservations.error(problem)
        backlog = neighbor.channel.waiting + neighbor.channel.unacknowledged
        if session is None or backlog * arrival.size > _MOST_OWED:
            return
        if message.kind == MessageType.PATH:
            sender, tspec, adspec = (first_of(message, number) for number in _SENDER_DESCRIPTOR)
            objects = [session, error, sender, tspec, adspec or Adspec()]
            self._outbox.send(neighbor, MessageType.PATH_ERR, objects)
            return
        objects = [session, own_hop(neighbor), error, first_of(message, Style.CLASS)]
        objects += [first_of(flow or message, cls.CLASS) for cls in (Flowspec, FilterSpec)]
        self._outbox.send(neighbor, MessageType.RESV_ERR, objects)


def _is_usurped(lsp: Lsp, arrival: Arrival) -> bool:
    """A new previous hop is a change of route (RFC 2205, 3.6), unless it is a terminal, of which
    there may be thousands, or is on the link that the LSP leaves by."""
    heard, link = lsp.path_heard, arrival.neighbor.link
    if heard is None or heard.neighbor is arrival.neighbor or heard.at == -math.inf:
        return False
    downstream = lsp.forward is not None and lsp.forward.hop.interface == link.index
    return heard.neighbor.ADJACENT and (link.satellite or downstream)


def _require_from(arrival: Arrival, heard: Heard | None, otherwise: str) -> None:
    if heard is None or heard.neighbor is not arrival.neighbor:
        raise _WrongNeighborError(otherwise)
