"""The reservation state of every LSP here (RFC 2205, 2.3).

A Resv is first only `requested`. Admission, which over a satellite takes a QID, makes it
`reserved`, and only then does it go upstream. At the tail the node makes up the Resv that a next
hop would have sent; at the head a tunnel stands in for the previous hop.
"""

from collections.abc import Callable
from functools import lru_cache

from msgspec.structs import replace

from lsrd.core.context import Context
from lsrd.mpls.diffserv import Treatment, Treatments
from lsrd.mpls.fib import Egress
from lsrd.rsvp.admission import Admission
from lsrd.rsvp.incoming import Incoming
from lsrd.rsvp.neighbors import Arrival, Neighbors
from lsrd.rsvp.outbox import Objects, Outbox, is_full
from lsrd.rsvp.reading import find
from lsrd.rsvp.repairs import Repairs
from lsrd.rsvp.selections import Selections
from lsrd.rsvp.soft import Heard
from lsrd.rsvp.state import Lsp, ResvState
from lsrd.wire.address import Address, format_address
from lsrd.wire.rsvp import codes
from lsrd.wire.rsvp.codes import Problem
from lsrd.wire.rsvp.intserv import GUARANTEED, Adspec, Flowspec, SenderTspec
from lsrd.wire.rsvp.objects import (
    IN_PLACE,
    SE_STYLE_DESIRED,
    STYLE_FF,
    STYLE_SE,
    ErrorSpec,
    ResvConfirm,
)
from lsrd.wire.rsvp.route import RecordRoute

_NOTHING_RECORDED = RecordRoute(())


def describe_error(error: ErrorSpec) -> str:
    return f"{error.problem}, at {format_address(error.node)}"


