"""The path state of every LSP that starts at, crosses or ends at this node (RFC 2205, 2.3).

Head, transit and tail run the same procedures. Refreshes may be twenty minutes apart, so whoever
drops a state of its own accord tells the head, which signals afresh.
"""

import math
from functools import lru_cache

from lsrd.core.pool import Pool
from lsrd.mpls.fib import Fib
from lsrd.rsvp.borders import Borders
from lsrd.rsvp.engineering import Engineering
from lsrd.rsvp.incoming import Incoming
from lsrd.rsvp.merging import Merging
from lsrd.rsvp.neighbor import Neighbor
from lsrd.rsvp.neighbors import Arrival, Neighbors
from lsrd.rsvp.outbox import Objects, Outbox, is_full
from lsrd.rsvp.repairs import Repairs
from lsrd.rsvp.rerouting import Rerouting, Waiting
from lsrd.rsvp.reservations import Reservations
from lsrd.rsvp.routing import Routing
from lsrd.rsvp.soft import Heard, Told
from lsrd.rsvp.state import Forward, Head, Lsp, LspKey, PathState
from lsrd.wire.address import Address
from lsrd.wire.rsvp import codes
from lsrd.wire.rsvp.codes import ErrorCode, Problem, RefusalError
from lsrd.wire.rsvp.intserv import SenderTspec
from lsrd.wire.rsvp.objects import L3PID_IPV4, L3PID_IPV6, ErrorSpec, SenderTemplate, Session


