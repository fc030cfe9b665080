"""The LDP speaker: takes what the sockets hear, and matches connections to neighbours."""

from dataclasses import dataclass, field

from lsrd.core.agenda import Timer
from lsrd.core.context import Context
from lsrd.core.pool import Pool
from lsrd.ldp.discovery import Discovery, Hello
from lsrd.ldp.distribution import Distribution
from lsrd.ldp.economy.states import Cause
from lsrd.ldp.effects import Disconnect, Write
from lsrd.ldp.installer import Installer
from lsrd.ldp.neighbor import Neighbor
from lsrd.ldp.settings import LdpSettings
from lsrd.mpls.fib import Fib
from lsrd.mpls.interfaces import Link, Links
from lsrd.mpls.rib import Rib
from lsrd.sisap.manager import QidManager
from lsrd.wire.address import Address, format_address, host_prefix
from lsrd.wire.ldp.codes import DEFAULT_MAX_PDU, MessageType, StatusCode
from lsrd.wire.ldp.message import LdpId, Message, pack_pdus
from lsrd.wire.ldp.tlv import Status

_HELLO_WAIT = 10.0
_MOST_STRANGERS = 256


@dataclass(slots=True)
class _Stranger:
    """A connection that came before its Hello, as one does when our own Hello arrived first."""

    address: Address
    timer: Timer
    data: bytearray = field(default_factory=bytearray)


class LdpSpeaker:
    def __init__(
        self,
        context: Context,
        router_id: Address,
        settings: LdpSettings,
        rib: Rib,
        labels: Pool,
        fib: Fib,
        qids: QidManager,
    ) -> None:
        self._rib = rib
        self._interfaces: frozenset[str] = frozenset()
        self._last_id = 0
        self._by_transport: dict[Address, Neighbor] = {}
        self._strangers: dict[int, _Stranger] = {}
        self.context = context
        self.local = LdpId(router_id)
        self.settings = settings
        self.fib = fib
        self.distribution = Distribution(context, rib, labels, Installer(fib, qids))
        self.discovery = Discovery(context, self.local, settings, self.next_id, self)
        self.neighbors: dict[Address, Neighbor] = {}
        self.connections: dict[int, Neighbor] = {}

    def next_id(self) -> int:
        """A number for a connection or a Hello."""
        self._last_id = self._last_id % 0xFFFF_FFFF + 1
        return self._last_id

    def configure(self, settings: LdpSettings, interfaces: frozenset[str]) -> None:
        old, self.settings = self.settings, settings
        self._interfaces = interfaces
        self.distribution.configure(settings, interfaces)
        if settings == old:
            return
        transport, links = self.discovery.transport, self.discovery.links
        self.discovery.configure(settings)
        if self.discovery.transport != transport:  # Every role must be decided anew.
            self.discovery.set_links({})
            self.discovery.set_links(links)
        elif settings.keepalive_times != old.keepalive_times:
            for neighbor in self.neighbors.values():
                neighbor.close(StatusCode.SHUTDOWN, "keepalive_hold must be negotiated again")

    def set_links(self, links: Links) -> None:
        if links != self.discovery.links:
            self.discovery.set_links(links)
            self.distribution.set_links(links)

    def shut_down(self) -> None:
        self._interfaces = frozenset()
        self.distribution.economy.spans.keep_only(self._interfaces)
        for neighbor in self.neighbors.values():
            neighbor.close(StatusCode.SHUTDOWN, "lsrd is stopping")
        self.set_links({})

    # From the TCP sockets.

    def accepted(self, address: Address) -> int:
        """A connection came in from `address`. Returns the number by which it will be known."""
        connection = self.next_id()
        neighbor = self._by_transport.get(address)
        if neighbor and not neighbor.active:
            neighbor.accept(connection)
            return connection
        if len(self._strangers) >= _MOST_STRANGERS:
            self._turn_away(next(iter(self._strangers)))
        timer = Timer(self.context, self._turn_away, connection)
        timer.start(_HELLO_WAIT)
        self._strangers[connection] = _Stranger(address, timer)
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

    def hello_conflict(self, hello: Hello) -> str | None:
        neighbor = self.neighbors.get(hello.lsr_id) or self._by_transport.get(hello.transport)
        if neighbor and (neighbor.id.lsr_id, neighbor.transport) != (hello.lsr_id, hello.transport):
            return f"{neighbor.id} is already at {format_address(neighbor.transport)}"
        return None

    def hello_heard(self, link: Link, hello: Hello) -> None:
        if neighbor := self.neighbors.get(hello.lsr_id):
            neighbor.hello_heard(link, hello)
            return
        neighbor = Neighbor(self, hello)
        self.neighbors[hello.lsr_id] = self._by_transport[hello.transport] = neighbor
        self.fib.set_exempt(host_prefix(hello.transport), True)
        self.context.info("ldp", f"discovered {neighbor.id} on {link.name}")
        neighbor.hello_heard(link, hello)
        for connection, stranger in list(self._strangers.items()):
            if stranger.address == neighbor.transport and not neighbor.active:
                self._strangers.pop(connection).timer.cancel()
                neighbor.accept(connection)
                self.received(connection, bytes(stranger.data))

    def adjacency_lost(self, interface: int, lsr_id: Address, why: StatusCode) -> None:
        neighbor = self.neighbors[lsr_id]
        neighbor.link_lost(interface, why, self._cause(neighbor.links[interface], why))
        if not neighbor.links:
            del self.neighbors[lsr_id], self._by_transport[neighbor.transport]
            self.fib.set_exempt(host_prefix(neighbor.transport), False)

    def _cause(self, link: Link, why: StatusCode) -> Cause | None:
        """Why an adjacency was lost; None if LDP was taken off its link."""
        if link.name not in self._interfaces:
            return None
        if why is StatusCode.HOLD_TIMER_EXPIRED:
            return Cause.HELLO
        interface = self._rib.interfaces.get(link.index)
        return Cause.SESSION if interface and interface.up else Cause.CARRIER

    def _turn_away(self, connection: int) -> None:
        stranger = self._strangers.pop(connection)
        stranger.timer.cancel()
        detail = f"a connection from {format_address(stranger.address)}, which should open none"
        self.context.drop("ldp", "no_hello", detail)
        refusal = Message(MessageType.NOTIFICATION, 1, (Status.of(StatusCode.NO_HELLO),))
        self.context.messages["ldp", "out", "notification"] += 1
        self.context.emit(Write(connection, pack_pdus(self.local, [refusal.encode()])))
        self.context.emit(Disconnect(connection))
