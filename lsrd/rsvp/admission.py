"""Turning reservations into claims: on a satellite's queues, or on a terrestrial link's bandwidth.

A terrestrial link that has no bandwidth configured admits all.
"""

import math
from collections.abc import Hashable
from functools import lru_cache
from typing import Protocol

from lsrd.core.context import Context
from lsrd.mpls.diffserv import Treatment, Treatments
from lsrd.mpls.fib import Egress
from lsrd.mpls.interfaces import Link
from lsrd.mpls.rib import NextHop
from lsrd.rsvp.links import LinkTraits
from lsrd.rsvp.state import Lsp, LspKey, PathState
from lsrd.sisap.ledger import Ledger
from lsrd.sisap.policy import Demand
from lsrd.sisap.primitives import Cause, QidSpec
from lsrd.sisap.shares import WEAKEST, Claim, FlowKey, Share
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


@lru_cache(1024)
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
            if (egress := self.flow.share.egress) is None:
                egress = _plain_egress(lsp)
            elif egress.hop.gateway is None:  # A static queue serves every terminal.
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


class _Wire:
    """A terrestrial link's books."""

    def __init__(self, context: Context, name: str) -> None:
        self.ledger = Ledger(
            context, lambda text: context.warn("rsvp", f"{name}: {text}", "preemption")
        )
        self.share = Share(self.ledger)


class Admission:
    def __init__(
        self, context: Context, traits: LinkTraits, treatments: Treatments, listener: Listener
    ) -> None:
        self._context = context
        self._traits = traits
        self._treatments = treatments
        self._listener = listener
        self._claims: dict[Lsp, _LspClaim] = {}
        self._wires: dict[str, _Wire] = {}

    def configure(self) -> bool:
        """True if a link has gained or lost its limit."""
        limits = {name: each.bandwidth for name, each in self._traits.interfaces.items()}
        old, self._wires = self._wires, {}
        for name, bandwidth in limits.items():
            if bandwidth is not None:
                self._wires[name] = old.get(name) or _Wire(self._context, name)
                self._wires[name].ledger.set_capacity(bandwidth)
        return old.keys() != self._wires.keys()

    def ledger(self, name: str) -> Ledger | None:
        """That of a terrestrial link."""
        return self._wires[name].ledger if name in self._wires else None

    def may_fit(self, key: LspKey, path: PathState, hop: NextHop) -> bool:
        """A Path that can have no reservation here need go no further (RFC 3209, 4.7.1)."""
        link = self._traits.links[hop.interface]
        port, wire = self._traits.port(link), self._wires.get(link.name)
        if port is None and wire is None:
            return True
        shared = bool(path.attribute.flags & SE_STYLE_DESIRED)
        demand = self._demand(key, path, hop, Flowspec(path.tspec.bucket), shared)
        if port:
            if hop.gateway is not None and hop.gateway not in port.resolver.cache:
                port.resolver.resolve(hop.gateway, lambda _: None)  # While the Path crosses.
            return port.policy.may_fit(demand, *_priorities(path))
        assert wire
        return demand.key in wire.share.flows or wire.ledger.could_admit(
            demand.key.tunnel, *_priorities(path), demand.spec.rate_bps
        )

    def request(self, lsp: Lsp) -> None:
        """Ask for `lsp.requested`. The listener hears the answer, now or later."""
        assert lsp.requested and lsp.forward
        hop, context = lsp.forward.hop, lsp.path.diffserv or PRECONFIGURED
        link = self._traits.links.get(hop.interface)
        if link is None:
            return  # It has just gone, and takes the LSP with it.
        if not link.satellite:
            self._request_terrestrial(lsp, link, self._treatments.get(context))
            return
        if (port := self._traits.port(link)) is None:
            self._listener.refused(lsp, _MODEM_TROUBLE, in_place=False)
            return
        shared = lsp.requested.style == STYLE_SE
        demand = self._demand(lsp.key, lsp.path, hop, lsp.requested.flowspec, shared)
        # The packets of a reservation for one class, or for none, must stay in its queue.
        whole = demand.context is None or (demand.psc is not None and demand.spec.rate_bps > 0)
        treatment = self._treatments.get(context, "" if whole and not port.ip_only else link.name)
        port.policy.ask(self._claim(lsp, treatment, port.policy.place(demand)), demand)

    def _request_terrestrial(self, lsp: Lsp, link: Link, treatment: Treatment) -> None:
        assert lsp.requested and lsp.forward
        if (wire := self._wires.get(link.name)) is None:
            self.release(lsp)
            if lsp.requested != lsp.reserved:
                self._listener.admitted(lsp, _plain_egress(lsp), treatment)
            return
        shared, claim = lsp.requested.style == STYLE_SE, self._claim(lsp, treatment, wire)
        demand = self._demand(lsp.key, lsp.path, lsp.forward.hop, lsp.requested.flowspec, shared)
        if claim.flow is None:
            wire.share.join(claim, demand.key, demand.name)
        wire.share.ask(claim, demand.spec)

    def _claim(self, lsp: Lsp, treatment: Treatment, place: Hashable) -> _LspClaim:
        claim = self._claims.get(lsp)
        if claim is None or claim.flow is None or claim.place != place:
            self.release(lsp)
            claim = self._claims[lsp] = _LspClaim(lsp, self._listener, treatment, place)
        claim.setup_priority, claim.hold_priority = _priorities(lsp.path)
        return claim

    def review(self, lsp: Lsp) -> None:
        """Its priorities may have changed."""
        if (claim := self._claims.get(lsp)) and claim.flow:
            claim.setup_priority, claim.hold_priority = _priorities(lsp.path)
            claim.flow.share.review(claim)

    def reconsider(self, lsp: Lsp) -> None:
        """A reload may have given it another queue, or its link a limit."""
        claim = self._claims.get(lsp)
        if (
            lsp.forward
            and lsp.requested
            and not lsp.bypassed
            and (claim.flow if claim else lsp.reserved)
        ):
            self.request(lsp)

    def release(self, lsp: Lsp) -> None:
        if claim := self._claims.pop(lsp, None):
            claim.lsp = None
            if claim.flow:
                claim.flow.share.leave(claim)

    def _demand(
        self, key: LspKey, path: PathState, hop: NextHop, flowspec: Flowspec, shared: bool
    ) -> Demand:
        spec, context = qidspec_of(flowspec), path.diffserv
        if context is None and not (spec.rate_bps and self._treatments.settings.intserv_override):
            context = PRECONFIGURED  # RFC 3270, 5.3
        flow = FlowKey((key[0], hop), None if shared else key[1])
        return Demand(flow, path.name, hop, spec, context)


def _plain_egress(lsp: Lsp) -> Egress:
    assert lsp.forward
    return lsp.path_told.neighbor.egress if lsp.path_told else Egress(lsp.forward.hop)


def _priorities(path: PathState) -> tuple[int, int]:
    """An LSP that took more firmly than it held could preempt its like for ever."""
    hold = min(path.attribute.hold_priority, WEAKEST)
    return max(min(path.attribute.setup_priority, WEAKEST), hold), hold
