"""The sim backend's books in virtual time, with faults on demand."""

from lsrd.sisap import (
    CapacityChanged,
    Cause,
    Counters,
    ModemRestarted,
    QidLost,
    QueueCloseRequest,
    QueueModifyRequest,
    QueueOpenRequest,
)
from lsrd.sisap.calls import PRIMITIVE_NAMES, CountersRequest, ResolveRequest
from lsrd.wire.address import to_ip
from lsrd_sim.books import Books, bsm_id_of


class Modem:
    def __init__(self, node, interface, capacity):
        self.node, self.interface, self.net = node, interface, node.net
        self.books = Books(capacity)
        self.delay = 0.3
        self.faults = []
        """For the next queue primitives: a Cause, "lost", "unanswered", or a longer delay."""
        self.resolvable = True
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
            case QueueOpenRequest():
                return self.books.open(request, self.net.now)
            case QueueModifyRequest():
                return self.books.modify(request, self.net.now)
            case QueueCloseRequest():
                return self.books.close(request.qid)
            case ResolveRequest():
                found = bsm_id_of(to_ip(request.address))
                return found if self.resolvable else Cause.UNKNOWN_DESTINATION
        return Counters()
