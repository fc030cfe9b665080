"""Turning reservations into claims on a satellite's queues. A terrestrial link admits all."""

import math
from collections.abc import Hashable
from typing import Protocol

from lsrd.core.context import Context
from lsrd.mpls.diffserv import Treatment, Treatments
from lsrd.mpls.fib import Egress
from lsrd.mpls.interfaces import Link, Links
from lsrd.mpls.rib import NextHop
from lsrd.rsvp.state import Lsp, LspKey, PathState
from lsrd.sisap.manager import QidManager
from lsrd.sisap.policy import Demand
from lsrd.sisap.port import Port
from lsrd.sisap.primitives import Cause, QidSpec
from lsrd.sisap.shares import WEAKEST, Claim, FlowKey
from lsrd.wire.diffserv import PRECONFIGURED
from lsrd.wire.rsvp import codes
from lsrd.wire.rsvp.codes import ErrorCode, Problem
from lsrd.wire.rsvp.intserv import Flowspec
from lsrd.wire.rsvp.objects import SE_STYLE_DESIRED, STYLE_SE

_MODEM_TROUBLE = Problem(ErrorCode.TRAFFIC_CONTROL_SYSTEM_ERROR)
_PROBLEMS = {
    Cause.NO_CAPACITY: codes.NO_BANDWIDTH,
    Cause.BAD_QIDSPEC: Problem(ErrorCode.ADMISSION_CONTROL_FAILURE),
    Cause.UNKNOWN_DESTINATION: codes.NO_ROUTE,
}


class Listener(Protocol):
    def admitted(self, lsp: Lsp, egress: Egress, treatment: Treatment) -> None:
        """`lsp.requested` may go into force."""

    def refused(self, lsp: Lsp, problem: Problem, in_place: bool) -> None:
        """`in_place` says that `lsp.reserved` still holds."""


def qidspec_of(flowspec: Flowspec) -> QidSpec:
    bucket = flowspec.bucket
    return QidSpec(
        rate_bps=round(8 * flowspec.rate),
        slack_s=flowspec.rspec[1] / 1e6 if flowspec.rspec else None,
        token_rate_bps=round(8 * bucket.rate),
        bucket_octets=round(bucket.size),
        peak_rate_bps=None if math.isinf(bucket.peak) else round(8 * bucket.peak),
        min_policed_octets=bucket.min_policed_unit,
        max_packet_octets=bucket.max_packet_size,
    )


class _LspClaim(Claim):
    """Its news may come late: after the LSP has asked for something else, or is gone."""

    __slots__ = ("listener", "lsp", "place", "treatment", "unused")

    def __init__(self, lsp: Lsp, listener: Listener, treatment: Treatment, place: Hashable) -> None:
        super().__init__()
        self.lsp: Lsp | None = lsp
        self.listener = listener
        self.treatment = treatment
        self.place = place
        self.unused = True

    def granted(self) -> None:
        lsp = self.lsp
        if not (lsp and lsp.forward and self.flow) or self.asked:
            return
        if self.unused or lsp.requested != lsp.reserved:
            self.unused = False
            egress = self.flow.share.queue.egress
            if egress.hop.gateway is None:  # A static queue serves every terminal.
                egress = Egress(lsp.forward.hop, None, egress.qid, open=True)
            self.listener.admitted(lsp, egress, self.treatment)

    def refused(self, cause: Cause) -> None:
        self._turn_down(_PROBLEMS.get(cause, _MODEM_TROUBLE))

    def preempted(self) -> None:
        self._turn_down(codes.PREEMPTED)

    def _turn_down(self, problem: Problem) -> None:
        if (lsp := self.lsp) and not self.asked:
            had = lsp.reserved
            had_nothing = had and not had.flowspec.rate and had != lsp.requested
            self.listener.refused(lsp, problem, bool(had and (self.held or had_nothing)))


