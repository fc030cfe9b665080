"""The soft state of every LSP that starts at, crosses or ends at this node (RFC 2205, 2.3, 3.7).

Head, transit and tail run the same procedures. At the head a tunnel stands in for the previous
hop; at the tail the node makes up the Resv that a next hop would have sent. A Resv is first only
`requested`. Admission, which over a satellite takes a QID, makes it `reserved`, and only then does
it go upstream.
"""

from collections import defaultdict

from msgspec.structs import replace

from lsrd.core.agenda import Timer
from lsrd.core.context import Context
from lsrd.core.pool import Pool
from lsrd.mpls.diffserv import Treatment
from lsrd.mpls.fib import Egress, Fib
from lsrd.mpls.interfaces import Links, lost_links
from lsrd.rsvp.admission import Admission
from lsrd.rsvp.incoming import Incoming
from lsrd.rsvp.outbox import Objects, Outbox
from lsrd.rsvp.routing import Routing
from lsrd.rsvp.settings import RsvpSettings
from lsrd.rsvp.state import Forward, Head, Lsp, LspKey, PathState, ResvState, SoftState
from lsrd.sisap.manager import QidManager
from lsrd.wire.address import Address
from lsrd.wire.rsvp import codes
from lsrd.wire.rsvp.codes import Problem, RefusalError
from lsrd.wire.rsvp.intserv import GUARANTEED, Flowspec
from lsrd.wire.rsvp.objects import (
    IN_PLACE,
    L3PID_IPV4,
    L3PID_IPV6,
    SE_STYLE_DESIRED,
    STYLE_FF,
    STYLE_SE,
    ErrorSpec,
)
from lsrd.wire.rsvp.route import RecordRoute

_LIFETIME = (3 + 0.5) * 1.5  # in refresh periods, with K = 3
_SLEW = 1.3
_EARLY = 0.4  # No refresh comes sooner than half a period, so what does is a repetition.