class Lsps:
    def __init__(
        self,
        router_id: Address,
        neighbors: Neighbors,
        routing: Routing,
        te: Engineering,
        labels: Pool,
        fib: Fib,
    ) -> None:
        self._context = neighbors.context
        self.routing = routing
        self.treatments = fib.treatments
        self.outbox = Outbox(router_id, neighbors)
        self.draft = self.outbox.draft
        incoming = Incoming(neighbors.traits, labels, fib)
        self.aliases: dict[LspKey, Lsp] = {}
        """LSPs by the senders that they have within a bypass."""
        self.repairs = Repairs(self, neighbors, fib)
        self.merging = Merging(self, neighbors)
        self.reservations = Reservations(
            router_id, neighbors, self.outbox, incoming, fib.treatments, self.repairs, self.abandon
        )
        self._borders = Borders(neighbors, self.reservations, self.abandon)
        self._te = te
        self.rerouting = Rerouting(self._context, self._review_route)
        self.table: dict[LspKey, Lsp] = {}

    def find(self, key: LspKey) -> Lsp | None:
        return self.table.get(key) or self.aliases.get(key)

    def originate(self, key: LspKey, path: PathState, head: Head) -> Lsp:
        """Start an LSP or change its Path. Raises RefusalError if it has nowhere to go."""
        forward = self._route(key, path, 255)
        lsp = self.table.get(key) or Lsp(*key, path, self._context.now, head)
        self.table[key] = lsp
        self._set_path(lsp, path, forward, moved=False)
        return lsp

    def path_received(self, key: LspKey, path: PathState, arrival: Arrival, period: float) -> None:
        """Raises RefusalError for the caller to answer, having dropped any state."""
        lsp, neighbor, ttl = self.table.get(key), arrival.neighbor, arrival.ttl - 1
        if lsp and lsp.guard and lsp.guard.upstream_as:
            return  # From a router that the bypass has left out.
        heard = lsp.path_heard if lsp else None
        if heard and heard.neighbor is neighbor and self._is_same(heard.lsp, path, ttl):
            heard.lsp.ttl = ttl
            if heard.is_repeated(arrival.id, self._context.now) or heard.at == -math.inf:
                self.outbox.resv(heard.lsp)
            neighbor.heard.keep(heard, arrival.id, period)
            return
        try:
            forward = self._route(key, path, ttl)
        except RefusalError:
            if lsp and lsp.path.previous == path.previous:
                self.remove(lsp, tear_upstream=True)
            raise
        if lsp is None:
            key = _compact(*key)
            lsp = self.table[key] = Lsp(*key, path, self._context.now)
        if heard is None or heard.neighbor is not neighbor:
            if heard:
                self.outbox.resv_tear(lsp)
                heard.neighbor.heard.drop(heard)
            heard = lsp.path_heard = Heard(neighbor, lsp)
        moved = path.previous != lsp.path.previous or heard.at == -math.inf
        neighbor.heard.keep(heard, arrival.id, period)
        lsp.ttl = ttl
        self._set_path(lsp, path, forward, moved or arrival.id is not None)
        if self.table.get(key) is lsp:
            self.merging.expect(lsp)

    def error_received(
        self, lsp: Lsp, error: ErrorSpec, tspec: SenderTspec | None, passengers: Objects
    ) -> None:
        self.reservations.report(lsp, error, tspec, passengers)
        if lsp.forward and lsp.forward.computed:
            self._te.shun(lsp, error.node)
        if lsp.early and error.code != ErrorCode.NOTIFY:
            self.remove(lsp, tear_upstream=True)

    def remove(self, lsp: Lsp, passengers: Objects = (), tear_upstream: bool = False) -> None:
        if self.table.get(lsp.key) is not lsp:
            return
        del self.table[lsp.key]
        self.outbox.path_tear(lsp, passengers)
        if tear_upstream:
            self.outbox.resv_tear(lsp)
        self.reservations.clear(lsp)
        self.rerouting.remove(lsp)
        self.merging.forget(lsp)
        self._borders.forget(lsp)
        self._te.book(lsp, ended=True)
        lsp.stop_hearing_path()

    def abandon(self, lsp: Lsp, problem: Problem) -> None:
        self.reservations.report(lsp, self.reservations.error(problem))
        self.remove(lsp, tear_upstream=True)

    def reinstall(self, lsp: Lsp) -> None:
        self.reservations.reinstall(lsp)

    def leave_next_hop(self, lsp: Lsp, problem: Problem) -> None:
        """A bypass has taken it."""
        if told := lsp.path_told:
            told.neighbor.told.withdraw(told)
        self.rerouting.remove(lsp)
        self.reservations.leave_next_hop(lsp)
        self.reinstall(lsp)
        self.reservations.report(lsp, self.reservations.error(problem))

    def modem_failed(self, neighbor: Neighbor) -> None:
        def take_over(told: Told) -> None:
            if told is told.lsp.path_told:
                self.repairs.take_over(told.lsp)

        self.repairs.throw(neighbor)
        self._context.for_each(neighbor.told.states.values(), take_over)

    def review_all(self) -> None:
        """Our addresses, or what is configured for the links, have changed."""
        self._context.for_each(self.table.values(), self.rerouting.check)

    def expired(self, heard: Heard) -> None:
        lsp = heard.lsp
        if heard is lsp.resv_heard:
            self.reservations.unreserve(lsp, "its reservation was not refreshed")
        elif heard is lsp.path_heard:
            self._context.warn_rarely("rsvp", "expired", f'LSP "{lsp.name}" was not refreshed')
            self.remove(lsp)

    def neighbor_lost(self, neighbor: Neighbor, problem: Problem) -> None:
        def drop(state: Told | Heard) -> None:
            lsp = state.lsp
            if state is lsp.path_told:
                if not (neighbor.ADJACENT and self.repairs.take_over(lsp)):
                    self.abandon(lsp, problem)
            elif isinstance(state, Heard) and state.at == -math.inf:  # Else it is back already.
                if state is lsp.path_heard:
                    if not (neighbor.ADJACENT and self.merging.wait(lsp)):
                        self.remove(lsp)
                elif state is lsp.resv_heard and not self.repairs.take_over(lsp):
                    self.abandon(lsp, problem)

        if problem != codes.NEIGHBOR_RESTARTED:
            self.repairs.throw(neighbor)
        kept = neighbor.heard.all()
        for heard in kept:
            heard.at = -math.inf
        states: list[Told | Heard] = [*neighbor.told.states.values(), *kept]
        self._context.for_each(states, drop)

    def neighbor_silent(self, neighbor: Neighbor) -> None:
        def report(told: Told) -> None:
            if told is told.lsp.path_told and told.lsp.requested is None:
                self.reservations.report(told.lsp, self.reservations.error(codes.NO_ANSWER))

        self._context.for_each(neighbor.told.states.values(), report)

    def _is_same(self, lsp: Lsp, path: PathState, ttl: int) -> bool:
        if lsp.path != path:
            return False
        return ttl >= 1 if lsp.forward else self.routing.is_local(lsp.session.tail)

    def _route(self, key: LspKey, path: PathState, ttl: int) -> Forward | None:
        known = self.table.get(key)
        if known and known.forward and _is_pinned(known) and known.path.route == path.route:
            forward: Forward | None = known.forward
        else:
            forward = self.routing.forward(key[0], path)
        if forward is None and path.previous is None:
            raise RefusalError(codes.ROUTING_LOOP)  # A tunnel to ourselves.
        if forward is None and path.request.l3pid not in (L3PID_IPV4, L3PID_IPV6):
            raise RefusalError(codes.UNSUPPORTED_L3PID)
        if forward and ttl < 1:
            raise RefusalError(codes.ROUTING_LOOP)
        admission = self.reservations.admission
        if forward and not known and not admission.may_fit(key, path, forward.hop):
            raise RefusalError(codes.NO_BANDWIDTH)
        return forward

    def _set_path(self, lsp: Lsp, path: PathState, forward: Forward | None, moved: bool) -> None:
        if path.diffserv != lsp.path.diffserv:
            if lsp.bypassed:
                self.abandon(lsp, codes.NO_ROUTE)
                return
            self.reservations.unreserve(lsp, "its Diff-Serv context changed")
        lsp.path, lsp.error = path, None
        self._steer(lsp, forward)
        if forward is None:
            self.reservations.terminate(lsp)
        elif lsp.requested:
            self.reservations.path_changed(lsp, moved)
        if forward:
            self._borders.cross(lsp)
        if forward and is_full(path.record):
            self.reservations.report(lsp, self.reservations.error(codes.RECORD_TOO_LARGE))

    def _steer(self, lsp: Lsp, forward: Forward | None) -> None:
        """Send a new or changed Path on its way, tearing down the old way if that differs."""
        old = lsp.forward
        if (old or lsp.requested) and (old and old.hop) != (forward and forward.hop):
            self._borders.forget(lsp)
            self.outbox.path_tear(lsp)
            self.reservations.unreserve(lsp, "its next hop changed")
            lsp.former_gateway = old.hop.gateway if old else None
        if old:
            self.rerouting.remove(lsp)
        lsp.forward = forward
        self._te.book(lsp)
        if forward:
            self.rerouting.add(lsp)
            self.outbox.path(lsp)

    def _review_route(self, lsp: Lsp, may_wait: bool) -> Waiting | None:
        if self.table.get(lsp.key) is not lsp or _is_pinned(lsp):
            return None
        try:
            forward = self.routing.forward(lsp.session, lsp.path)
            if (forward is None) != (lsp.forward is None):
                raise RefusalError(codes.NO_ROUTE)
        except RefusalError as refusal:
            if not may_wait:  # A route that is being replaced is soon back.
                self.abandon(lsp, refusal.problem)
            return Waiting.FOR_A_ROUTE if may_wait else None
        if forward == lsp.forward:
            return None
        if may_wait and lsp.reserved:
            self.reservations.report(lsp, self.reservations.error(codes.BETTER_PATH))
            return Waiting.FOR_THE_HEAD
        self._steer(lsp, forward)
        return None


_shared = lru_cache(4096)(Address)


def _compact(session: Session, sender: SenderTemplate) -> LspKey:
    """Many LSPs have the same ends, and need not each keep three numbers for them."""
    tail, extended = _shared(session.tail), _shared(session.extended_tunnel_id)
    return Session(tail, session.tunnel_id, extended), SenderTemplate(
        _shared(sender.head), sender.lsp_id
    )


def _is_pinned(lsp: Lsp) -> bool:
    """Its way owes nothing to the routing table."""
    return lsp.bypassed or (lsp.forward is not None and lsp.forward.computed)