class Reservations:
    def __init__(
        self,
        router_id: Address,
        neighbors: Neighbors,
        outbox: Outbox,
        incoming: Incoming,
        treatments: Treatments,
        repairs: Repairs,
        abandon: Callable[[Lsp, Problem], None],
    ) -> None:
        self._context: Context = neighbors.context
        self._router_id = router_id
        self._neighbors = neighbors
        self._outbox = outbox
        self._incoming = incoming
        self._repairs = repairs
        self._abandon = abandon
        self._selections = Selections(neighbors.context)
        self.admission = Admission(neighbors.context, neighbors.traits, treatments, self)

    def error(self, problem: Problem, flags: int = 0) -> ErrorSpec:
        return ErrorSpec(self._router_id, flags, *problem)

    def report(
        self, lsp: Lsp, error: ErrorSpec, tspec: SenderTspec | None = None, passengers: Objects = ()
    ) -> None:
        """Tell the head."""
        self.note(lsp, error)
        if lsp.head:
            self._context.soon(lsp.head.lsp_error, lsp, error, tspec or lsp.path.tspec)
        else:
            self._outbox.path_err(lsp, error, tspec, passengers)

    def note(self, lsp: Lsp, error: ErrorSpec) -> None:
        lsp.note(self._context.now, describe_error(error))
        if error.code != codes.ErrorCode.NOTIFY:
            lsp.error = error

    def received(self, lsp: Lsp, resv: ResvState, arrival: Arrival, period: float) -> None:
        if lsp.requested and lsp.requested.style != resv.style:
            self.unreserve(lsp, "its reservation style changed")
        if told := lsp.path_told:
            told.neighbor.told.answered(told)
        if lsp.resv_heard is None or lsp.resv_heard.neighbor is not arrival.neighbor:
            self._stop_hearing(lsp)
            lsp.resv_heard = Heard(arrival.neighbor, lsp)
        arrival.neighbor.heard.keep(lsp.resv_heard, arrival.id, period)
        confirm = find(arrival, ResvConfirm)
        if resv != lsp.requested:
            lsp.requested, lsp.confirm = resv, confirm
            if is_full(resv.record):
                self._outbox.resv_err(lsp, resv, self.error(codes.RECORD_TOO_LARGE))
            self.admission.request(lsp)
        elif confirm and resv == lsp.reserved:  # It goes no further (RFC 2205, 2.6).
            self._outbox.resv_conf(lsp, confirm)

    def path_changed(self, lsp: Lsp, tell: bool) -> None:
        """At a head or in transit. With `tell`, the previous hop needs our Resv in any case."""
        self.admission.review(lsp)
        label = lsp.in_label
        if lsp.guard and self._repairs.protect(lsp):
            self.reinstall(lsp)
        elif label is not None and not self._incoming.install(lsp):
            self.refused(lsp, codes.NO_LABEL, in_place=False)
        elif tell or label != lsp.in_label:
            self._outbox.resv(lsp)

    def terminate(self, lsp: Lsp) -> None:
        """Be the tail."""
        resv = self._made_up(lsp)
        if agreed := self._selections.join(lsp):
            resv = replace(resv, passengers=(agreed.pack(),))
        lsp.requested = lsp.reserved = resv
        lsp.up_since = lsp.up_since or self._context.now
        if self._incoming.terminate(lsp):
            self._outbox.resv(lsp)
        else:
            self.refused(lsp, codes.NO_LABEL, in_place=False)

    def anticipate(self, lsp: Lsp) -> None:
        """Answer as the tail will, and reserve meanwhile."""
        assert lsp.path_told
        lsp.requested = self._made_up(lsp)
        lsp.note(self._context.now, "answered early, at the border")
        self.admitted(lsp, lsp.path_told.neighbor.egress, lsp.treatment)
        if lsp.requested:
            self.admission.request(lsp)

    def reinstall(self, lsp: Lsp) -> None:
        """Its way round has changed."""
        if lsp.head:
            self._context.soon(lsp.head.lsp_reserved, lsp)
        elif lsp.reserved and self._incoming.install(lsp):
            self._outbox.resv(lsp)

    def relabel(self, lsp: Lsp) -> None:
        """Give it another incoming label, and tell the previous hop."""
        self._incoming.take_label(lsp)
        if lsp.forward is None:
            self.terminate(lsp)
        elif self._incoming.install(lsp):
            self._outbox.resv(lsp)
        else:
            self.refused(lsp, codes.NO_LABEL, in_place=False)

    def leave_next_hop(self, lsp: Lsp) -> None:
        """What it has upstream stays."""
        self._stop_hearing(lsp)
        self.admission.release(lsp)
        lsp.requested = lsp.reserved

    def _made_up(self, lsp: Lsp) -> ResvState:
        """What the sender offers, by the service that it offers."""
        path = lsp.path
        style = STYLE_SE if path.attribute.flags & SE_STYLE_DESIRED else STYLE_FF
        flowspec = _flowspec(path.tspec, path.adspec, self._neighbors.settings.guaranteed_slack)
        return ResvState(None, style, flowspec, None, _NOTHING_RECORDED if path.record else None)

    def unreserve(self, lsp: Lsp, why: str, passengers: Objects = ()) -> None:
        """End the reservation here and upstream. The path state stays."""
        self._outbox.resv_tear(lsp, passengers)
        if lsp.reserved:
            lsp.note(self._context.now, why)
            if lsp.head:
                self._context.soon(lsp.head.lsp_unreserved, lsp, why)
        self.clear(lsp)

    def clear(self, lsp: Lsp) -> None:
        self._outbox.resv_tear(lsp, silently=True)
        self._stop_hearing(lsp)
        self.admission.release(lsp)
        self._incoming.remove(lsp)
        if lsp.guard:
            self._selections.leave(lsp)
            self._repairs.forget(lsp)
        lsp.requested = lsp.reserved = lsp.egress = lsp.up_since = lsp.confirm = None

    def admitted(self, lsp: Lsp, egress: Egress, treatment: Treatment) -> None:
        assert lsp.requested
        before, lsp.reserved = lsp.reserved, lsp.requested
        lsp.egress, lsp.treatment, lsp.error = egress, treatment, None
        lsp.up_since = lsp.up_since or self._context.now
        if lsp.path.protected:
            self._repairs.protect(lsp)
        if lsp.head:
            self._context.soon(lsp.head.lsp_reserved, lsp)
            if confirm := lsp.confirm:
                lsp.confirm = None
                self._outbox.resv_conf(lsp, confirm)
        elif self._incoming.install(lsp):
            self._outbox.resv(lsp)
        else:
            lsp.reserved = before
            self.refused(lsp, codes.NO_LABEL, in_place=False)

    def refused(self, lsp: Lsp, problem: Problem, in_place: bool) -> None:
        assert lsp.requested
        if lsp.guard and self._repairs.take_over(lsp):  # The modem has failed, and took its QID.
            return
        if lsp.early:
            self._abandon(lsp, problem)
            return
        error, lsp.confirm = self.error(problem, IN_PLACE if in_place else 0), None
        self._outbox.resv_err(lsp, lsp.requested, error)
        if not in_place:
            self.report(lsp, error)
            self.unreserve(lsp, str(problem))
            return
        assert lsp.reserved
        if lsp.path.tspec.bucket.rate > lsp.reserved.flowspec.rate:  # The head still asks for more.
            self.report(lsp, self.error(problem))
        # The old size stays, but a new label in the refused Resv is the only one that works.
        lsp.requested = replace(lsp.requested, flowspec=lsp.reserved.flowspec)
        self.admission.request(lsp)

    def _stop_hearing(self, lsp: Lsp) -> None:
        if heard := lsp.resv_heard:
            lsp.resv_heard = None
            heard.neighbor.heard.drop(heard)


@lru_cache(1024)
def _flowspec(tspec: SenderTspec, adspec: Adspec, slack: float) -> Flowspec:
    bucket = replace(tspec.bucket, max_packet_size=min(tspec.bucket.max_packet_size, adspec.mtu))
    # RFC 2210, 3.3: if anything else is offered, Controlled Load will do.
    guaranteed = adspec.services == {GUARANTEED} and not tspec.null
    return Flowspec(bucket, (bucket.rate, round(slack * 1e6)) if guaranteed else None, tspec.null)
