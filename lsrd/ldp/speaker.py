"""The LDP speaker: takes what the sockets hear, and matches connections to neighbours."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from lsrd.core.agenda import Timer
from lsrd.core.context import Context
from lsrd.core.pool import Pool
from lsrd.ldp.discovery import Channel, Discovery
from lsrd.ldp.distribution import Distribution
from lsrd.ldp.economy.states import Cause
from lsrd.ldp.effects import Disconnect, Write
from lsrd.ldp.hellos import Hello, UnacceptableError
from lsrd.ldp.installer import Installer
from lsrd.ldp.messages import Messages
from lsrd.ldp.neighbor import Neighbor
from lsrd.ldp.restart import Restarts, Saved
from lsrd.ldp.settings import LdpInterface, LdpSettings, NeighborSettings
from lsrd.ldp.terms import Terms, terms_for
from lsrd.mpls.fib import Fib
from lsrd.mpls.interfaces import Link, Links
from lsrd.mpls.rib import Rib
from lsrd.sisap.manager import QidManager
from lsrd.wire.address import Address, family, format_address, to_address
from lsrd.wire.ldp.codes import DEFAULT_MAX_PDU, MessageType, StatusCode
from lsrd.wire.ldp.message import Handshake, LdpId, Message, pack_pdus
from lsrd.wire.ldp.tlv import Status

_HELLO_WAIT = 10.0
_UNSEEN = Handshake()


@dataclass(slots=True)
class _Stranger:
    """A connection that came before its Hello, as one does when our own Hello arrived first."""

    address: Address
    handshake: Handshake
    timer: Timer
    data: bytearray = field(default_factory=bytearray)


class LdpSpeaker:
    def __init__(
        self,
        context: Context,
        router_id: Address,
        rib: Rib,
        labels: Pool,
        fib: Fib,
        qids: QidManager,
    ) -> None:
        self._rib = rib
        self._qids = qids
        self._interfaces: Mapping[str, LdpInterface] = {}
        self._last_id = 0
        self._strangers: dict[int, _Stranger] = {}
        self.context = context
        self.local = LdpId(router_id)
        self.settings = LdpSettings()
        self.own_settings: dict[Address, NeighborSettings] = {}
        self.preserves_forwarding = False
        """Whether the engine would go on switching if this process died."""
        self.fib = fib
        self.distribution = Distribution(context, router_id, rib, labels, Installer(fib, qids))
        self.messages = Messages(context, self.distribution)
        self.restarts = Restarts(context, self.local, self.distribution, fib)
        self.discovery = Discovery(context, self.local, self.next_id, self)
        self.neighbors: dict[Address, Neighbor] = {}
        self.by_transport: dict[Address, Neighbor] = {}
        self.connections: dict[int, Neighbor] = {}

    def next_id(self) -> int:
        """A number for a connection or a Hello."""
        self._last_id = self._last_id % 0xFFFF_FFFF + 1
        return self._last_id

    def configure(self, settings: LdpSettings, interfaces: Mapping[str, LdpInterface]) -> None:
        if (settings, interfaces) == (self.settings, self._interfaces):
            return
        before = {neighbor: self.terms(neighbor) for neighbor in self.neighbors.values()}
        self.settings, self._interfaces = settings, interfaces
        self.own_settings = {to_address(own.lsr_id): own for own in settings.neighbors}
        self.restarts.configure(settings, self.own_settings)
        self.discovery.configure(settings, interfaces)
        self.distribution.configure(
            settings, frozenset(interfaces), frozenset(self.discovery.transports)
        )
        for neighbor in self.neighbors.values():
            if neighbor.session and self.terms(neighbor) not in (
                neighbor.session.terms,
                before.get(neighbor),
            ):
                neighbor.clear("its settings must be negotiated again")
            neighbor.review()

    def set_links(self, links: Links) -> None:
        if links != self.discovery.links:
            lost = self.discovery.links.keys() - links.keys()
            self.discovery.set_links(links)
            self.restarts.links_lost(lost)
            self.distribution.set_links(links)

    def set_barred(self, interfaces: frozenset[int]) -> None:
        """Those that can carry no labels. A saved state may still name them."""
        self.restarts.links_lost(set(interfaces - self.distribution.barred))
        self.distribution.set_barred(interfaces)

    def clear(self, lsr_id: Address | None, soft: bool = False) -> None:
        """Reset one neighbour's session, or all; or only ask for labels again. Raises KeyError."""
        for neighbor in self.neighbors.values() if lsr_id is None else [self.neighbors[lsr_id]]:
            if not soft:
                neighbor.clear("the operator cleared it")
            elif neighbor.peer:
                neighbor.peer.request_all(neighbor.peer.policy.families)

    def save(self) -> Saved:
        return self.restarts.save((n.peer, n.terminals) for n in self.neighbors.values() if n.peer)

    def shut_down(self) -> None:
        self._interfaces = {}
        self.distribution.economy.spans.keep_only(frozenset())
        for neighbor in self.neighbors.values():
            neighbor.close(StatusCode.SHUTDOWN, "lsrd is stopping")
        self.set_links({})
        self.discovery.configure(LdpSettings(), {})
        self.restarts.give_up()

    def terms(self, neighbor: Neighbor) -> Terms:
        links = [self._interfaces.get(link.name) for link in neighbor.links.values()]
        on_demand = bool(links) and all(link and link.on_demand for link in links)
        own = self.own_settings.get(neighbor.id.lsr_id)
        return terms_for(self.settings, own, on_demand, self.preserves_forwarding)

    def is_satellite_way(self, address: Address) -> bool:
        _, hops = self._rib.lookup(address) or (None, ())
        return any(self._rib.interface_name(hop.interface) in self._qids.ports for hop in hops)

    # From the TCP sockets.

    def accepted(self, address: Address, handshake: Handshake = _UNSEEN) -> int:
        """A connection came in from `address`. Returns the number by which it will be known."""
        connection = self.next_id()
        neighbor = self.by_transport.get(address)
        if neighbor and not neighbor.active:
            self._hand_over(connection, neighbor, handshake)
            return connection
        while len(self._strangers) >= self.context.limits.pending_connections:
            self.context.over_limit("ldp", "pending_connections", "the oldest without a Hello")
            self._turn_away(next(iter(self._strangers)))
        timer = Timer(self.context, self._turn_away, connection)
        timer.start(_HELLO_WAIT)
        self._strangers[connection] = _Stranger(address, handshake, timer)
        return connection

    def connected(self, connection: int) -> None:
        if neighbor := self.connections.get(connection):
            neighbor.connected()

    def received(self, connection: int, data: bytes) -> None:
        if stranger := self._strangers.get(connection):
            stranger.data += data
            if len(stranger.data) > 2 * DEFAULT_MAX_PDU:
                self._turn_away(connection)
        elif (neighbor := self.connections.get(connection)) and neighbor.session:
            neighbor.session.receive(data)

    def set_writable(self, connection: int, writable: bool) -> None:
        if (neighbor := self.connections.get(connection)) and neighbor.session:
            neighbor.session.set_writable(writable)

    def disconnected(self, connection: int, reason: str) -> None:
        if connection in self._strangers:
            self._strangers.pop(connection).timer.cancel()
        elif neighbor := self.connections.get(connection):
            neighbor.connection_lost(reason)

    # From discovery.

    def is_targeted(self, lsr_id: Address) -> bool:
        neighbor, segments = self.neighbors[lsr_id], self.discovery.segments
        addresses = (lsr_id, *(hello.transport for hello in neighbor.hellos.values()))
        return neighbor.targeted or any(Channel(0, address) in segments for address in addresses)

    def check_hello(self, channel: Channel, hello: Hello) -> None:
        neighbor, owner = self.neighbors.get(hello.lsr_id), self.by_transport.get(hello.transport)
        if neighbor is None and len(self.neighbors) >= (most := self.context.limits.neighbors):
            raise UnacceptableError("limit_neighbors", f"limits.neighbors is {most}")
        # Another router could end the session, with a short hold time or a wrong preference.
        doubtful = neighbor is not None and not _is_from(neighbor, hello.source)
        if doubtful and neighbor and channel in neighbor.hellos:
            raise UnacceptableError("impostor", f"{neighbor.id} does not have that address")
        heard = {each.transport for each in neighbor.hellos.values()} if neighbor else set()
        alike = {address for address in heard if family(address) == family(hello.transport)}
        if owner and owner is not neighbor:
            raise UnacceptableError("transport_address", f"{owner.id} has that one already")
        if neighbor and alike - {hello.transport}:
            where = format_address(alike.pop())
            raise UnacceptableError("transport_address", f"{neighbor.id} is already at {where}")
        if not (preference := self.discovery.preference):
            return
        # RFC 7552, 6.1.1.
        if hello.preference not in (None, preference):
            status, why = StatusCode.TRANSPORT_CONNECTION_MISMATCH, "it prefers the other family"
        elif hello.preference is None and heard - alike:
            status, why = StatusCode.DUAL_STACK_NONCOMPLIANCE, "it has both families, and no TLV"
        else:
            return
        if neighbor and not (doubtful and family(hello.source) in map(family, heard)):
            neighbor.bar(status, why, self.settings.hello_hold)
        raise UnacceptableError("dual_stack", why)

    def hello_heard(self, channel: Channel, link: Link | None, hello: Hello) -> None:
        if (neighbor := self.neighbors.get(hello.lsr_id)) is None:
            neighbor = self.neighbors[hello.lsr_id] = Neighbor(self, hello)
            how = f"on {link.name}" if link else "by targeted Hello"
            self.context.info("ldp", f"discovered {neighbor.id} {how}", "neighbor_discovered")
        neighbor.hello_heard(channel, link, hello)
        if neighbor.session or neighbor.active:
            return
        for connection, stranger in list(self._strangers.items()):
            if stranger.address == neighbor.transport:
                self._strangers.pop(connection).timer.cancel()
                self._hand_over(connection, neighbor, stranger.handshake)
                self.received(connection, bytes(stranger.data))

    def adjacency_lost(self, channel: Channel, lsr_id: Address, why: StatusCode) -> None:
        neighbor = self.neighbors[lsr_id]
        link = neighbor.links.get(channel.interface)
        neighbor.adjacency_lost(channel, why, self._cause(link, why) if link else None)
        if not neighbor.hellos:
            del self.neighbors[lsr_id]

    def _cause(self, link: Link, why: StatusCode) -> Cause | None:
        """Why an adjacency was lost; None if LDP was taken off its link."""
        if link.name not in self._interfaces:
            return None
        if why is StatusCode.HOLD_TIMER_EXPIRED:
            return Cause.HELLO
        interface = self._rib.interfaces.get(link.index)
        return Cause.SESSION if interface and interface.up else Cause.CARRIER

    def _hand_over(self, connection: int, neighbor: Neighbor, handshake: Handshake) -> None:
        if objection := neighbor.objection(handshake):
            reason, words = objection
            neighbor.last_error = neighbor.last_error if neighbor.session else words
            self.context.drop("ldp", reason, f"a connection from {neighbor.id}: {words}")
            self.context.emit(Disconnect(connection))
        else:
            neighbor.accept(connection)

    def _turn_away(self, connection: int) -> None:
        stranger = self._strangers.pop(connection)
        stranger.timer.cancel()
        detail = f"a connection from {format_address(stranger.address)}, which should open none"
        self.context.drop("ldp", "no_hello", detail)
        refusal = Message(MessageType.NOTIFICATION, 1, (Status.of(StatusCode.NO_HELLO),))
        self.context.messages["ldp", "out", "notification"] += 1
        self.context.emit(Write(connection, pack_pdus(self.local, [refusal.encode()])))
        self.context.emit(Disconnect(connection))


def _is_from(neighbor: Neighbor, source: Address) -> bool:
    """Without a session there is nothing to go by, and nothing to lose."""
    if neighbor.peer is None or source in neighbor.peer.addresses:
        return True
    return any(source in (hello.source, hello.transport) for hello in neighbor.hellos.values())
