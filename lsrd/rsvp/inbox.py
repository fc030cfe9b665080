"""Checking each message that arrives, and handing it to the LSP that it concerns."""

from collections.abc import Callable

from lsrd.core.context import Context
from lsrd.mpls.labels import is_bindable
from lsrd.rsvp.lsps import Lsps
from lsrd.rsvp.outbox import own_hop
from lsrd.rsvp.state import Lsp, Neighbor, PathState, ResvState
from lsrd.wire.address import format_address, is_unicast
from lsrd.wire.diffserv import Diffserv, DiffservError, Fault
from lsrd.wire.ipv4 import Datagram
from lsrd.wire.rsvp import codes
from lsrd.wire.rsvp.base import RsvpObject, UnknownObject
from lsrd.wire.rsvp.codes import (
    MESSAGE_NAMES,
    ErrorCode,
    MalformedError,
    MessageType,
    Problem,
    RefusalError,
)
from lsrd.wire.rsvp.intserv import Adspec, Flowspec, SenderTspec
from lsrd.wire.rsvp.message import KNOWN_CLASSES, Message
from lsrd.wire.rsvp.objects import (
    STYLE_FF,
    STYLE_SE,
    DiffservObject,
    ErrorSpec,
    FilterSpec,
    Hop,
    Label,
    LabelRequest,
    SenderTemplate,
    Session,
    SessionAttribute,
    Style,
    TimeValues,
)
from lsrd.wire.rsvp.route import ExplicitRoute, Ipv4Hop, RecordRoute

_IGNORED_CLASSES = (0, 4, 7, 15)  # NULL, INTEGRITY, SCOPE, RESV_CONFIRM
_POLICY_DATA = 14
_LONGEST_MESSAGE = 65_000  # With what we add in passing it on, it still fits a datagram.
_NO_ATTRIBUTE = SessionAttribute(7, 7, 0, b"unnamed")
_SENDER_DESCRIPTOR = (SenderTemplate.CLASS, SenderTspec.CLASS, Adspec.CLASS)


class _NoStateError(Exception):
    pass