class Lsps:
    def __init__(
        self,
        context: Context,
        router_id: Address,
        routing: Routing,
        labels: Pool,
        fib: Fib,
        qids: QidManager,
    ) -> None:
        self._context = context
        self._router_id = router_id
        self._incoming = Incoming(routing, labels, fib)
        self._admission = Admission(qids, fib.treatments, self)
        self._by_interface: defaultdict[int, dict[Lsp, None]] = defaultdict(dict)
        self.routing = routing
        self.treatments = fib.treatments
        self.outbox = Outbox(context, self._admission.capacity)
        self.settings = RsvpSettings()
        self.table: dict[LspKey, Lsp] = {}

    def set_links(self, links: Links) -> None:
        lost = lost_links(self.routing.links, links)
        self.routing.links = self.outbox.links = self._admission.links = links
        for interface in lost:
            self._context.for_each(self._by_interface.pop(interface, ()), self._link_lost)

    def reconsider(self) -> None:
        self._admission.reconsider(self._context)

    def error(self, problem: Problem, flags: int = 0) -> ErrorSpec:
        return ErrorSpec(self._router_id, flags, *problem)

    # Path state.

    def originate(self, key: LspKey, path: PathState, head: Head) -> Lsp:
        """Start an LSP or change its Path. Raises RefusalError if it has nowhere to go."""
        return self._set_path(key, path, head, 255)

    def path_received(self, key: LspKey, path: PathState, ttl: int, period: float) -> None:
        """Raises RefusalError for the caller to answer, having dropped any state."""
        lsp = self.table.get(key)
        if lsp is None or lsp.path != path or not self._still_holds(lsp, ttl):
            try:
                lsp = self._set_path(key, path, None, ttl)
            except RefusalError:
                if lsp and lsp.path.previous == path.previous:
                    self.remove(lsp, tear_upstream=True)
                raise
        elif self._context.now - lsp.path_timers.heard < _EARLY * period:
            self._send_resv(lsp)  # The previous hop repeats itself: it missed our Resv.
        lsp.ttl = ttl
        lsp.path_timers.heard = self._context.now
        lsp.path_timers.expiry.start(_LIFETIME * period)

    def remove(self, lsp: Lsp, passengers: Objects = (), tear_upstream: bool = False) -> None:
        if self.table.get(lsp.key) is not lsp:
            return
        del self.table[lsp.key]
        self.outbox.path_tear(lsp, passengers)
        if tear_upstream:
            self.outbox.resv_tear(lsp)
        self._clear_reservation(lsp)
        self._unindex(lsp)
        lsp.path_timers.refresh.cancel()
        lsp.path_timers.expiry.cancel()

    def _still_holds(self, lsp: Lsp, ttl: int) -> bool:
        """What an unchanged Path must be checked for again."""
        return ttl >= 1 if lsp.forward else self.routing.is_local(lsp.session.tail)

    def _set_path(self, key: LspKey, path: PathState, head: Head | None, ttl: int) -> Lsp:
        forward = self.routing.forward(key[0].tail, path.route, at_head=head is not None)
        if forward is None and head:
            raise RefusalError(codes.ROUTING_LOOP)  # A tunnel to ourselves.
        if forward is None and path.request.l3pid not in (L3PID_IPV4, L3PID_IPV6):
            raise RefusalError(codes.UNSUPPORTED_L3PID)
        if forward and ttl < 1:
            raise RefusalError(codes.ROUTING_LOOP)
        known = self.table.get(key)
        if forward and not known and not self._admission.may_fit(key, path, forward.hop):
            raise RefusalError(codes.NO_BANDWIDTH)
        lsp = known or self._create(key, path, head)
        if path.diffserv != lsp.path.diffserv:
            self.unreserve(lsp, "its Diff-Serv context changed")
        moved = path.previous != lsp.path.previous
        self._unindex(lsp)
        lsp.path, lsp.ttl, lsp.error = path, ttl, None
        self._steer(lsp, forward)
        if forward is None:
            self._terminate(lsp)
        else:
            self._admission.review(lsp)
            label = lsp.in_label
            if label is not None and not self._incoming.install(lsp):
                self.refused(lsp, codes.NO_LABEL, in_place=False)
            elif moved or label != lsp.in_label:
                self._send_resv(lsp)
        return lsp

    def _create(self, key: LspKey, path: PathState, head: Head | None) -> Lsp:
        lsp = self.table[key] = Lsp(*key, path, head)
        context = self._context
        lsp.path_timers = SoftState(
            Timer(context, self._refresh_path, lsp), Timer(context, self._path_expired, lsp)
        )
        lsp.resv_timers = SoftState(
            Timer(context, self._send_resv, lsp),
            Timer(context, self.unreserve, lsp, "its reservation was not refreshed"),
        )
        return lsp

    def _steer(self, lsp: Lsp, forward: Forward | None) -> None:
        """Send a new or changed Path on its way, tearing down the old way if that differs."""
        if (lsp.forward and lsp.forward.hop) != (forward and forward.hop):
            self.outbox.path_tear(lsp)
            self.unreserve(lsp, "its next hop changed")
            lsp.former_gateway = lsp.forward.hop.gateway if lsp.forward else None
        lsp.forward = forward
        for interface in lsp.interfaces:
            self._by_interface[interface][lsp] = None
        if forward:
            lsp.retransmit = self.settings.retry
            self._send_path(lsp)

    def _unindex(self, lsp: Lsp) -> None:
        for interface in lsp.interfaces:
            self._by_interface.get(interface, {}).pop(lsp, None)

    def _refresh_path(self, lsp: Lsp) -> None:
        if lsp.forward is None:
            return
        try:
            forward = self.routing.forward(lsp.session.tail, lsp.path.route, lsp.head is not None)
        except RefusalError as refusal:
            self._abandon(lsp, refusal.problem)
            return
        if forward == lsp.forward:
            self._send_path(lsp)
        elif forward is None:
            self._abandon(lsp, codes.NO_ROUTE)
        else:
            self._unindex(lsp)
            self._steer(lsp, forward)

    def _send_path(self, lsp: Lsp) -> None:
        delay = self._next_refresh(lsp.path_timers)
        self.outbox.path(lsp, lsp.path_timers.period)
        if lsp.retransmit is not None:  # RFC 2205, 3.7, point 6
            delay = min(delay, lsp.retransmit)
            lsp.retransmit = min(2 * lsp.retransmit, 2 * lsp.path_timers.period)
        lsp.path_timers.refresh.start(delay)

    def _next_refresh(self, timers: SoftState) -> float:
        timers.period = min(self.settings.refresh, _SLEW * timers.period)
        return self._jittered(timers.period)

    def _jittered(self, period: float) -> float:
        return period * self._context.random.uniform(0.5, 1.5)

    def _path_expired(self, lsp: Lsp) -> None:
        self._context.warn_rarely("rsvp", "expired", f'LSP "{lsp.name}" was not refreshed')
        self.remove(lsp)

    def _link_lost(self, lsp: Lsp) -> None:
        if self.table.get(lsp.key) is lsp:
            self._abandon(lsp, codes.NO_ROUTE)

    def _abandon(self, lsp: Lsp, problem: Problem) -> None:
        self._report(lsp, self.error(problem))
        self.remove(lsp, tear_upstream=True)

    def _report(self, lsp: Lsp, error: ErrorSpec) -> None:
        lsp.error = error
        if lsp.head:
            self._context.soon(lsp.head.lsp_error, lsp, error, lsp.path.tspec)
        else:
            self.outbox.path_err(lsp, error)

    # Reservation state.

    def resv_received(self, lsp: Lsp, resv: ResvState, period: float) -> None:
        if lsp.requested and lsp.requested.style != resv.style:
            self.unreserve(lsp, "its reservation style changed")
        if lsp.retransmit is not None:
            lsp.retransmit = None
            lsp.path_timers.refresh.start(self._jittered(lsp.path_timers.period))
        lsp.resv_timers.expiry.start(_LIFETIME * period)
        if resv != lsp.requested:
            lsp.requested = resv
            self._admission.request(lsp)

    def unreserve(self, lsp: Lsp, why: str, passengers: Objects = ()) -> None:
        """End the reservation here and upstream. The path state stays."""
        self.outbox.resv_tear(lsp, passengers)
        if lsp.head and lsp.reserved:
            self._context.soon(lsp.head.lsp_unreserved, lsp, why)
        self._clear_reservation(lsp)

    def admitted(self, lsp: Lsp, egress: Egress, treatment: Treatment) -> None:
        assert lsp.requested
        before, lsp.reserved = lsp.reserved, lsp.requested
        lsp.egress, lsp.treatment, lsp.error = egress, treatment, None
        if lsp.head:
            self._context.soon(lsp.head.lsp_reserved, lsp)
        elif self._incoming.install(lsp):
            self._send_resv(lsp)
        else:
            lsp.reserved = before
            self.refused(lsp, codes.NO_LABEL, in_place=False)

    def refused(self, lsp: Lsp, problem: Problem, in_place: bool) -> None:
        assert lsp.requested
        error = self.error(problem, IN_PLACE if in_place else 0)
        self.outbox.resv_err(lsp, lsp.requested, error)
        if not in_place:
            self._report(lsp, error)
            self.unreserve(lsp, str(problem))
            return
        assert lsp.reserved
        if lsp.path.tspec.bucket.rate > lsp.reserved.flowspec.rate:  # The head still asks for more.
            self._report(lsp, self.error(problem))
        # The old size stays, but a new label in the refused Resv is the only one that works.
        lsp.requested = replace(lsp.requested, flowspec=lsp.reserved.flowspec)
        self._admission.request(lsp)

    def _terminate(self, lsp: Lsp) -> None:
        """Be the tail: reserve what the sender offers, by the service that it offers."""
        path = lsp.path
        style = STYLE_SE if path.attribute.flags & SE_STYLE_DESIRED else STYLE_FF
        largest = min(path.tspec.bucket.max_packet_size, path.adspec.mtu)
        bucket, rspec = replace(path.tspec.bucket, max_packet_size=largest), None
        if path.adspec.services == {GUARANTEED}:  # RFC 2210, 3.3: else Controlled Load will do.
            rspec = bucket.rate, round(self.settings.guaranteed_slack * 1e6)
        flowspec = Flowspec(bucket, rspec)
        record = RecordRoute(()) if path.record else None
        lsp.requested = lsp.reserved = ResvState(None, style, flowspec, None, record)
        self._incoming.terminate(lsp)
        self._send_resv(lsp)

    def _send_resv(self, lsp: Lsp) -> None:
        if lsp.reserved and lsp.path.previous:
            lsp.resv_timers.refresh.start(self._next_refresh(lsp.resv_timers))
            self.outbox.resv(lsp, lsp.resv_timers.period)

    def _clear_reservation(self, lsp: Lsp) -> None:
        self._admission.release(lsp)
        self._incoming.remove(lsp)
        lsp.requested = lsp.reserved = lsp.egress = None
        lsp.resv_timers.refresh.cancel()
        lsp.resv_timers.expiry.cancel()
