"""Link and targeted Hellos, and the adjacencies that they keep (RFC 5036, 2.4 and 3.5.2)."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from lsrd.core.agenda import Timer
from lsrd.core.context import Context
from lsrd.core.limits import RateMeter
from lsrd.ldp.effects import ListenOn, SendHello
from lsrd.ldp.filters import permits
from lsrd.ldp.hellos import Hello, UnacceptableError, read_hello
from lsrd.ldp.settings import FAMILIES, LdpInterface, LdpSettings
from lsrd.ldp.sources import Sources, own_sources
from lsrd.mpls.interfaces import Link, Links, signalling_dscp
from lsrd.wire.address import (
    IPV4_FAMILY,
    IPV6_FAMILY,
    Address,
    family,
    format_address,
    host_prefix,
    is_global_scope,
    pack_address,
    to_address,
)
from lsrd.wire.ldp.codes import ALL_ROUTERS, ALL_ROUTERS_IPV6, MessageType, StatusCode
from lsrd.wire.ldp.message import LdpId, Message, pack_pdus
from lsrd.wire.ldp.tlv import (
    ConfigurationSequence,
    DualStack,
    HelloParameters,
    Ipv6TransportAddress,
    Tlv,
    TransportAddress,
)

_DEFAULT_HOLD, _DEFAULT_TARGETED_HOLD = 15, 45
_SHORTEST_GAP = 0.5  # between extra Hellos, however many neighbours appear at once
_MOST_HELLOS = 500  # a second, from one address
_GROUPS = {IPV4_FAMILY: ALL_ROUTERS, IPV6_FAMILY: ALL_ROUTERS_IPV6}


class Channel(NamedTuple):
    """Where Hellos go: to a group on an interface, or with interface 0, to one router."""

    interface: int
    destination: Address

    @property
    def family(self) -> int:
        return family(self.destination)


class Listener(Protocol):
    def check_hello(self, channel: Channel, hello: Hello) -> None:
        """Raises UnacceptableError if it contradicts what is known of its sender."""

    def hello_heard(self, channel: Channel, link: Link | None, hello: Hello) -> None: ...
    def adjacency_lost(self, channel: Channel, lsr_id: Address, why: StatusCode) -> None: ...
    def is_targeted(self, lsr_id: Address) -> bool: ...
    def is_satellite_way(self, address: Address) -> bool: ...


@dataclass(slots=True)
class Adjacency:
    hello: Hello
    hold: int
    timer: Timer
    since: float
    sources: Sources = field(default_factory=Sources)


@dataclass(slots=True)
class Segment:
    """One channel and the neighbours heard on it."""

    link: Link | None
    timer: Timer
    interval: float = 0
    hold: int = 0
    invited: bool = False
    """A target that we answer only because it asked."""
    gtsm: bool = False
    """The G flag of our last Hello."""
    last_sent: float = -math.inf
    adjacencies: dict[Address, Adjacency] = field(default_factory=dict)
    holds: Counter[int] = field(default_factory=Counter)


class Discovery:
    def __init__(
        self, context: Context, local: LdpId, next_id: Callable[[], int], listener: Listener
    ) -> None:
        self._context = context
        self._local = local
        self._next_id = next_id
        self._listener = listener
        self._settings = LdpSettings()
        self._interfaces: Mapping[str, LdpInterface] = {}
        self._listening = ListenOn(())
        # A restart must look like a change of configuration, so that peers stop backing off.
        self._sequence = context.random.getrandbits(31)
        self._rates = RateMeter()
        self.links: Links = {}
        self.segments: dict[Channel, Segment] = {}
        self.transports: dict[int, Address] = {}
        """Ours, for each family that LDP runs in."""
        self.preference: int | None = None
        """With both families, the one for sessions."""

    def configure(self, settings: LdpSettings, interfaces: Mapping[str, LdpInterface]) -> None:
        self._settings, self._interfaces = settings, interfaces
        families = settings.targeted_families.union(*(i.families for i in interfaces.values()))
        own = {
            IPV4_FAMILY: to_address(
                settings.transport_address or format_address(self._local.lsr_id)
            ),
            IPV6_FAMILY: Address(settings.ipv6_transport_address or 0),
        }
        transports = {each: own[each] for each in families}
        preference = FAMILIES[settings.prefer] if len(families) > 1 else None
        kept = all(transports.get(each, old) == old for each, old in self.transports.items())
        if not kept or preference != self.preference:  # Every role must be decided anew.
            for channel in list(self.segments):
                self._remove(channel)
        self.transports, self.preference = transports, preference
        self._sequence += 1
        self.set_links(self.links)
        for segment in self.segments.values():
            segment.timer.start(0)

    def set_links(self, links: Links) -> None:
        self.links, settings = links, self._settings
        wanted: dict[Channel, tuple[Link | None, float | None, float | None]] = {}
        for link in links.values():
            if own := self._interfaces.get(link.name):
                for each in sorted(own.families & link.families, reverse=True):  # IPv6 first.
                    times = own.hello_interval, own.hello_hold
                    wanted[Channel(link.index, _GROUPS[each])] = (link, *times)
        configured = {Channel(0, Address(target.address)): target for target in settings.targets}
        for channel, segment in self.segments.items():
            if segment.adjacencies and not segment.link and self._may_invite(channel.destination):
                wanted[channel] = (None, None, None)
        wanted |= {c: (None, t.hello_interval, t.hello_hold) for c, t in configured.items()}
        # The sessions' family goes last, so that a link's loss is not taken for a session's.
        for channel in sorted(self.segments, key=lambda each: each.family == self.preference):
            segment = self.segments[channel]
            heir = wanted.get(channel, (None,))[0]
            if channel not in wanted or (heir and heir.satellite) != _is_satellite(segment):
                self._remove(channel)
        for channel, (way, interval, hold) in wanted.items():
            self._set(channel, way, interval, hold).invited = not way and channel not in configured
        heard = [(segment.link, c.family) for c, segment in self.segments.items() if segment.link]
        targeted = [(None, each) for each in sorted(settings.targeted_families)]
        if (listening := ListenOn((*heard, *targeted))) != self._listening:
            self._listening = listening
            self._context.emit(listening)

    def greet(self, channel: Channel) -> None:
        """Send a Hello early, so that a newcomer need not wait a whole interval for a session."""
        segment = self.segments[channel]
        if self._context.now >= segment.last_sent + _SHORTEST_GAP:
            self._send(channel)
        else:
            segment.timer.hasten(segment.last_sent + _SHORTEST_GAP)

    def receive(
        self, interface: int, source: Address, destination: Address, data: bytes, ttl: int = 255
    ) -> None:
        try:
            if self._rates.count((interface, source), self._context.now) > _MOST_HELLOS:
                raise UnacceptableError("limit_hello_rate", f"over {_MOST_HELLOS} a second")
            hello = read_hello(source, data)
            channel = self._place(interface, destination, ttl, hello)
            self._check(channel, hello)
        except UnacceptableError as error:
            where = f" on {self.links[interface].name}" if interface in self.links else ""
            detail = f"a Hello from {format_address(source)}{where}: {error}"
            self._context.drop("ldp", error.reason, detail)
            return
        self._context.messages["ldp", "in", "hello"] += 1
        if (segment := self.segments.get(channel)) is None:
            segment = self._set(channel, None, None, None)
            segment.invited = True
        if segment.invited and not hello.parameters.requests_targeted:
            return  # Else each end could go on answering the other for ever.
        default = _DEFAULT_HOLD if segment.link else _DEFAULT_TARGETED_HOLD
        hold, now = min(hello.parameters.hold_time or default, segment.hold), self._context.now
        if (adjacency := segment.adjacencies.get(hello.lsr_id)) is None:
            why = StatusCode.HOLD_TIMER_EXPIRED
            timer = Timer(self._context, self._lose, channel, hello.lsr_id, why)
            adjacency = Adjacency(hello, hold, timer, now)
            segment.adjacencies[hello.lsr_id] = adjacency
        else:
            segment.holds[adjacency.hold] -= 1
        adjacency.sources.hear(source, segment.link, now, hold)
        adjacency.hello, adjacency.hold = hello, hold
        adjacency.timer.start(hold)
        segment.holds[hold] += 1
        segment.timer.hasten(segment.last_sent + hold / 3)
        self._listener.hello_heard(channel, segment.link, hello)

    def _place(self, interface: int, destination: Address, ttl: int, hello: Hello) -> Channel:
        if hello.parameters.targeted:
            if not (is_global_scope(destination) and is_global_scope(hello.source)):
                raise UnacceptableError("not_unicast", "a targeted Hello needs global addresses")
            channels = (Channel(0, address) for address in (hello.source, hello.transport))
            if known := next((each for each in channels if each in self.segments), None):
                return known
            if not (hello.parameters.requests_targeted and self._may_invite(hello.source)):
                raise UnacceptableError("targeted", "ldp.accept_targeted does not permit it")
            return Channel(0, hello.source)
        channel = Channel(interface, _GROUPS[family(hello.source)])
        if channel not in self.segments:
            raise UnacceptableError("wrong_interface", "LDP is not running on its interface")
        if destination != channel.destination:
            group = format_address(channel.destination)
            raise UnacceptableError("not_multicast", f"a Link Hello must go to {group}")
        if channel.family == IPV6_FAMILY and ttl != 255:  # RFC 7552, 5.1
            raise UnacceptableError("hop_limit", f"its hop limit is {ttl}, not 255")
        return channel

    def _check(self, channel: Channel, hello: Hello) -> None:
        if hello.lsr_id == self._local.lsr_id:
            raise UnacceptableError("own_lsr_id", "it uses our router_id")
        if hello.transport in self.transports.values():
            raise UnacceptableError("transport_address", "it uses our transport address")
        self._listener.check_hello(channel, hello)

    def _may_invite(self, address: Address) -> bool:
        return permits(self._settings.accept_targeted, host_prefix(address))

    def _set(
        self, channel: Channel, link: Link | None, interval: float | None, hold: float | None
    ) -> Segment:
        if channel not in self.segments:
            self.segments[channel] = Segment(link, Timer(self._context, self._send, channel))
            self.segments[channel].timer.start(0)
        segment, settings = self.segments[channel], self._settings
        if link and segment.link and link.addresses != segment.link.addresses:
            segment.timer.hasten(max(self._context.now, segment.last_sent + _SHORTEST_GAP))
        usual = (settings.hello_interval, settings.hello_hold)
        if link is None:
            usual = (settings.targeted_hello_interval, settings.targeted_hello_hold)
        segment.link, segment.interval, segment.hold = (
            link,
            interval or usual[0],
            int(hold or usual[1]),
        )
        return segment

    def _remove(self, channel: Channel) -> None:
        segment = self.segments[channel]
        segment.invited = False
        for lsr_id in list(segment.adjacencies):
            self._lose(channel, lsr_id, StatusCode.SHUTDOWN)
        self.segments.pop(channel).timer.cancel()

    def _lose(self, channel: Channel, lsr_id: Address, why: StatusCode) -> None:
        segment = self.segments[channel]
        adjacency = segment.adjacencies.pop(lsr_id)
        adjacency.timer.cancel()
        segment.holds[adjacency.hold] -= 1
        self._listener.adjacency_lost(channel, lsr_id, why)
        if segment.invited and not segment.adjacencies:
            self._remove(channel)

    def _send(self, channel: Channel) -> None:
        segment, own = self.segments[channel], self.transports[channel.family]
        link, is_ipv4 = segment.link, channel.family == IPV4_FAMILY
        if link is None:
            flags = HelloParameters.TARGETED | HelloParameters.REQUEST * (not segment.invited)
        else:
            # A neighbour that went by our G flag would kill its session once that is multi-hop.
            protected = self._settings.targeted_families and any(
                map(self._listener.is_targeted, segment.adjacencies)
            )
            segment.gtsm = self._settings.gtsm and is_ipv4 and not protected
            flags = HelloParameters.GTSM * segment.gtsm
        tlvs: list[Tlv] = [
            HelloParameters(segment.hold, flags),
            TransportAddress(own) if is_ipv4 else Ipv6TransportAddress(pack_address(own)),
            ConfigurationSequence(self._sequence),
            *([DualStack.of(self.preference)] if self.preference else []),
        ]
        hello = Message(MessageType.HELLO, self._next_id(), tuple(tlvs))
        if link and is_ipv4:
            sources = own_sources(link, (a.sources.usable[0] for a in segment.adjacencies.values()))
        else:
            sources = [link.link_local if link and link.link_local else own]
        satellite = link.satellite if link else self._listener.is_satellite_way(channel.destination)
        pdu, dscp = pack_pdus(self._local, [hello.encode()]), signalling_dscp(satellite)
        for source in sources:
            self._context.emit(SendHello(link, pdu, source, channel.destination, dscp))
        self._context.messages["ldp", "out", "hello"] += len(sources)
        segment.last_sent = self._context.now
        # Each neighbour holds our Hello for the lesser of its proposal and ours.
        segment.holds = +segment.holds
        segment.timer.start(min(segment.interval, min([segment.hold, *segment.holds]) / 3))


def _is_satellite(segment: Segment) -> bool | None:
    return segment.link.satellite if segment.link else None
