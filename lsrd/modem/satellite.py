"""The emulated network: terminals, their queues, and the sky between them. It does no I/O.

Each terminal has a capacity of its own to send with. A C-plane request is decided on the ground,
so its answer takes a round trip; it is never lost.
"""

from collections import deque
from collections.abc import Callable
from functools import partial
from ipaddress import IPv4Address, IPv6Address
from typing import Protocol

from lsrd.core.agenda import Timer
from lsrd.core.context import Context
from lsrd.core.units import format_rate
from lsrd.modem.uplink import Uplink
from lsrd.sisap import BsmId, Cause, Counters, QidCounters, UnitdataIndication, UnitdataRequest
from lsrd_remote import frames
from lsrd_remote.frames import Frame, Kind
from lsrd_sim.books import Books

IpAddress = IPv4Address | IPv6Address

_GROUP_BIT = 1 << 40
_LEASE_CHECK_PERIOD = 0.5
_KEPT_FOR = 600.0  # How long a terminal that has lost its router keeps its queues.
_MOST_ADDRESSES = 256


class Connection(Protocol):
    @property
    def congested(self) -> bool: ...
    def send(self, frame: Frame) -> None: ...
    def close(self, why: str) -> None: ...


class Terminal:
    def __init__(self, sky: "Satellite", bsm_id: BsmId) -> None:
        self.bsm_id = bsm_id
        self.books = Books(sky.weather_bps)
        self.uplink = Uplink(sky.weather_bps)
        self.addresses: list[IpAddress] = []
        self.connection: Connection | None = None
        self.sending = Timer(sky.context, sky.transmit, self)
        self.absence = Timer(sky.context, sky.forget, self)

    def send(self, frame: Frame) -> None:
        if self.connection:
            self.connection.send(frame)

    def close_queue(self, qid: int) -> Cause:
        if qid in self.uplink.queues:
            self.uplink.remove_queue(qid)
        return self.books.close(qid)


