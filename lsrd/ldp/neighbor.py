"""A neighbour heard by Hello: its role, its one session, and the attempts to open that."""

from typing import Protocol

from lsrd.core.agenda import Backoff, Timer
from lsrd.core.context import Context
from lsrd.ldp.discovery import Discovery, Hello
from lsrd.ldp.distribution import Distribution
from lsrd.ldp.economy.states import Cause
from lsrd.ldp.effects import Connect, Disconnect, Mark
from lsrd.ldp.peer import Peer
from lsrd.ldp.session import Ending, Session
from lsrd.ldp.settings import LdpSettings
from lsrd.mpls.fib import Fib
from lsrd.mpls.interfaces import Link, Links, signalling_dscp
from lsrd.mpls.rib import NextHop
from lsrd.wire.ldp.codes import StatusCode
from lsrd.wire.ldp.message import LdpId, Message

_CONNECT_TIME = 15.0
_STABLE_AFTER = 10.0  # A session that dies younger than this does not reset the back-off.


class Host(Protocol):
    """What a neighbour needs from its speaker."""

    context: Context
    local: LdpId
    settings: LdpSettings
    fib: Fib
    discovery: Discovery
    distribution: Distribution
    connections: dict[int, "Neighbor"]

    def next_id(self) -> int: ...


class Neighbor:
    def __init__(self, host: Host, hello: Hello) -> None:
        self._host = host
        self._context = host.context
        self._sequence = hello.sequence
        self._connection: int | None = None
        self._greeted = False
        self._terminals: dict[int, NextHop] = {}
        self._unreachable = Backoff(1, 15)
        self._rejected = Backoff(15, 120)  # RFC 5036, 2.5.3
        self._timer = Timer(host.context, self._try_again)
        self.id = LdpId(hello.lsr_id)
        self.transport = hello.transport
        self.active = host.discovery.transport > hello.transport
        self.links: Links = {}
        self.session: Session | None = None
        self.peer: Peer | None = None
        self.up_since: float | None = None
        self.last_error: str | None = None

    def hello_heard(self, link: Link, hello: Hello) -> None:
        new_link = link.index not in self.links
        self.links[link.index] = link
        if link.satellite:
            self._set_terminal(link.index, NextHop(link.index, hello.source))
        if self.peer:
            self._host.distribution.economy.hello_heard(self.peer, link)
        if new_link:
            self._links_changed(link.index)
        if new_link or not (self._greeted or self.session):
            self._greeted = True
            self._host.discovery.greet(link.index)
        if hello.sequence != self._sequence and self._connection is None:
            # Its configuration changed, so what it refused before it may now accept (3.5.2.1).
            self._rejected.reset()
            self._timer.hasten(self._context.now + 1)
        self._sequence = hello.sequence
        if self.active and self._connection is None and not self._timer.running:
            self._connect()

    def link_lost(self, interface: int, why: StatusCode, cause: Cause | None) -> None:
        link = self.links.pop(interface)
        self._host.distribution.economy.spans.lose(self.id.lsr_id, link, cause)
        self._set_terminal(interface, None)
        if self.links:
            self._links_changed(interface)
        else:
            self.close(why, f"its last adjacency, on {link.name}, is gone")
            self._timer.cancel()

    def close(self, status: StatusCode, detail: str) -> None:
        if self.session:
            self.session.close(status, detail)
        elif self._connection is not None:
            self.connection_lost(detail)

    def accept(self, connection: int) -> None:
        # Had it still a session with us, it would not connect.
        self.close(StatusCode.SHUTDOWN, "it opened a new connection")
        self._adopt(connection)
        self._context.emit(Mark(connection, self._dscp()))
        self.connected()

    def connected(self) -> None:
        assert self._connection is not None
        self._timer.cancel()
        host = self._host
        self.session = Session(
            self._context, self._connection, host.local, self.id, host.settings, self
        )
        if self.active:
            self.session.initiate()

    def connection_lost(self, reason: str) -> None:
        if self.session:
            self.session.end(reason)
        elif self._connection is not None:
            self._context.emit(Disconnect(self._connection))
            self.session_down(Ending(f"cannot connect: {reason}", rejected=False))

    def session_up(self) -> None:
        assert self.session
        self._context.info("ldp", f"session with {self.id} is operational")
        self.up_since, self.last_error = self._context.now, None
        self._rejected.reset()
        self.peer = Peer(self.session, self.links)
        self._host.distribution.add_peer(self.peer)

    def session_message(self, message: Message) -> None:
        assert self.peer
        self._host.distribution.receive(self.peer, message)

    def session_down(self, ending: Ending) -> None:
        assert self._connection is not None
        del self._host.connections[self._connection]
        if self.peer:
            self._context.warn("ldp", f"session with {self.id} is down: {ending.reason}")
            self._host.distribution.remove_peer(self.peer)
            self._greeted = False
        elif ending.reason != self.last_error:
            self._context.warn_rarely("ldp", "setup", f"no session with {self.id}: {ending.reason}")
        if self.up_since is not None and self._context.now - self.up_since >= _STABLE_AFTER:
            self._unreachable.reset()
        self._connection = self.session = self.peer = self.up_since = None
        self.last_error = ending.reason
        if self.active:
            self._timer.start((self._rejected if ending.rejected else self._unreachable).next())

    def _try_again(self) -> None:
        if self._connection is not None:
            self.connection_lost("no answer")
        elif self.active:
            self._connect()

    def _connect(self) -> None:
        connection = self._host.next_id()
        self._adopt(connection)
        local = self._host.discovery.transport
        self._context.emit(Connect(connection, local, self.transport, self._dscp()))
        self._timer.start(_CONNECT_TIME)

    def _adopt(self, connection: int) -> None:
        self._connection = connection
        self._host.connections[connection] = self

    def _set_terminal(self, interface: int, terminal: NextHop | None) -> None:
        old = self._terminals.pop(interface, None)
        if terminal:
            self._terminals[interface] = terminal
            self._host.fib.hold_terminal(terminal)
        if old:
            self._host.fib.release_terminal(old)

    def _dscp(self) -> int:
        return signalling_dscp(any(link.satellite for link in self.links.values()))

    def _links_changed(self, interface: int) -> None:
        if self.session:
            self._context.emit(Mark(self.session.connection, self._dscp()))
        if self.peer:
            self._host.distribution.review_next_hops(self.peer.addresses, [interface])
