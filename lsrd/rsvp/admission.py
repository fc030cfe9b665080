"""Turning reservations into QIDs (TS 102 856-2, 6.2.2).

A fixed-filter LSP has a QID to itself. The shared-explicit LSPs of one session and next hop have
one between them, as large as the largest. A terrestrial link admits everything.
"""

import math
from typing import Protocol

from lsrd.mpls.fib import Egress
from lsrd.mpls.interfaces import Links
from lsrd.mpls.rib import NextHop
from lsrd.rsvp.state import Lsp, ResvState
from lsrd.sisap.manager import QidManager
from lsrd.sisap.primitives import Cause, QidSpec
from lsrd.sisap.queue import Kind, Queue
from lsrd.wire.rsvp import codes
from lsrd.wire.rsvp.codes import ErrorCode, Problem
from lsrd.wire.rsvp.intserv import Flowspec
from lsrd.wire.rsvp.objects import STYLE_SE, SenderTemplate, Session

_Key = tuple[Session, SenderTemplate | None, NextHop]

_MODEM_TROUBLE = Problem(ErrorCode.TRAFFIC_CONTROL_SYSTEM_ERROR)
_PROBLEMS = {
    Cause.NO_CAPACITY: codes.NO_BANDWIDTH,
    Cause.BAD_QIDSPEC: Problem(ErrorCode.ADMISSION_CONTROL_FAILURE),
    Cause.UNKNOWN_DESTINATION: codes.NO_ROUTE,
}


class Listener(Protocol):
    def admitted(self, lsp: Lsp, egress: Egress) -> None:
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


class _Share:
    """A queue and the LSPs that use it."""

    __slots__ = ("key", "listener", "members", "queue")

    def __init__(self, key: _Key, queue: Queue, listener: Listener) -> None:
        self.key = key
        self.queue = queue
        self.listener = listener
        self.members: list[Lsp] = []
        queue.owner = self

    def resize(self) -> None:
        wishes = [lsp.requested for lsp in self.members]
        largest = max((resv.flowspec for resv in wishes if resv), key=lambda flow: flow.rate)
        self.queue.hold_priority = min(lsp.path.attribute.hold_priority for lsp in self.members)
        self.queue.want(qidspec_of(largest))

    def covers(self, resv: ResvState) -> bool:
        assured = self.queue.assured_bps
        return assured is not None and round(8 * resv.flowspec.rate) <= assured

    def queue_answered(self) -> None:
        for lsp in list(self.members):
            if lsp.requested and lsp.requested != lsp.reserved and self.covers(lsp.requested):
                self.listener.admitted(lsp, self.queue.egress)

    def queue_refused(self, spec: QidSpec | None, cause: Cause) -> None:
        # A member that asks for less than was refused gets its own try (RFC 2205, 2.5).
        least = spec.rate_bps if spec and not self.queue.released else 0
        self._turn_down(_PROBLEMS.get(cause, _MODEM_TROUBLE), least)

    def queue_preempted(self) -> None:
        self._turn_down(codes.PREEMPTED)

    def _turn_down(self, problem: Problem, least_bps: int = 0) -> None:
        for lsp in list(self.members):
            wish = lsp.requested
            if wish and not self.covers(wish) and round(8 * wish.flowspec.rate) >= least_bps:
                in_place = lsp.reserved is not None and self.covers(lsp.reserved)
                self.listener.refused(lsp, problem, in_place)


class Admission:
    def __init__(self, qids: QidManager, listener: Listener) -> None:
        self._qids = qids
        self._listener = listener
        self._shares: dict[_Key, _Share] = {}
        self._share_of: dict[Lsp, _Share] = {}
        self.links: Links = {}

    def request(self, lsp: Lsp) -> None:
        """Ask for `lsp.requested`. The listener hears the answer, now or later."""
        assert lsp.requested and lsp.forward
        hop = lsp.forward.hop
        link = self.links.get(hop.interface)
        if link is None:
            return  # It has just gone, and takes the LSP with it.
        if not link.satellite:
            self._listener.admitted(lsp, lsp.egress or Egress(hop))
            return
        share = self._share_of.get(lsp)
        if share is None:
            key = (lsp.session, None if lsp.requested.style == STYLE_SE else lsp.sender, hop)
            share = self._shares.get(key)
            if share is None or share.queue.released:
                queue = self._qids.add_queue(link.name, hop, Kind.RSVP, lsp.name)
                if queue is None:
                    self._listener.refused(lsp, _MODEM_TROUBLE, in_place=False)
                    return
                share = self._shares[key] = _Share(key, queue, self._listener)
            share.members.append(lsp)
            self._share_of[lsp] = share
        share.resize()
        share.queue_answered()  # What it has may do already, as when it shrinks.

    def review(self, lsp: Lsp) -> None:
        """Its priority, or what it asks for, has changed."""
        if share := self._share_of.get(lsp):
            share.resize()

    def release(self, lsp: Lsp) -> None:
        if (share := self._share_of.pop(lsp, None)) is None:
            return
        share.members.remove(lsp)
        if share.members:
            share.resize()
            return
        share.queue.release()
        if self._shares.get(share.key) is share:
            del self._shares[share.key]