class _Line:
    """Does things in their order, each no sooner than its time."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._waiting: deque[tuple[float, Callable[[], None]]] = deque()
        self._timer = Timer(context, self._run)

    def add(self, when: float, action: Callable[[], None]) -> None:
        self._waiting.append((when, action))
        self._timer.hasten(self._waiting[0][0])

    def _run(self) -> None:
        while self._waiting and self._waiting[0][0] <= self._context.now:
            self._waiting.popleft()[1]()
        if self._waiting:
            self._timer.start_at(self._waiting[0][0])


class Satellite:
    def __init__(self, context: Context, capacity_bps: int, delay: float, loss: float) -> None:
        self.context = context
        self.capacity_bps = capacity_bps
        """In a clear sky."""
        self.weather_bps = capacity_bps
        """What a terminal that logs on now gets."""
        self.delay = delay
        self.loss = loss
        self.terminals: dict[BsmId, Terminal] = {}
        self._owners: dict[IpAddress, Terminal] = {}
        self._flights: dict[Terminal, _Line] = {}
        self._ground = _Line(context)
        self._leases = Timer(context, self._check_leases)
        self._leases.start(_LEASE_CHECK_PERIOD)

    def log_on(self, connection: Connection, logon: Frame) -> Terminal | None:
        """Of the queues that it had, it keeps those that its router still knows."""
        bsm_id, known = frames.decode_bsm_id(logon.body[:6]), frames.decode_qids(logon.body[8:])
        if not bsm_id or bsm_id & _GROUP_BIT:
            refusal = f"{bsm_id} cannot be a terminal's BSM_ID".encode()
            connection.send(Frame(Kind.CONFIRM, refusal, logon.transaction, Cause.BACKEND_ERROR))
            return None
        if (terminal := self.terminals.get(bsm_id)) is None:
            terminal = self.terminals[bsm_id] = Terminal(self, bsm_id)
            self._flights[terminal] = _Line(self.context)
        if terminal.connection:
            why = f"another connection has logged on as {bsm_id}"
            terminal.send(Frame(Kind.CONFIRM, why.encode(), 0, Cause.BACKEND_ERROR))
            terminal.connection.close(why)
        terminal.connection = connection
        terminal.absence.cancel()
        for qid in terminal.books.queues.keys() - set(known):
            terminal.close_queue(qid)
        kept = frames.encode_qids(terminal.books.queues)
        terminal.send(Frame(Kind.CONFIRM, kept, logon.transaction))
        terminal.send(Frame(Kind.CAPACITY, terminal.books.capacity_bps.to_bytes(8)))
        self.context.info("modem", f"terminal {bsm_id} logged on")
        return terminal

    def log_off(self, terminal: Terminal, connection: Connection) -> None:
        if terminal.connection is connection:
            terminal.connection = None
            terminal.absence.start(_KEPT_FOR)

    def forget(self, terminal: Terminal) -> None:
        self._set_addresses(terminal, [])
        terminal.sending.cancel()
        del self.terminals[terminal.bsm_id], self._flights[terminal]

    def find(self, name: str) -> Terminal | None:
        """By BSM_ID or by IP address."""
        names = {t: (t.bsm_id, *t.addresses) for t in self.terminals.values()}
        found = [terminal for terminal in names if name.lower() in map(str, names[terminal])]
        return max(found, key=lambda terminal: terminal.connection is not None, default=None)

    def fade(self, capacity_bps: int, only: Terminal | None) -> None:
        if only is None:
            self.weather_bps = capacity_bps
        for terminal in [only] if only else self.terminals.values():
            self.transmit(terminal)
            terminal.books.capacity_bps = capacity_bps
            terminal.uplink.set_capacity(capacity_bps, self.context.now)
            terminal.send(Frame(Kind.CAPACITY, capacity_bps.to_bytes(8)))
            self.transmit(terminal)
        whom = f"terminal {only.bsm_id}" if only else "every terminal"
        self.context.info("modem", f"{whom} has {format_rate(capacity_bps)}")

    def receive(self, terminal: Terminal, frame: Frame) -> None:
        """A malformed frame raises what its decoder does."""
        match frame.kind:
            case Kind.UNITDATA_REQ:
                self.transmit(terminal)
                terminal.uplink.offer(frames.decode_request(frame.body), self.context.now)
                self.transmit(terminal)
            case Kind.QUEUE_OPEN | Kind.QUEUE_MODIFY:
                request = frames.decode_queue(frame)
                self._later(terminal, frame, lambda: (self._set_queue(terminal, request), b""))
            case Kind.QUEUE_CLOSE:
                (qid,) = frames.decode_qids(frame.body)
                self._later(terminal, frame, lambda: (terminal.close_queue(qid), b""))
            case Kind.RESOLVE:
                (address,) = frames.decode_addresses(frame.body)
                self._later(terminal, frame, lambda: self._resolve(address))
            case Kind.COUNTERS:
                counters = frames.encode_counters(self._count(terminal))
                terminal.send(Frame(Kind.CONFIRM, counters, frame.transaction))
            case Kind.ADDRESSES:
                self._set_addresses(terminal, frames.decode_addresses(frame.body)[:_MOST_ADDRESSES])
            case _ if frame.transaction:  # A request from a later version.
                terminal.send(Frame(Kind.CONFIRM, b"", frame.transaction, Cause.BACKEND_ERROR))

    def transmit(self, terminal: Terminal) -> None:
        for sent, unit in terminal.uplink.transmit(self.context.now):
            self._flights[terminal].add(sent + self.delay, partial(self._land, terminal, unit))
        if (deadline := terminal.uplink.next_deadline()) is not None:
            terminal.sending.hasten(deadline)

    def _land(self, source: Terminal, unit: UnitdataRequest) -> None:
        arrival = UnitdataIndication(
            destination=unit.destination, source=source.bsm_id, sdu_type=unit.sdu_type, sdu=unit.sdu
        )
        frame = Frame(Kind.UNITDATA_IND, frames.encode_indication(arrival))
        to_all = unit.destination & _GROUP_BIT
        for terminal in (
            self.terminals.values() if to_all else [self.terminals.get(unit.destination)]
        ):
            connection = terminal.connection if terminal and terminal is not source else None
            if (
                connection
                and not connection.congested
                and self.context.random.random() >= self.loss
            ):
                connection.send(frame)

    def _later(
        self, terminal: Terminal, request: Frame, decide: Callable[[], tuple[Cause, bytes]]
    ) -> None:
        connection = terminal.connection

        def answer() -> None:
            if terminal.connection is connection:  # Else it would upset the new logon's list.
                cause, body = decide()
                terminal.send(Frame(Kind.CONFIRM, body, request.transaction, cause))

        self._ground.add(self.context.now + 2 * self.delay, answer)

    def _set_queue(self, terminal: Terminal, request: frames.QueueRequest) -> Cause:
        if not (request.destination & _GROUP_BIT or request.destination in self.terminals):
            return Cause.UNKNOWN_DESTINATION
        if (cause := terminal.books.apply(request, self.context.now)) is Cause.SUCCESS:
            terminal.uplink.set_queue(request)
        return cause

    def _resolve(self, address: IpAddress) -> tuple[Cause, bytes]:
        if owner := self._owners.get(address):
            return Cause.SUCCESS, owner.bsm_id.to_bytes(6)
        return Cause.UNKNOWN_DESTINATION, b""

    def _count(self, terminal: Terminal) -> Counters:
        self.transmit(terminal)
        qids = {
            qid: QidCounters(
                sent_octets=own.sent_octets,
                queued_octets=own.queued_octets,
                trans_delay_s=self.delay,
            )
            for qid, own in terminal.uplink.queues.items()
        }
        return Counters(qids=qids)

    def _set_addresses(self, terminal: Terminal, addresses: list[IpAddress]) -> None:
        owned = {address for address in terminal.addresses if self._owners.get(address) is terminal}
        for address in owned.difference(addresses):
            del self._owners[address]
            for other in self.terminals.values():
                if other is not terminal and other.connection and address in other.addresses:
                    self._owners[address] = other
        self._owners.update(dict.fromkeys(addresses, terminal))
        terminal.addresses = addresses
        if changed := owned.symmetric_difference(addresses):
            for other in self.terminals.values():
                other.send(Frame(Kind.ADDRESS_CHANGED, frames.encode_addresses(changed)))

    def _check_leases(self) -> None:
        self._leases.start(_LEASE_CHECK_PERIOD)
        for terminal in self.terminals.values():
            for qid in (expired := terminal.books.expire(self.context.now)):
                terminal.uplink.remove_queue(qid)
            if expired:
                terminal.send(Frame(Kind.QID_LOST, frames.encode_qids(expired)))
