"""A neighbour heard by Hello: its role, its one session, and the attempts to open that."""

from typing import Protocol

from lsrd.core.agenda import Backoff, Timer
from lsrd.core.context import Context
from lsrd.core.units import Secret
from lsrd.ldp.discovery import Channel, Discovery
from lsrd.ldp.distribution import Distribution
from lsrd.ldp.economy.states import Cause
from lsrd.ldp.effects import Connect, Disconnect, Mark, SetPassword
from lsrd.ldp.hellos import Hello
from lsrd.ldp.messages import Messages
from lsrd.ldp.peer import Peer
from lsrd.ldp.restart import Restarts
from lsrd.ldp.session import Ending, Session
from lsrd.ldp.settings import LdpSettings, NeighborSettings
from lsrd.ldp.terms import Policy, Terms, policy_for
from lsrd.mpls.fib import Fib
from lsrd.mpls.interfaces import Link, Links, signalling_dscp
from lsrd.mpls.rib import NextHop
from lsrd.wire.address import IPV6_FAMILY, Address, family, format_address, host_prefix
from lsrd.wire.ldp.codes import StatusCode
from lsrd.wire.ldp.message import Handshake, LdpId, Message
from lsrd.wire.ldp.runs import Run

_CONNECT_TIME = 15.0
_STABLE_AFTER = 10.0  # A session that dies younger than this does not reset the back-off.


class Host(Protocol):
    """What a neighbour needs from its speaker."""

    context: Context
    local: LdpId
    settings: LdpSettings
    own_settings: dict[Address, NeighborSettings]
    fib: Fib
    discovery: Discovery
    distribution: Distribution
    messages: Messages
    restarts: Restarts
    connections: dict[int, "Neighbor"]
    by_transport: dict[Address, "Neighbor"]

    def next_id(self) -> int: ...
    def terms(self, neighbor: "Neighbor") -> Terms: ...
    def is_satellite_way(self, address: Address) -> bool: ...


