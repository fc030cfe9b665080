"""One satellite interface: its queues, and what its modem says of them."""

from collections.abc import Callable
from typing import Protocol

from lsrd.core.agenda import Timer
from lsrd.core.context import Context
from lsrd.core.pool import Pool
from lsrd.core.text import printable
from lsrd.core.units import format_rate
from lsrd.mpls.fib import Egress
from lsrd.sisap.calls import Announce, Answer, Calls, CountersRequest, Request
from lsrd.sisap.gate import Gate
from lsrd.sisap.ledger import Ledger
from lsrd.sisap.meter import Meter
from lsrd.sisap.policy import EVERY_TERMINAL, Policy
from lsrd.sisap.primitives import (
    BROADCAST,
    AddressChanged,
    BsmId,
    CapacityChanged,
    Cause,
    Counters,
    Indication,
    ModemAvailable,
    ModemRestarted,
    ModemUnavailable,
    QidLost,
    QidSpec,
    QueuesRestored,
)
from lsrd.sisap.queue import Holds, Kind, Queue
from lsrd.sisap.resolver import Resolver
from lsrd.sisap.settings import SisapSettings
from lsrd.wire.address import Address, format_address, to_address
from lsrd.wire.ipv4 import DSCP_AF11
from lsrd.wire.mpls import LAST_QID

WAITING = "waiting for the signalling QID"
_STATIC_QIDS = 512  # kept back from LSPs, for interfaces and classes that a reload may add


class Host(Protocol):
    """What a port needs from its manager."""

    context: Context
    calls: Calls
    qids: Pool

    def port_changed(self, port: "Port") -> None:
        """`hindrance` or `outage` has changed, or the last queue is gone."""

    def is_terminal(self, interface: str, address: Address) -> bool: ...
    def forwarded_octets(self, qid: int) -> int: ...