class Inbox:
    def __init__(self, context: Context, lsps: Lsps) -> None:
        self._context = context
        self._lsps = lsps
        self._handlers: dict[int, Callable[[int, Message, Datagram], None]] = {
            MessageType.PATH: self._path,
            MessageType.RESV: self._resv,
            MessageType.PATH_ERR: self._path_err,
            MessageType.RESV_ERR: self._resv_err,
            MessageType.PATH_TEAR: self._path_tear,
            MessageType.RESV_TEAR: self._resv_tear,
        }

    def receive(self, interface: int, datagram: Datagram) -> None:
        try:
            if interface not in self._lsps.routing.links:
                raise MalformedError("wrong_interface", "RSVP is not running on its interface")
            if len(datagram.payload) > _LONGEST_MESSAGE:
                raise MalformedError("too_long", f"a message of {len(datagram.payload)} octets")
            message = Message.decode(datagram.payload)
            self._context.messages["rsvp", "in", MESSAGE_NAMES.get(message.kind, "unknown")] += 1
            if message.kind not in self._handlers:
                raise MalformedError("unsupported_message", f"message type {message.kind}")
            try:
                _reject_unknown(message)
                self._handlers[message.kind](interface, message, datagram)
            except RefusalError as refusal:
                self._refuse(interface, message, refusal.problem)
        except _NoStateError:
            # Tears and errors cross in the network as a matter of course: not worth a log line.
            self._context.drops["rsvp", "no_state"] += 1
        except MalformedError as error:
            detail = f"from {format_address(datagram.source)}: {error}"
            self._context.drop("rsvp", error.reason, detail)

    def _path(self, interface: int, message: Message, datagram: Datagram) -> None:
        sender, record = message.require(SenderTemplate), message.find(RecordRoute)
        previous, routing = _neighbor(interface, message), self._lsps.routing
        if datagram.ttl < message.send_ttl and not routing.is_on_link(
            previous.hop.address, interface
        ):
            raise RefusalError(codes.NON_RSVP_HOP)  # RFC 3209, 4.2.5
        diffserv = self._diffserv(message)
        path = PathState(
            previous,
            message.find(ExplicitRoute),
            message.require(LabelRequest),
            # freeRtr, further on, would drop a Path that lacks either of these.
            message.find(SessionAttribute) or _NO_ATTRIBUTE,
            message.require(SenderTspec),
            message.find(Adspec) or Adspec(),
            record,
            _passengers(message),
            diffserv,
        )
        key, period = (message.require(Session), sender), _period(message)
        if not path.tspec.bucket.valid:
            raise RefusalError(codes.BAD_TSPEC)
        if routing.is_local(sender.head) or self._is_looped(record):
            raise RefusalError(codes.ROUTING_LOOP)
        self._lsps.path_received(key, path, datagram.ttl - 1, period)

    def _diffserv(self, message: Message) -> Diffserv | None:
        """RFC 3270, 5.3. Only the first object counts, and the others go no further."""
        if (found := message.find(DiffservObject)) is None:
            return None
        try:
            if message.find(LabelRequest) is None:
                raise DiffservError(Fault.UNEXPECTED)
            if not self._lsps.treatments.has_room(context := found.context()):
                raise DiffservError(Fault.NO_CONTEXT)
        except DiffservError as error:
            raise RefusalError(codes.DIFFSERV[error.fault]) from None
        return context

    def _path_tear(self, interface: int, message: Message, _: Datagram) -> None:
        lsp = self._find(message, message.require(SenderTemplate))
        if not _same(lsp.path.previous, _neighbor(interface, message)):
            raise MalformedError("wrong_neighbor", "a PathTear not from the previous hop")
        self._lsps.remove(lsp, _passengers(message))

    def _path_err(self, interface: int, message: Message, _: Datagram) -> None:
        lsp, error = (
            self._find(message, message.require(SenderTemplate)),
            message.require(ErrorSpec),
        )
        if not lsp.forward or lsp.forward.hop.interface != interface:
            raise MalformedError("wrong_neighbor", "a PathErr not from downstream")
        tspec = message.find(SenderTspec) or lsp.path.tspec
        lsp.error = error
        if lsp.head:
            lsp.head.lsp_error(lsp, error, tspec)
        elif lsp.path.previous:
            objects = (
                lsp.session,
                error,
                *_passengers(message),
                lsp.sender,
                tspec,
                lsp.path.adspec,
            )
            self._lsps.outbox.to_neighbor(lsp.path.previous, MessageType.PATH_ERR, objects)

    def _resv(self, interface: int, message: Message, _: Datagram) -> None:
        session, period = message.require(Session), _period(message)
        neighbor, style = _neighbor(interface, message), message.require(Style).options
        if style not in (STYLE_FF, STYLE_SE):  # RFC 3209, 2.4.2, has no use for wildcard filters.
            raise RefusalError(Problem(ErrorCode.UNKNOWN_RESERVATION_STYLE))
        for flow in _flows(message):
            lsp = self._lsps.table.get((session, _sender(flow.require(FilterSpec))))
            flowspec, label = flow.require(Flowspec), flow.require(Label).label
            if not lsp or not lsp.leads_to(neighbor):
                problem = Problem(ErrorCode.NO_PATH_INFORMATION)
            elif not flowspec.valid:
                problem = codes.BAD_FLOWSPEC
            elif not is_bindable(label):
                problem = codes.UNACCEPTABLE_LABEL
            elif self._is_looped(record := flow.find(RecordRoute)):  # RFC 3209, 4.4.4
                self._context.drop("rsvp", "loop", f'a Resv for "{lsp.name}" came round again')
                continue
            else:
                resv = ResvState(neighbor, style, flowspec, label, record, _passengers(message))
                self._lsps.resv_received(lsp, resv, period)
                continue
            self._refuse(interface, message, problem, flow)

    def _resv_tear(self, interface: int, message: Message, _: Datagram) -> None:
        neighbor = _neighbor(interface, message)
        for lsp in self._filtered(message):
            if lsp.requested and not _same(lsp.requested.next, neighbor):
                raise MalformedError("wrong_neighbor", "a ResvTear not from the next hop")
            why = f"{format_address(neighbor.hop.address)} tore down its reservation"
            self._lsps.unreserve(lsp, why, _passengers(message))

    def _resv_err(self, interface: int, message: Message, _: Datagram) -> None:
        neighbor, error = _neighbor(interface, message), message.require(ErrorSpec)
        for lsp in self._filtered(message):
            if not _same(lsp.path.previous, neighbor):
                raise MalformedError("wrong_neighbor", "a ResvErr not from the previous hop")
            lsp.error = error
            if lsp.requested:
                self._lsps.outbox.resv_err(lsp, lsp.requested, error, _passengers(message))

    def _is_looped(self, record: RecordRoute | None) -> bool:
        recorded = [h.address for h in record.hops if isinstance(h, Ipv4Hop)] if record else []
        return any(map(self._lsps.routing.is_local, recorded))

    def _find(self, message: Message, sender: SenderTemplate) -> Lsp:
        lsp = self._lsps.table.get((message.require(Session), sender))
        if lsp is None:
            raise _NoStateError
        return lsp

    def _filtered(self, message: Message) -> list[Lsp]:
        """The LSPs that a ResvTear or ResvErr names."""
        session = message.require(Session)
        keys = [(session, _sender(f)) for f in message.objects if isinstance(f, FilterSpec)]
        lsps = [self._lsps.table[key] for key in keys if key in self._lsps.table]
        if not lsps:
            raise _NoStateError
        return lsps

    def _refuse(
        self, interface: int, message: Message, problem: Problem, flow: Message | None = None
    ) -> None:
        """Answer from the message's own objects: we may hold no state, or not understand them."""
        name = MESSAGE_NAMES[message.kind]
        if message.kind not in (MessageType.PATH, MessageType.RESV):
            raise MalformedError("unknown_object", f"a {name}: {problem}")
        neighbor, error = _neighbor(interface, message), self._lsps.error(problem)
        source = format_address(neighbor.hop.address)
        self._context.drop("rsvp", "refused", f"a {name} from {source}: {problem}")
        session = _first(message, Session.CLASS)
        if session is None:
            return
        if message.kind == MessageType.PATH:
            sender, tspec, adspec = (_first(message, number) for number in _SENDER_DESCRIPTOR)
            objects = [session, error, sender, tspec, adspec or Adspec()]
            self._lsps.outbox.to_neighbor(neighbor, MessageType.PATH_ERR, objects)
            return
        hop = own_hop(self._lsps.routing.links[interface])
        objects = [session, hop, error, _first(message, Style.CLASS)]
        objects += [_first(flow or message, cls.CLASS) for cls in (Flowspec, FilterSpec)]
        self._lsps.outbox.to_neighbor(neighbor, MessageType.RESV_ERR, objects)


