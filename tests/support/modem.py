"""The sim backend's books in virtual time, with faults on demand."""

from lsrd.mpls.rib import NextHop
from lsrd.sisap import (
    CapacityChanged,
    Cause,
    Counters,
    ModemRestarted,
    QidLost,
    QidSpec,
    QueueCloseRequest,
    QueueModifyRequest,
    QueueOpenRequest,
)
from lsrd.sisap.calls import PRIMITIVE_NAMES, CountersRequest, ResolveRequest
from lsrd.sisap.policy import Demand
from lsrd.sisap.shares import Claim, FlowKey
from lsrd.wire.address import to_address, to_ip
from lsrd_sim.books import Books, bsm_id_of


class Modem:
    def __init__(self, node, interface, capacity):
        self.node, self.interface, self.net = node, interface, node.net
        self.books = Books(capacity)
        self.delay = 0.3
        self.faults = []
        """For the next queue primitives: a Cause, "lost", "unanswered", or a longer delay."""
        self.resolvable = True
        self.dislikes = lambda qidspec: False
        self.bsm_id = None
        self.resolutions = 0
        self.counters = Counters()
        self.history = []
        """(time, primitive, request, cause) for each queue primitive that reached the books."""
        self.expired = []
        self.indicate(CapacityChanged(capacity_bps=capacity))

    def queues(self, label):
        entries = self.books.queues.values()
        return [entry.request for entry in entries if entry.request.ip_queue_label == label]

    def rates(self, label="rsvp"):
        return sorted(request.qidspec.rate_bps for request in self.queues(label))

    def indicate(self, indication):
        router = self.node.router
        self.net.after(
            0, self.node.deliver, router, router.qids.indication, self.interface, indication
        )

    def lose(self, qid):
        self.books.close(qid)
        self.indicate(QidLost(qid=qid))

    def restart(self):
        self.books = Books(self.books.capacity_bps)
        self.indicate(ModemRestarted())

    def fade(self, capacity):
        self.books.capacity_bps = capacity
        self.indicate(CapacityChanged(capacity_bps=capacity))

    def call(self, call):
        router = self.node.router
        plain = isinstance(call.request, ResolveRequest | CountersRequest)
        fault = self.faults.pop(0) if self.faults and not plain else None
        if fault != "lost":
            delay = fault if isinstance(fault, int | float) else self.delay
            self.net.after(delay, self._act, router, call, fault)

    def _act(self, router, call, fault):
        if router is not self.node.router:
            return
        for qid in self.books.expire(self.net.now):
            self.expired.append(qid)
            self.node.deliver(router, router.qids.indication, self.interface, QidLost(qid=qid))
        answer = fault if isinstance(fault, Cause) else self._answer(call.request)
        if not isinstance(call.request, ResolveRequest | CountersRequest):
            name = PRIMITIVE_NAMES[type(call.request)]
            self.history.append((self.net.now, name, call.request, answer))
        if fault != "unanswered":
            self.node.deliver(router, router.qids.answer, call, answer)

    def _answer(self, request):
        match request:
            case QueueOpenRequest() | QueueModifyRequest() if self.dislikes(request.qidspec):
                return Cause.BAD_QIDSPEC
            case QueueOpenRequest():
                return self.books.open(request, self.net.now)
            case QueueModifyRequest():
                return self.books.modify(request, self.net.now)
            case QueueCloseRequest():
                return self.books.close(request.qid)
            case ResolveRequest():
                self.resolutions += 1
                found = self.bsm_id or bsm_id_of(to_ip(request.address))
                return found if self.resolvable else Cause.UNKNOWN_DESTINATION
        return self.counters


class Reservation(Claim):
    """An LSP's claim, with no LSP."""

    def __init__(self, node, mbit, priority=7, key=None, context=None, **spec):
        super().__init__()
        self.node, self.news, self.key, self.context = node, [], key or id(self), context
        self.setup_priority = self.hold_priority = priority
        self.want(mbit, **spec)

    def want(self, mbit, **spec):
        hop = NextHop(self.node.index("sat0"), to_address("198.18.1.2"))
        spec = QidSpec(rate_bps=round(mbit * 1e6), **spec)
        demand = Demand(FlowKey(self.key), "test", hop, spec, self.context)
        self.node.do(self.node.router.qids.ports["sat0"].policy.ask, self, demand)
        self.queue = self.flow and self.flow.share.queue

    def release(self):
        self.node.do(self.flow.share.leave, self)

    def refused(self, cause):
        self.news.append(cause)

    def preempted(self):
        self.news.append("preempted")