class Neighbor:
    def __init__(self, host: Host, hello: Hello) -> None:
        self._host = host
        self._context = host.context
        self._sequence = hello.sequence
        self._connection: int | None = None
        self._greeted = self._exempt = False
        self._password: Secret | None = None  # what the listening socket has for it
        self._marked = (0, 0)
        self._barred_until = 0.0
        self._terminals: dict[Channel, list[NextHop]] = {}
        self._unreachable = Backoff(1, 15)
        self._rejected = Backoff(15, 120)  # RFC 5036, 2.5.3
        self._timer = Timer(host.context, self._try_again)
        self.id = LdpId(hello.lsr_id)
        self.hellos: dict[Channel, Hello] = {}
        self.transport: Address | None = None
        """None until it says Hello in the family that its session must use."""
        self.active = False
        self.links: Links = {}
        self.session: Session | None = None
        self.peer: Peer | None = None
        self.up_since: float | None = None
        self.last_error: str | None = None

    @property
    def targeted(self) -> bool:
        return any(not channel.interface for channel in self.hellos)

    @property
    def least_ttl(self) -> int:
        """GTSM (RFC 6720), off while a targeted adjacency may make the session multi-hop."""
        own, segments = self._host.own_settings.get(self.id.lsr_id), self._host.discovery.segments
        if own and own.gtsm_hops and own.gtsm is not False:
            return 256 - own.gtsm_hops
        wanted = own.gtsm if own and own.gtsm is not None else self._host.settings.gtsm
        agreed = any(
            channel.family == IPV6_FAMILY or (hello.parameters.gtsm and segments[channel].gtsm)
            for channel, hello in self.hellos.items()
            if hello.transport == self.transport
        )
        return 255 if wanted and agreed and not self.targeted else 0

    def hello_heard(self, channel: Channel, link: Link | None, hello: Hello) -> None:
        host, former = self._host, self.hellos.get(channel)
        self.hellos[channel] = hello
        new_link = link is not None and link.index not in self.links
        if link:
            self.links[link.index] = link
            if link.satellite:
                heard = host.discovery.segments[channel].adjacencies[hello.lsr_id].sources
                self._set_terminals(channel, [NextHop(link.index, each) for each in heard.usable])
            if self.peer:
                host.distribution.economy.hello_heard(self.peer, link)
        restarted = former is not None and former.sequence != hello.sequence
        if former is None or restarted or not (self._greeted or self.session):
            self._greeted = True
            host.discovery.greet(channel)
        if hello != former:
            self._choose_transport()
        self.review()
        if new_link and self.peer:
            host.distribution.review_next_hops(self.peer.addresses, [channel.interface])
        if hello.sequence != self._sequence and self._connection is None:
            # Its configuration changed, so what it refused before it may now accept (3.5.2.1).
            self._rejected.reset()
            self._timer.hasten(self._context.now + 1)
        self._sequence = hello.sequence
        if self._connection is None and not self._timer.running:
            self._try_again()

    def adjacency_lost(self, channel: Channel, why: StatusCode, cause: Cause | None) -> None:
        lost, distribution = self.hellos.pop(channel), self._host.distribution
        link = self.links.get(channel.interface)
        if link and any(other.interface == link.index for other in self.hellos):
            link = None
        if link:
            distribution.economy.spans.lose(self.id.lsr_id, link, cause)
        if all(hello.transport != self.transport for hello in self.hellos.values()):
            where = f"on {link.name}" if link else f"with {format_address(lost.source)}"
            self.close(why, f"its last adjacency, {where}, is gone")
            self._timer.cancel()
        self._set_terminals(channel, [])
        if link:
            del self.links[link.index]
            if self.peer:
                distribution.review_next_hops(self.peer.addresses, [link.index])
        self._choose_transport()
        self.review()

    def review(self) -> None:
        """Its adjacencies or our settings may have changed."""
        host = self._host
        if self.transport is not None:
            if (password := host.terms(self).password) != self._password:
                self._password = password
                self._context.emit(SetPassword(self.transport, password))
            # A session with a neighbour on a link must not hang on that neighbour's own labels.
            if bool(self.links) != self._exempt:
                self._exempt = bool(self.links)
                host.fib.set_exempt(host_prefix(self.transport), self._exempt)
        if self.session and (marks := (self._dscp(), self.least_ttl)) != self._marked:
            self._marked = marks
            self._context.emit(Mark(self.session.connection, *marks))
        if self.peer and (policy := self._policy()) != self.peer.policy:
            host.distribution.set_policy(self.peer, policy)

    def bar(self, status: StatusCode, detail: str, seconds: float) -> None:
        """It may have no session for so long."""
        self.close(status, detail)
        self.last_error, self._barred_until = detail, self._context.now + seconds

    def close(self, status: StatusCode, detail: str) -> None:
        if self.session:
            self.session.close(status, detail)
        elif self._connection is not None:
            self.connection_lost(detail)

    def clear(self, why: str) -> None:
        """End the session, and open another without delay."""
        self._unreachable.reset()
        self._rejected.reset()
        self.close(StatusCode.SHUTDOWN, why)
        self._timer.hasten(self._context.now + 1)

    def objection(self, handshake: Handshake) -> tuple[str, str] | None:
        """The reason to refuse a connection from it, and the words."""
        if self._context.now < self._barred_until:
            return "dual_stack", str(self.last_error)
        if handshake.signed != (self._password is not None):
            return "md5", "only one of us has a password"
        if handshake.ttl < self.least_ttl:
            return "gtsm", f"its TTL is {handshake.ttl}, and must be {self.least_ttl} or more"
        return None

    def accept(self, connection: int) -> None:
        # Had it still a session with us, it would not connect.
        if self.session:
            self.session.end("it opened a new connection", graceful=True)
        self._adopt(connection)
        self._marked = (0, 0)
        self.connected()

    def connected(self) -> None:
        assert self._connection is not None
        self._timer.cancel()
        host = self._host
        self.session = Session(
            self._context, self._connection, host.local, self.id, host.terms(self)
        )
        self.session.start(self, host.restarts.recovery_time(self.id.lsr_id), self.active)
        self.review()

    def connection_lost(self, reason: str) -> None:
        if self.session:
            self.session.end(reason, graceful=True)
        elif self._connection is not None:
            self._context.emit(Disconnect(self._connection))
            self.session_down(Ending(f"cannot connect: {reason}", rejected=False, graceful=False))

    def session_up(self) -> None:
        assert self.session
        self._context.info("ldp", f"session with {self.id} is operational", "session_up")
        self.up_since, self.last_error = self._context.now, None
        self._rejected.reset()
        self.peer = Peer(self.session, self.links, self._policy())
        self._host.restarts.resume(self.peer)
        self._host.distribution.add_peer(self.peer)

    def session_message(self, message: Message) -> None:
        assert self.peer
        self._host.messages.receive(self.peer, message)

    def session_run(self, run: Run) -> bool:
        assert self.peer
        return self._host.messages.receive_run(self.peer, run)

    def session_down(self, ending: Ending) -> None:
        assert self._connection is not None
        del self._host.connections[self._connection]
        if peer := self.peer:
            self._context.warn(
                "ldp", f"session with {self.id} is down: {ending.reason}", "session_down"
            )
            self._host.distribution.remove_peer(peer)
            self._host.restarts.suspend(peer, ending.graceful, self.terminals)
            self._greeted = False
        elif ending.reason != self.last_error:
            self._context.warn_rarely("ldp", "setup", f"no session with {self.id}: {ending.reason}")
        if self.up_since is not None and self._context.now - self.up_since >= _STABLE_AFTER:
            self._unreachable.reset()
        self._connection = self.session = self.peer = self.up_since = None
        self.last_error = ending.reason
        if self.active:
            self._timer.start((self._rejected if ending.rejected else self._unreachable).next())

    @property
    def terminals(self) -> list[NextHop]:
        return [terminal for each in self._terminals.values() for terminal in each]

    def _is_dual_stack(self) -> bool:
        return bool(self._host.discovery.preference) and any(
            h.preference for h in self.hellos.values()
        )

    def _policy(self) -> Policy:
        """RFC 7552, section 7."""
        host = self._host
        families = (
            host.discovery.transports if self._is_dual_stack() else {c.family for c in self.hellos}
        )
        return policy_for(host.settings, host.own_settings.get(self.id.lsr_id), frozenset(families))

    def _choose_transport(self) -> None:
        """RFC 7552, 6.1.1."""
        host = self._host
        wanted = host.discovery.preference if self._is_dual_stack() else None
        usable = [h.transport for c, h in self.hellos.items() if wanted in (None, c.family)]
        transport = usable[0] if usable else None
        if transport is None and self.hellos:
            self.last_error = f"it has sent no Hello in IPv{6 if wanted == IPV6_FAMILY else 4}"
            text = f"no session with {self.id} until it sends a Hello in the family of ldp.prefer"
            self._context.warn_rarely("ldp", "prefer", text)
        if transport == self.transport:
            return
        self.close(StatusCode.SHUTDOWN, "its transport address has changed")
        if self.transport is not None:
            del host.by_transport[self.transport]
            if self._exempt:
                host.fib.set_exempt(host_prefix(self.transport), False)
            if self._password:
                self._context.emit(SetPassword(self.transport, None))
        self.transport, self._password, self._exempt = transport, None, False
        self.active = (
            transport is not None and host.discovery.transports[family(transport)] > transport
        )
        if transport is not None:
            host.by_transport[transport] = self

    def _try_again(self) -> None:
        if self.session:
            return
        if self._connection is not None:
            self.connection_lost("no answer")
        elif self.active and self.transport is not None and self._context.now >= self._barred_until:
            connection, remote = self._host.next_id(), self.transport
            self._adopt(connection)
            local = self._host.discovery.transports[family(remote)]
            self._marked = (self._dscp(), self.least_ttl)
            self._context.emit(Connect(connection, local, remote, *self._marked, self._password))
            self._timer.start(_CONNECT_TIME)

    def _adopt(self, connection: int) -> None:
        self._connection = connection
        self._host.connections[connection] = self

    def _set_terminals(self, channel: Channel, terminals: list[NextHop]) -> None:
        old = self._terminals.pop(channel, [])
        if terminals:
            self._terminals[channel] = terminals
        for terminal in terminals:
            self._host.fib.hold_terminal(terminal)
        for terminal in old:
            self._host.fib.release_terminal(terminal)

    def _dscp(self) -> int:
        if not self.links and self.transport is not None:
            return signalling_dscp(self._host.is_satellite_way(self.transport))
        return signalling_dscp(any(link.satellite for link in self.links.values()))
