"""One LDP session: framing, initialization, KeepAlives and notifications (RFC 5036, 2.5).

A session is made when its TCP connection is up, and lives as long as that does. It knows nothing of
labels: once operational it hands their messages to its listener, and answers any `LdpError` that
the listener raises.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from enum import StrEnum
from typing import NamedTuple, Protocol

from lsrd.core.agenda import Timer
from lsrd.core.context import Context
from lsrd.ldp.effects import Disconnect, Write
from lsrd.ldp.terms import Terms
from lsrd.wire.address import Prefix
from lsrd.wire.ldp.codes import (
    DEFAULT_MAX_PDU,
    MESSAGE_NAMES,
    TYPED_WILDCARD_CAPABILITY,
    U_BIT,
    UNRECOGNIZED_NOTIFICATION_CAPABILITY,
    VERSION,
    LdpError,
    MessageType,
    StatusCode,
    describe_status,
)
from lsrd.wire.ldp.message import PDU_OVERHEAD, Frame, LdpId, Message, Pdu, pack_pdus, take_pdu
from lsrd.wire.ldp.runs import Run, read_run, write_runs
from lsrd.wire.ldp.tlv import (
    DynamicAnnouncement,
    EconomyCapability,
    FtSession,
    ReturnedTlvs,
    SessionParameters,
    Status,
    Tlv,
    UnknownTlv,
)

_INITIALIZATION_TIME = 15.0
_FIRST_PRIVATE_TLV = 0x3E00  # From here on, vendors and experiments share the code points.
_LONGEST_RETURNED_TLV = 200  # Any agreed PDU length has room for this much.
_SILENCES = (StatusCode.HOLD_TIMER_EXPIRED, StatusCode.KEEPALIVE_TIMER_EXPIRED)
_CAPABILITIES = (TYPED_WILDCARD_CAPABILITY, UNRECOGNIZED_NOTIFICATION_CAPABILITY)


class State(StrEnum):
    NONEXISTENT = "nonexistent"
    INITIALIZED = "initialized"
    OPENSENT = "opensent"
    OPENREC = "openrec"
    OPERATIONAL = "operational"


_INITIALIZATION = {
    # In this state:    only this message will do,  and it leads here (2.5.4).
    State.INITIALIZED: (MessageType.INITIALIZATION, State.OPENREC),
    State.OPENSENT: (MessageType.INITIALIZATION, State.OPENREC),
    State.OPENREC: (MessageType.KEEPALIVE, State.OPERATIONAL),
}


class Ending(NamedTuple):
    reason: str
    rejected: bool
    """A Notification ended the initialization, so the next attempt must be throttled (2.5.3)."""
    graceful: bool
    """Nobody meant it to end, so the peer may be restarting (RFC 3478)."""


class Listener(Protocol):
    def session_up(self) -> None: ...
    def session_message(self, message: Message) -> None: ...
    def session_run(self, run: Run) -> bool:
        """False to have its messages one by one instead."""

    def session_down(self, ending: Ending) -> None: ...


class Session:
    """One that is never started stands for a session that has ended."""

    def __init__(
        self, context: Context, connection: int, local: LdpId, peer: LdpId, terms: Terms
    ) -> None:
        self._context = context
        self._inbox = bytearray()
        self._outbox: list[bytes] = []
        self._last_id = 0
        self._hold = Timer(
            context, self.close, StatusCode.KEEPALIVE_TIMER_EXPIRED, "the peer fell silent"
        )
        self._keepalive = Timer(context, self.send, MessageType.KEEPALIVE)
        self.connection = connection
        self.local = local
        self.peer = peer
        self.terms = terms
        self.state = State.NONEXISTENT
        self.keepalive_time = terms.keepalive_time
        self.max_pdu = DEFAULT_MAX_PDU
        self.on_demand = False
        self.peer_reconnect_time = 0.0
        self.peer_recovery_time: float | None = None
        self.capabilities: set[int] = set()
        """The code points that the peer has announced, whether we know them or not."""
        self.economy = False
        """Whether the peer may be sent ES-LSP FEC elements."""
        self.counts: Counter[tuple[str, str]] = Counter()
        """Messages, by direction and type."""
        self.writable = True
        self.on_writable: Callable[[], None] = lambda: None

    @property
    def knows_wildcards(self) -> bool:
        return TYPED_WILDCARD_CAPABILITY in self.capabilities

    @property
    def knows_end_of_lib(self) -> bool:
        return UNRECOGNIZED_NOTIFICATION_CAPABILITY in self.capabilities

    def start(self, listener: Listener, recovery_time: float, active: bool) -> None:
        self._listener, self._recovery_time = listener, recovery_time
        self._hold.start(_INITIALIZATION_TIME)
        self.state = State.INITIALIZED
        if active:
            self._send_initialization()
            self.state = State.OPENSENT

    def set_writable(self, writable: bool) -> None:
        self.writable = writable
        if writable:
            self.on_writable()

    def send(self, kind: MessageType, *tlvs: Tlv) -> int:
        """Queue a message, and give its ID. All that one event queues leaves in few PDUs."""
        if self.state is State.NONEXISTENT:
            return 0
        message_id = self._take_ids(1)
        self._outbox.append(Message(kind, message_id, tlvs).encode())
        self._count("out", kind, 1)
        return message_id

    def send_mappings(self, fecs: Sequence[Prefix], labels: Sequence[int]) -> None:
        if self.state is State.NONEXISTENT or not fecs:
            return
        for block, size in write_runs(fecs, labels, self._take_ids(len(fecs))):
            step = (self.max_pdu - PDU_OVERHEAD) // size * size
            self._outbox += [bytes(block[at : at + step]) for at in range(0, len(block), step)]
        self._count("out", MessageType.LABEL_MAPPING, len(fecs))

    def close(self, status: StatusCode, detail: str) -> None:
        self.send(MessageType.NOTIFICATION, Status.of(status))
        self.end(f"{detail} (sent {describe_status(status)})", graceful=status in _SILENCES)

    def end(self, reason: str, by_notification: bool = False, graceful: bool = False) -> None:
        """Close with no further word."""
        if self.state is State.NONEXISTENT:
            return
        rejected = by_notification and self.state is not State.OPERATIONAL
        self._flush()
        self.state = State.NONEXISTENT
        self._hold.cancel()
        self._keepalive.cancel()
        self._context.emit(Disconnect(self.connection))
        self._listener.session_down(Ending(reason, rejected, graceful))

    def receive(self, data: bytes) -> None:
        self._inbox += data
        try:
            while self.state is not State.NONEXISTENT and (
                pdu := take_pdu(self._inbox, self.max_pdu)
            ):
                self._receive_pdu(pdu)
        except LdpError as error:
            self._complain(error, None)

    def _receive_pdu(self, pdu: Pdu) -> None:
        if pdu.sender != self.peer:
            first = self.state is State.INITIALIZED
            status = StatusCode.NO_HELLO if first else StatusCode.BAD_LDP_IDENTIFIER
            raise LdpError(status, f"a PDU from {pdu.sender}")
        offset = singly_until = 0
        while offset < len(pdu.body):
            in_bulk = self.state is State.OPERATIONAL and offset >= singly_until
            if in_bulk and (run := read_run(pdu.body, offset)):
                singly_until = run.end
                if self._listener.session_run(run):
                    self._count("in", MessageType.LABEL_MAPPING, len(run.fecs))
                    offset = run.end
                    continue
            frame, offset = pdu.frame_at(offset)
            self._count("in", frame.kind, 1)
            try:
                self._receive_frame(frame)
            except LdpError as error:
                self._complain(error, frame)
            if self.state is State.NONEXISTENT:
                return
        if self.state is State.OPERATIONAL:
            self._hold.start(self.keepalive_time)

    def _receive_frame(self, frame: Frame) -> None:
        if frame.kind == MessageType.NOTIFICATION:
            self._notified(frame.decode())
        elif self.state is not State.OPERATIONAL:
            self._initialize(frame)
        elif frame.kind not in MESSAGE_NAMES:
            if not frame.ignorable:
                raise LdpError(StatusCode.UNKNOWN_MESSAGE_TYPE, f"message {frame.kind:#06x}")
        elif frame.kind in (MessageType.INITIALIZATION, MessageType.HELLO):
            raise LdpError(StatusCode.SHUTDOWN, f"{MESSAGE_NAMES[frame.kind]} in an open session")
        elif frame.kind == MessageType.CAPABILITY:
            self._learn_capabilities(frame.decode())
        else:
            message = frame.decode()
            message.reject_unknown()
            if message.kind != MessageType.KEEPALIVE:
                self._listener.session_message(message)

    def _initialize(self, frame: Frame) -> None:
        expected, next_state = _INITIALIZATION[self.state]
        if frame.kind != expected:
            raise LdpError(StatusCode.SHUTDOWN, f"message {frame.kind:#06x} in state {self.state}")
        if expected is MessageType.INITIALIZATION:
            self._negotiate(frame.decode())
            if self.state is State.INITIALIZED:
                self._send_initialization()
            self.send(MessageType.KEEPALIVE)
        self.state = next_state
        if next_state is State.OPERATIONAL:
            self._listener.session_up()

    def _negotiate(self, message: Message) -> None:
        offer = message.require(SessionParameters)
        if offer.version != VERSION:
            raise LdpError(StatusCode.BAD_PROTOCOL_VERSION, f"version {offer.version}")
        receiver = LdpId(offer.receiver_lsr_id, offer.receiver_label_space)
        if receiver != self.local:
            raise LdpError(StatusCode.NO_HELLO, f"an Initialization meant for {receiver}")
        if not offer.keepalive_time:
            raise LdpError(StatusCode.BAD_KEEPALIVE_TIME, "a KeepAlive time of zero")
        self._learn_capabilities(message)
        # Off ATM and Frame Relay, unsolicited prevails if either end proposes it (3.5.3).
        self.on_demand = self.terms.on_demand and bool(offer.flags & offer.ON_DEMAND)
        restart = message.find(FtSession)
        if restart and restart.flags & restart.LEARN and self.terms.reconnect_time is not None:
            self.peer_reconnect_time = restart.reconnect_ms / 1000
            self.peer_recovery_time = restart.recovery_ms / 1000
        self.keepalive_time = min(self.terms.keepalive_time, offer.keepalive_time)
        for economy in filter(None, map(EconomyCapability.read, message.tlvs)):
            longer = min(self.terms.economy_keepalive_time, economy.keepalive_time)
            self.keepalive_time = max(self.keepalive_time, longer)
        if offer.max_pdu_length > 255:
            self.max_pdu = min(self.max_pdu, offer.max_pdu_length)

    def _learn_capabilities(self, message: Message) -> None:
        """RFC 5561, sections 3, 6 and 7."""
        message.reject_unknown(StatusCode.UNSUPPORTED_CAPABILITY)
        initial = message.kind == MessageType.INITIALIZATION
        seen: set[int] = set()
        for tlv in message.tlvs:
            if isinstance(tlv, UnknownTlv) or (initial and isinstance(tlv, DynamicAnnouncement)):
                if tlv.code in seen and tlv.code < _FIRST_PRIVATE_TLV:
                    detail = f"capability {tlv.code:#06x} twice"
                    raise LdpError(StatusCode.MALFORMED_TLV_VALUE, detail, tlv.encode())
                seen.add(tlv.code)
                if economy := EconomyCapability.read(tlv):
                    self.economy = initial or economy.announced
                if initial or tlv.encode_value()[:1] >= b"\x80":
                    self.capabilities.add(tlv.code)
                else:
                    self.capabilities.discard(tlv.code)

    def _send_initialization(self) -> None:
        terms = self.terms
        flags = SessionParameters.ON_DEMAND * terms.on_demand
        flags |= SessionParameters.LOOP_DETECTION * bool(terms.max_hops)
        values = (VERSION, terms.keepalive_time, flags, terms.max_hops, DEFAULT_MAX_PDU, *self.peer)
        tlvs: list[Tlv] = [SessionParameters(*values), DynamicAnnouncement()]
        tlvs += [UnknownTlv(U_BIT | code, b"\x80") for code in _CAPABILITIES]
        if terms.reconnect_time is not None:
            times = round(1000 * terms.reconnect_time), round(1000 * self._recovery_time)
            tlvs.append(FtSession(FtSession.LEARN, *times))
        economy = EconomyCapability(terms.economy_keepalive_time).tlv()
        self.send(MessageType.INITIALIZATION, *tlvs, economy)

    def _notified(self, message: Message) -> None:
        status = message.require(Status)
        words = describe_status(status.status_code)
        if not status.fatal and self.state is State.OPERATIONAL:
            self._listener.session_message(message)
            return
        if status.status_code == StatusCode.SHUTDOWN and self.state is not State.OPERATIONAL:
            self.send(MessageType.NOTIFICATION, Status.of(StatusCode.SHUTDOWN))  # 3.5.1.1
        self.end(f"the peer sent {words}", True, graceful=status.status_code in _SILENCES)

    def _complain(self, error: LdpError, frame: Frame | None) -> None:
        code = error.status
        self._context.drop("ldp", code.name.lower(), f"from {self.peer}: {error}")
        tlvs: list[Tlv] = [Status.of(code, frame.id, frame.head) if frame else Status.of(code)]
        if 0 < len(error.returned) <= _LONGEST_RETURNED_TLV:
            tlvs.append(ReturnedTlvs(error.returned))
        self.send(MessageType.NOTIFICATION, *tlvs)
        if code.fatal or self.state is not State.OPERATIONAL:
            self.end(f"{error} (sent {describe_status(code)})", by_notification=True)

    def _take_ids(self, count: int) -> int:
        """The first of so many, for messages that are about to be queued."""
        if not self._outbox:
            self._context.soon(self._flush)
        first = self._last_id + 1 if self._last_id + count <= 0xFFFF_FFFF else 1
        self._last_id = first + count - 1
        return first

    def _count(self, direction: str, kind: int, count: int) -> None:
        name = MESSAGE_NAMES.get(kind, "unknown")
        self.counts[direction, name] += count
        self._context.messages["ldp", direction, name] += count
        if "ldp" in self._context.verbose:
            way = "from" if direction == "in" else "to"
            self._context.debug("ldp", f"{name} {way} {self.peer}" + f" x {count}" * (count > 1))

    def _flush(self) -> None:
        if self._outbox:
            data = pack_pdus(self.local, self._outbox, self.max_pdu)
            self._outbox.clear()
            self._context.emit(Write(self.connection, data))
            if self.state in (State.OPENREC, State.OPERATIONAL):
                self._keepalive.start(self.keepalive_time / 3)