class Port:
    def __init__(self, host: Host, name: str, settings: SisapSettings, ip_only: bool) -> None:
        self._host = host
        self.name = name
        self.context = context = host.context
        self.settings = settings
        self.ip_only = ip_only
        self.queues: dict[int, Queue] = {}
        self.ready = False
        """Whether the signalling QID has opened. A later loss does not undo this."""
        self.hindrance: str | None = WAITING
        """Why the protocols may not run: that QID is yet to open, or the modem is unavailable."""
        self._available = True
        self.outage = False
        """The modem says that it cannot carry even signalling."""
        self.closing = False
        self.capacity_bps: int | None = None
        """AllQidsAvaRate."""
        self.booked_bps = 0
        self._lacking_bps = 0  # a guess at what keeps the modem from opening signalling
        self._toward: dict[Address, dict[Queue, None]] = {}
        self._poll = Timer(context, self._measure)
        self.resolver = Resolver(self)
        self.meter = Meter(context, host.forwarded_octets)
        self.ledger = Ledger(
            context, lambda text: context.warn("sisap", f"{name}: {text}", "preemption")
        )
        # Hellos are multicast, and this queue precedes every neighbour, so it has no one peer.
        signalling = self.add(Kind.SIGNALLING, "signalling", Egress(EVERY_TERMINAL, BROADCAST))
        assert signalling
        signalling.dscps = (DSCP_AF11,)
        self.signalling = signalling
        self._gate = Gate(context, signalling)
        self.policy = Policy(self.ledger, self.add, ip_only)
        self.configure(settings)

    def configure(self, settings: SisapSettings) -> None:
        old, self.settings = self.settings, settings
        if self.closing:
            return
        self._gate.timeout = settings.timeout
        rate, slack = int(settings.signalling_rate), float(settings.signalling_slack)
        self.signalling.want(QidSpec(rate_bps=rate, slack_s=slack))
        self.policy.configure(settings)
        if settings.lease != old.lease:
            self.context.for_each(self.queues.values(), Queue.step)
        if self._poll.running:
            self._poll.hasten(self.context.now + settings.measure_period)

    def close(self) -> None:
        self.closing = True
        self._poll.cancel()
        self.ledger.configure(0, {}, 0)
        for queue in list(self.queues.values()):
            queue.preempt()

    def add(self, kind: Kind, name: str, egress: Egress) -> Queue | None:
        """A new queue that wants nothing yet; None if every QID is taken."""
        pool = self._host.qids
        qid = pool.allocate() if kind.static or pool.used < LAST_QID - _STATIC_QIDS else None
        if qid is None:
            return None
        queue = self.queues[qid] = Queue(self, qid, kind, name, egress)
        if egress.hop.gateway is not None:
            self._toward.setdefault(egress.hop.gateway, {})[queue] = None
        return queue

    def indication(self, indication: Indication) -> None:
        match indication:
            case CapacityChanged(capacity_bps=capacity) if capacity != self.capacity_bps:
                text = f"{self.name}: capacity is {format_rate(capacity)}"
                self.context.info("sisap", text, "capacity")
                self.capacity_bps = self._gate.capacity_bps = capacity
                self.ledger.set_capacity(capacity)
                self._gate.review()
            case QidLost(qid=qid) if qid in self.queues:
                self.context.warn_rarely("sisap", "lost", f"{self.name}: the modem lost QID {qid}")
                self.queues[qid].unsettle(Holds.NO)
            case ModemRestarted():
                self.context.warn_rarely("sisap", "restart", f"{self.name}: the modem restarted")
                self.resolver.doubt_all()
                self._lose_queues()
            case ModemUnavailable(reason=reason):
                self.context.warn("sisap", f"{self.name}: no queues: {printable(reason)}")
                self._available = False
                self._set_hindrance(f"no queues: {printable(reason)}")
                self._lose_queues()
            case ModemAvailable() if not self._available:
                self._available = True
                self._set_hindrance(WAITING)
                self.resolver.doubt_all()
                self.context.for_each(self.queues.values(), Queue.step)
            case QueuesRestored(reason=reason):
                text = f"{self.name}: {printable(reason)}; the queues were put back"
                self.context.warn_rarely("sisap", f"restored {self.name}", text)
            case AddressChanged(address=address):
                self.resolver.doubt(to_address(address))
        self._review_outage()

    def carried_out_late(self, qid: int) -> None:
        """The modem acted on a call that we had given up on. Check the queue, or undo it."""
        if qid in self.queues:
            self.queues[qid].unsettle(Holds.MAYBE)
        elif self._host.qids.claim(qid):
            self.queues[qid] = Queue(self, qid, Kind.RSVP, "abandoned", Egress(EVERY_TERMINAL))
            self.queues[qid].holds = Holds.MAYBE
            self.queues[qid].release()

    # What follows serves the queues and the resolver.

    def call(self, request: Request, done: Callable[[Answer], None]) -> None:
        self._host.calls.make(self.name, request, self.settings.timeout, done)

    def must_wait(self, queue: Queue) -> bool:
        if queue is self.signalling:
            return len(self.queues) > 1 if queue.released else not self._available
        return self._gate.must_wait(queue)

    def charge(self, change_bps: int) -> None:
        self._gate.charged_bps += change_bps
        if change_bps < 0:
            self._gate.review()

    def confirmed(self, queue: Queue, cause: Cause) -> None:
        if queue.granted and queue.qid not in self.meter.readings:
            self.meter.opened(queue.qid)
        if queue is not self.signalling or self.closing:
            return
        if cause is Cause.SUCCESS:
            self._lacking_bps = 0
        if queue.holds is Holds.YES:
            self._gate.review()
            if not self.ready:
                self.ready = True
                self._poll.start(0)
            self._set_hindrance(None)
        making_room = self._gate.charged_bps - queue.charged_bps > self.ledger.committed_bps
        if cause is Cause.NO_CAPACITY and not making_room:
            self._lacking_bps = max(2 * self._lacking_bps, int(self.settings.signalling_rate))
            self.ledger.give_way(self._lacking_bps)
        self._review_outage()

    def forget(self, queue: Queue) -> None:
        self._gate.forget(queue)
        if self.queues.get(queue.qid) is not queue:
            return
        del self.queues[queue.qid]
        self._host.qids.free(queue.qid)
        self.meter.readings.pop(queue.qid, None)
        if (gateway := queue.egress.hop.gateway) is not None:
            del self._toward[gateway][queue]
            if not self._toward[gateway]:
                del self._toward[gateway]
        if not self.queues:
            self.resolver.close()
            self._gate.close()
            self.ledger.close()
            self.context.soon(self._host.port_changed, self)
        elif len(self.queues) == 1 and self.signalling.released:
            self.signalling.step()

    def uses(self, address: Address) -> bool:
        return address in self._toward or self._host.is_terminal(self.name, address)

    def moved(self, address: Address, old: BsmId, new: BsmId) -> None:
        text = f"{self.name}: {format_address(address)} has moved from BSM_ID {old} to {new}"
        self.context.warn_rarely("sisap", "moved", text)
        self.context.emit(Announce(self.name, address, new))
        self.context.for_each(self._toward.get(address, ()), Queue.readdress)

    def _lose_queues(self) -> None:
        for queue in list(self.queues.values()):  # Signalling is the first.
            queue.unsettle(Holds.NO)

    def _set_hindrance(self, hindrance: str | None) -> None:
        if hindrance != self.hindrance:
            self.hindrance = hindrance
            self.context.soon(self._host.port_changed, self)

    def _review_outage(self) -> None:
        faded = self.capacity_bps is not None and self.capacity_bps < self.settings.signalling_rate
        lost = self.ready and not self.signalling.egress.open
        if self.outage != (faded or lost):
            self.outage = faded or lost
            self.context.soon(self._host.port_changed, self)

    def _measure(self) -> None:
        self.call(CountersRequest(), self._measured)

    def _measured(self, answer: Answer) -> None:
        if isinstance(answer, Counters):
            self.meter.record(self.queues, answer)
        if not self.closing:
            self._poll.start(self.settings.measure_period)