class Admission:
    def __init__(self, qids: QidManager, treatments: Treatments, listener: Listener) -> None:
        self._qids = qids
        self._treatments = treatments
        self._listener = listener
        self._claims: dict[Lsp, _LspClaim] = {}
        self.links: Links = {}

    def capacity(self, link: Link) -> int | None:
        port = self._port(link)
        return port.capacity_bps if port else None

    def may_fit(self, key: LspKey, path: PathState, hop: NextHop) -> bool:
        """A Path that can have no reservation here need not cross (RFC 3209, 4.7.1)."""
        if (port := self._port(self.links.get(hop.interface))) is None:
            return True
        shared = bool(path.attribute.flags & SE_STYLE_DESIRED)
        demand = self._demand(key, path, hop, Flowspec(path.tspec.bucket), shared)
        return port.policy.may_fit(demand, *_priorities(path))

    def request(self, lsp: Lsp) -> None:
        """Ask for `lsp.requested`. The listener hears the answer, now or later."""
        assert lsp.requested and lsp.forward
        hop, context = lsp.forward.hop, lsp.path.diffserv or PRECONFIGURED
        link = self.links.get(hop.interface)
        if link is None:
            return  # It has just gone, and takes the LSP with it.
        if not link.satellite:
            self._listener.admitted(lsp, lsp.egress or Egress(hop), self._treatments.get(context))
            return
        if (port := self._port(link)) is None:
            self._listener.refused(lsp, _MODEM_TROUBLE, in_place=False)
            return
        shared = lsp.requested.style == STYLE_SE
        demand = self._demand(lsp.key, lsp.path, hop, lsp.requested.flowspec, shared)
        # The packets of a reservation for one class, or for none, must stay in its queue.
        whole = demand.context is None or (demand.psc is not None and demand.spec.rate_bps > 0)
        treatment = self._treatments.get(context, "" if whole and not port.ip_only else link.name)
        claim = self._claims.get(lsp)
        place = port.policy.place(demand)
        if claim is None or claim.flow is None or claim.place != place:
            self.release(lsp)
            claim = self._claims[lsp] = _LspClaim(lsp, self._listener, treatment, place)
        claim.setup_priority, claim.hold_priority = _priorities(lsp.path)
        port.policy.ask(claim, demand)

    def review(self, lsp: Lsp) -> None:
        """Its priorities may have changed."""
        if (claim := self._claims.get(lsp)) and claim.flow:
            claim.setup_priority, claim.hold_priority = _priorities(lsp.path)
            claim.flow.share.review(claim)

    def reconsider(self, context: Context) -> None:
        """A reload may have given some LSPs another queue."""

        def ask_again(lsp: Lsp) -> None:
            if (claim := self._claims.get(lsp)) and claim.flow:
                self.request(lsp)

        context.for_each(self._claims, ask_again)

    def release(self, lsp: Lsp) -> None:
        if claim := self._claims.pop(lsp, None):
            claim.lsp = None
            if claim.flow:
                claim.flow.share.leave(claim)

    def _port(self, link: Link | None) -> Port | None:
        return self._qids.ready_port(link.name) if link and link.satellite else None

    def _demand(
        self, key: LspKey, path: PathState, hop: NextHop, flowspec: Flowspec, shared: bool
    ) -> Demand:
        spec, context = qidspec_of(flowspec), path.diffserv
        if context is None and not (spec.rate_bps and self._treatments.settings.intserv_override):
            context = PRECONFIGURED  # RFC 3270, 5.3
        flow = FlowKey((key[0], hop), None if shared else key[1])
        return Demand(flow, path.name, hop, spec, context)


def _priorities(path: PathState) -> tuple[int, int]:
    """An LSP that took more firmly than it held could preempt its like for ever."""
    hold = min(path.attribute.hold_priority, WEAKEST)
    return max(min(path.attribute.setup_priority, WEAKEST), hold), hold
