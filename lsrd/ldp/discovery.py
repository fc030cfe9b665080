"""Basic discovery: Link Hellos and the adjacencies that they keep (RFC 5036, 2.4.1 and 3.5.2)."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from lsrd.core.agenda import Timer
from lsrd.core.context import Context
from lsrd.ldp.effects import ListenOn, SendHello
from lsrd.ldp.settings import LdpSettings
from lsrd.mpls.interfaces import Link, Links, lost_links
from lsrd.wire.address import Address, format_address, is_unicast, to_address
from lsrd.wire.ldp.codes import ALL_ROUTERS, LdpError, MessageType, StatusCode
from lsrd.wire.ldp.message import LdpId, Message, pack_pdus, take_pdu
from lsrd.wire.ldp.tlv import ConfigurationSequence, HelloParameters, TransportAddress

_DEFAULT_HOLD = 15
_SHORTEST_GAP = 0.5  # between extra Hellos, however many neighbours appear at once


class Hello(NamedTuple):
    lsr_id: Address
    transport: Address
    hold: int
    sequence: int | None
    source: Address


class Listener(Protocol):
    def hello_conflict(self, hello: Hello) -> str | None:
        """Why this Hello contradicts what is known of its sender, if it does."""

    def hello_heard(self, link: Link, hello: Hello) -> None: ...

    def adjacency_lost(self, interface: int, lsr_id: Address, why: StatusCode) -> None: ...


@dataclass(slots=True)
class _Adjacency:
    hold: int
    timer: Timer


@dataclass(slots=True)
class _Segment:
    """One link and the neighbours heard on it."""

    link: Link
    timer: Timer
    last_sent: float = -math.inf
    adjacencies: dict[Address, _Adjacency] = field(default_factory=dict)
    holds: Counter[int] = field(default_factory=Counter)


class _UnacceptableError(Exception):
    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


class Discovery:
    def __init__(
        self,
        context: Context,
        local: LdpId,
        settings: LdpSettings,
        next_id: Callable[[], int],
        listener: Listener,
    ) -> None:
        self._context = context
        self._local = local
        self._next_id = next_id
        self._listener = listener
        self._segments: dict[int, _Segment] = {}
        # A restart must look like a change of configuration, so that peers stop backing off.
        self._sequence = context.random.getrandbits(31)
        self.links: Links = {}
        self.configure(settings)

    def configure(self, settings: LdpSettings) -> None:
        self._settings = settings
        configured = settings.transport_address
        self.transport = to_address(configured) if configured else self._local.lsr_id
        self._sequence += 1
        for segment in self._segments.values():
            segment.timer.start(0)

    def set_links(self, links: Links) -> None:
        for index in lost_links(self.links, links):
            for lsr_id in list(self._segments[index].adjacencies):
                self._lose(index, lsr_id, StatusCode.SHUTDOWN)
            self._segments.pop(index).timer.cancel()
        self.links = links
        self._context.emit(ListenOn(tuple(links.values())))
        for index, link in links.items():
            if index not in self._segments:
                self._segments[index] = _Segment(link, Timer(self._context, self._send, index))
                self._segments[index].timer.start(0)
            self._segments[index].link = link

    def greet(self, interface: int) -> None:
        """Send a Hello early, so that a newcomer need not wait a whole interval for a session."""
        segment = self._segments[interface]
        if self._context.now >= segment.last_sent + _SHORTEST_GAP:
            self._send(interface)
        else:
            segment.timer.hasten(segment.last_sent + _SHORTEST_GAP)

    def receive(self, interface: int, source: Address, destination: Address, data: bytes) -> None:
        try:
            hello = self._accept(interface, source, destination, data)
        except _UnacceptableError as error:
            where = f" on {self.links[interface].name}" if interface in self.links else ""
            detail = f"a Hello from {format_address(source)}{where}: {error}"
            self._context.drop("ldp", error.reason, detail)
            return
        self._context.messages["ldp", "in", "hello"] += 1
        segment = self._segments[interface]
        hold = min(hello.hold or _DEFAULT_HOLD, int(self._settings.hello_hold))
        adjacency = segment.adjacencies.get(hello.lsr_id)
        if adjacency is None:
            why = StatusCode.HOLD_TIMER_EXPIRED
            timer = Timer(self._context, self._lose, interface, hello.lsr_id, why)
            adjacency = segment.adjacencies[hello.lsr_id] = _Adjacency(hold, timer)
        else:
            segment.holds[adjacency.hold] -= 1
        adjacency.hold = hold
        adjacency.timer.start(hold)
        segment.holds[hold] += 1
        segment.timer.hasten(segment.last_sent + hold / 3)
        self._listener.hello_heard(segment.link, hello)

    def _accept(self, interface: int, source: Address, destination: Address, data: bytes) -> Hello:
        if interface not in self._segments:
            raise _UnacceptableError("wrong_interface", "LDP is not running on its interface")
        try:
            sender, message = _decode_hello(data)
            parameters = message.require(HelloParameters)
        except LdpError as error:
            raise _UnacceptableError("malformed", str(error)) from None
        if parameters.targeted:
            raise _UnacceptableError("targeted", "targeted sessions are not supported")
        if destination != ALL_ROUTERS:
            raise _UnacceptableError("not_multicast", "a Link Hello must go to 224.0.0.2")
        if sender.lsr_id == self._local.lsr_id:
            raise _UnacceptableError("own_lsr_id", "it uses our router_id")
        if sender.label_space:
            raise _UnacceptableError("label_space", f"{sender} is not a platform-wide label space")
        transport = (message.find(TransportAddress) or TransportAddress(source)).address
        if transport == self.transport or not is_unicast(transport):
            raise _UnacceptableError(
                "transport_address", f"{format_address(transport)} is unusable"
            )
        sequence = message.find(ConfigurationSequence)
        number = sequence.number if sequence else None
        hello = Hello(sender.lsr_id, transport, parameters.hold_time, number, source)
        if conflict := self._listener.hello_conflict(hello):
            raise _UnacceptableError("transport_address", conflict)
        return hello

    def _lose(self, interface: int, lsr_id: Address, why: StatusCode) -> None:
        segment = self._segments[interface]
        adjacency = segment.adjacencies.pop(lsr_id)
        adjacency.timer.cancel()
        segment.holds[adjacency.hold] -= 1
        self._listener.adjacency_lost(interface, lsr_id, why)

    def _send(self, interface: int) -> None:
        segment, hold = self._segments[interface], int(self._settings.hello_hold)
        tlvs = (
            HelloParameters(hold),
            TransportAddress(self.transport),
            ConfigurationSequence(self._sequence),
        )
        hello = Message(MessageType.HELLO, self._next_id(), tlvs)
        self._context.emit(SendHello(segment.link, pack_pdus(self._local, [hello.encode()])))
        self._context.messages["ldp", "out", "hello"] += 1
        segment.last_sent = self._context.now
        # Each neighbour holds our Hello for the lesser of its proposal and ours.
        segment.holds = +segment.holds
        segment.timer.start(min(self._settings.hello_interval, min([hold, *segment.holds]) / 3))


def _decode_hello(data: bytes) -> tuple[LdpId, Message]:
    pdu = take_pdu(bytearray(data))
    if pdu is None:
        raise LdpError(StatusCode.BAD_PDU_LENGTH, "the PDU is cut short")
    frame = next(pdu.frames())
    if frame.kind != MessageType.HELLO:
        raise LdpError(StatusCode.UNKNOWN_MESSAGE_TYPE, f"message {frame.kind:#06x} over UDP")
    message = frame.decode()
    message.reject_unknown()
    return pdu.sender, message