def _reject_unknown(message: Message) -> None:
    """RFC 2205, 3.10."""
    for item in message.objects:
        if not isinstance(item, UnknownObject):
            continue
        number, code = item.class_num, item.class_num << 8 | item.c_type
        if item.code == (Flowspec.CLASS, Flowspec.C_TYPE):
            if message.kind == MessageType.RESV:
                raise RefusalError(codes.SERVICE_UNSUPPORTED)
        elif item.code == (Adspec.CLASS, Adspec.C_TYPE):
            continue  # It only advises, and we can start a new one.
        elif number == SenderTspec.CLASS and message.kind == MessageType.PATH_TEAR:
            continue  # RFC 2205, 3.1.5
        elif number in KNOWN_CLASSES:
            raise RefusalError(Problem(ErrorCode.UNKNOWN_OBJECT_TYPE, code))
        elif number < 0x80 and number not in (*_IGNORED_CLASSES, _POLICY_DATA):
            raise RefusalError(Problem(ErrorCode.UNKNOWN_OBJECT_CLASS, code))


def _passengers(message: Message) -> tuple[RsvpObject, ...]:
    unknown = [item for item in message.objects if isinstance(item, UnknownObject)]
    return tuple(i for i in unknown if i.class_num >= 0xC0 or i.class_num == _POLICY_DATA)


def _flows(message: Message) -> list[Message]:
    """Each filter of a Resv, with the flowspec before it and the label and route after it."""
    flowspec: list[RsvpObject] = []
    flows: list[list[RsvpObject]] = []
    for item in message.objects:
        if isinstance(item, Flowspec):
            flowspec = [item]
        elif isinstance(item, FilterSpec):
            flows.append([*flowspec, item])
        elif flows:
            flows[-1].append(item)
    if not flows:
        raise MalformedError("missing_object", "no FilterSpec object")
    return [Message(message.kind, tuple(flow)) for flow in flows]


def _first(message: Message, class_num: int) -> RsvpObject | None:
    return next((item for item in message.objects if item.class_num == class_num), None)


def _sender(spec: FilterSpec) -> SenderTemplate:
    return SenderTemplate(spec.head, spec.lsp_id)


def _neighbor(interface: int, message: Message) -> Neighbor:
    hop = message.require(Hop)
    if not is_unicast(hop.address):
        raise MalformedError("bad_object", f"RSVP_HOP {format_address(hop.address)}")
    return Neighbor(interface, hop)


def _same(known: Neighbor | None, other: Neighbor) -> bool:
    return known is not None and (
        (known.interface, known.hop.address) == (other.interface, other.hop.address)
    )


def _period(message: Message) -> float:
    if not (milliseconds := message.require(TimeValues).refresh_ms):
        raise MalformedError("bad_object", "a refresh period of zero")
    return milliseconds / 1000
