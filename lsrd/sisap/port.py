"""One satellite interface: its queues, and the precedence of the signalling QID among them."""

from collections.abc import Callable

from lsrd.core.agenda import Timer
from lsrd.core.context import Context
from lsrd.core.pool import Pool
from lsrd.core.units import format_rate
from lsrd.mpls.fib import Egress
from lsrd.mpls.rib import NextHop
from lsrd.sisap.calls import Answer, Calls, CountersRequest, Request
from lsrd.sisap.primitives import (
    BROADCAST,
    CapacityChanged,
    Cause,
    Counters,
    Indication,
    ModemRestarted,
    QidLost,
    QidSpec,
)
from lsrd.sisap.queue import Holds, Kind, Queue
from lsrd.sisap.resolver import Resolver
from lsrd.sisap.settings import SisapSettings

_COUNTERS_PERIOD = 5.0


class Port:
    def __init__(
        self,
        name: str,
        context: Context,
        settings: SisapSettings,
        calls: Calls,
        qids: Pool,
        changed: Callable[["Port"], None],
    ) -> None:
        """`changed` is called when `ready` or `outage` changes, and when the last queue is gone."""
        self.name = name
        self.context = context
        self.settings = settings
        self.resolver = Resolver(self.call)
        self.queues: dict[int, Queue] = {}
        self.ready = False
        """Whether signalling may start: its QID has opened. A later loss does not undo this."""
        self.outage = False
        """The modem says that it cannot carry even signalling."""
        self.closing = False
        self.capacity_bps: int | None = None
        self.booked_bps = 0
        self.counters = Counters()
        self._calls = calls
        self._qids = qids
        self._changed = changed
        self._waiting: dict[Queue, None] = {}
        self._patience = Timer(context, self._stop_waiting)
        self._poll = Timer(context, self.call, CountersRequest(), self._counted)
        # Hellos are multicast, and this queue precedes every neighbour, so it has no one peer.
        self.signalling = self._add_static(Kind.SIGNALLING)
        self.configure(settings)
        self._add_static(Kind.IP).want(QidSpec())

    def configure(self, settings: SisapSettings) -> None:
        new_lease = settings.lease != self.settings.lease
        self.settings = settings
        rate, slack = int(settings.signalling_rate), float(settings.signalling_slack)
        self.signalling.want(QidSpec(rate_bps=rate, slack_s=slack))
        if new_lease:
            self.context.for_each(self.queues.values(), Queue.step)

    def close(self) -> None:
        self.closing = True
        self._poll.cancel()
        for queue in list(self.queues.values()):
            queue.preempt()

    def add(self, kind: Kind, name: str, egress: Egress) -> Queue | None:
        """A new queue that wants nothing yet; None if every QID is taken."""
        if (qid := self._qids.allocate()) is None:
            return None
        self.queues[qid] = Queue(self, qid, kind, name, egress)
        return self.queues[qid]

    def _add_static(self, kind: Kind) -> Queue:
        queue = self.add(kind, kind.value, Egress(NextHop(0, None), BROADCAST))
        if queue is None:
            raise RuntimeError(f"no QID is left for {self.name}")
        return queue

    def indication(self, indication: Indication) -> None:
        match indication:
            case CapacityChanged(capacity_bps=capacity) if capacity != self.capacity_bps:
                self.context.info("sisap", f"{self.name}: capacity is {format_rate(capacity)}")
                self.capacity_bps = capacity
                self._shed()
            case QidLost(qid=qid) if qid in self.queues:
                self.context.warn_rarely("sisap", "lost", f"{self.name}: the modem lost QID {qid}")
                self.queues[qid].unsettle(Holds.NO)
            case ModemRestarted():
                self.context.warn_rarely("sisap", "restart", f"{self.name}: the modem restarted")
                self.resolver.cache.clear()
                for queue in list(self.queues.values()):  # Signalling is the first.
                    queue.unsettle(Holds.NO)
        self._review_outage()

    def carried_out_late(self, qid: int) -> None:
        """The modem acted on a call that we had given up on. Check the queue, or undo it."""
        if qid in self.queues:
            self.queues[qid].unsettle(Holds.MAYBE)
        elif self._qids.claim(qid):
            self.queues[qid] = Queue(self, qid, Kind.RSVP, "abandoned", Egress(NextHop(0, None)))
            self.queues[qid].holds = Holds.MAYBE
            self.queues[qid].release()

    # What follows serves the queues.

    def call(self, request: Request, done: Callable[[Answer], None]) -> None:
        self._calls.make(self.name, request, self.settings.timeout, done)

    def must_wait(self, queue: Queue) -> bool:
        """Signalling opens first and closes last. A queue told to wait is stepped again later."""
        if queue is self.signalling:
            return queue.released and len(self.queues) > 1
        if queue.wanted is None or self.signalling.holds is Holds.YES:
            return False
        held = queue.granted if queue.holds is not Holds.NO else None
        if held is not None and queue.wanted.rate_bps <= held.rate_bps:
            return False
        self._waiting[queue] = None
        self._patience.hasten(self.context.now + self.settings.timeout)
        return True

    def confirmed(self, queue: Queue, cause: Cause) -> None:
        if queue is self.signalling and not self.closing:
            if queue.holds is Holds.YES:
                self._signalling_opened()
            if cause is Cause.NO_CAPACITY:
                self._make_room()
            self._review_outage()
        self._shed()

    def forget(self, queue: Queue) -> None:
        self._waiting.pop(queue, None)
        if self.queues.get(queue.qid) is not queue:
            return
        del self.queues[queue.qid]
        self._qids.free(queue.qid)
        if not self.queues:
            self._patience.cancel()
            self.context.soon(self._changed, self)
        elif len(self.queues) == 1 and self.signalling.released:
            self.signalling.step()

    def _signalling_opened(self) -> None:
        waiting, self._waiting = self._waiting, {}
        self._patience.cancel()
        self.context.for_each(waiting, Queue.step)
        if not self.ready:
            self.ready = True
            self._poll.start(0)
            self.context.soon(self._changed, self)

    def _review_outage(self) -> None:
        faded = self.capacity_bps is not None and self.capacity_bps < self.settings.signalling_rate
        lost = self.ready and not self.signalling.egress.open
        if self.outage != (faded or lost):
            self.outage = faded or lost
            self.context.soon(self._changed, self)

    def _stop_waiting(self) -> None:
        """Owners must not wait for ever on a modem that will not even carry signalling."""
        for queue in [queue for queue in self._waiting if queue.owner]:
            self._waiting.pop(queue, None)
            queue.refuse(Cause.TIMEOUT)

    def _overbooked(self) -> bool:
        return self.capacity_bps is not None and self.booked_bps > self.capacity_bps

    def _shed(self) -> None:
        if self._overbooked():
            for queue in self._weakest_first():
                if self._overbooked():
                    self._preempt(queue)

    def _make_room(self) -> None:
        """Signalling was refused: one reservation gives way before it asks again."""
        for queue in self._weakest_first():
            if queue.holds is not Holds.NO:
                self._preempt(queue)
                return

    def _preempt(self, queue: Queue) -> None:
        self.context.warn("sisap", f"{self.name}: no capacity for QID {queue.qid} ({queue.name})")
        queue.preempt()

    def _weakest_first(self) -> list[Queue]:
        """The reservations that take capacity: by holding priority, then the largest first."""
        ranks = {
            queue: (queue.hold_priority, queue.granted.rate_bps)
            for queue in self.queues.values()
            if queue.owner and queue.granted and queue.granted.rate_bps
        }
        return sorted(ranks, key=ranks.__getitem__, reverse=True)

    def _counted(self, answer: Answer) -> None:
        self.counters = answer if isinstance(answer, Counters) else Counters()
        if not self.closing:
            self._poll.start(_COUNTERS_PERIOD)
