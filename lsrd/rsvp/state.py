"""What a node keeps for one LSP: its path state and its reservation state (RFC 2205, 2.3)."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from msgspec import Struct

from lsrd.core.agenda import Timer
from lsrd.mpls.diffserv import PLAIN_TREATMENT, Treatment
from lsrd.mpls.fib import Egress, Nhlfe
from lsrd.mpls.rib import NextHop
from lsrd.wire.address import Address
from lsrd.wire.diffserv import Diffserv
from lsrd.wire.rsvp.base import RsvpObject
from lsrd.wire.rsvp.intserv import Adspec, Flowspec, SenderTspec
from lsrd.wire.rsvp.objects import (
    ErrorSpec,
    Hop,
    LabelRequest,
    SenderTemplate,
    Session,
    SessionAttribute,
)
from lsrd.wire.rsvp.route import ExplicitRoute, RecordRoute

LspKey = tuple[Session, SenderTemplate]


class Neighbor(NamedTuple):
    """Where a message came from: our interface, and the RSVP_HOP that it carried."""

    interface: int
    hop: Hop


class PathState(Struct, frozen=True):
    """A Path, less what changes from one refresh to the next."""

    previous: Neighbor | None
    """None at the head."""
    route: ExplicitRoute | None
    request: LabelRequest
    attribute: SessionAttribute
    tspec: SenderTspec
    adspec: Adspec
    record: RecordRoute | None = None
    passengers: tuple[RsvpObject, ...] = ()
    """Objects that we forward unread (RFC 2205, 3.10)."""
    diffserv: Diffserv | None = None

    @property
    def name(self) -> str:
        return self.attribute.name.rstrip(b"\0").decode(errors="replace")


class ResvState(Struct, frozen=True):
    """One sender's part of a Resv."""

    next: Neighbor | None
    """None at the tail."""
    style: int
    flowspec: Flowspec
    label: int | None
    record: RecordRoute | None = None
    passengers: tuple[RsvpObject, ...] = ()


class Forward(NamedTuple):
    """Where a Path goes from here, and the explicit route that it takes along."""

    hop: NextHop
    route: ExplicitRoute


class Head(Protocol):
    """Stands in for the previous hop where an LSP begins."""

    def lsp_reserved(self, lsp: "Lsp") -> None: ...
    def lsp_unreserved(self, lsp: "Lsp", why: str) -> None: ...
    def lsp_error(self, lsp: "Lsp", error: ErrorSpec, tspec: SenderTspec) -> None: ...


@dataclass(slots=True)
class SoftState:
    """The timers of path or of reservation state."""

    refresh: Timer
    expiry: Timer
    period: float = math.inf
    """The R that we last announced."""
    heard: float = -math.inf


@dataclass(slots=True, eq=False)
class Lsp:
    session: Session
    sender: SenderTemplate
    path: PathState
    head: Head | None = None
    ttl: int = 255
    """Of the Paths that we send."""
    forward: Forward | None = None
    """None at the tail."""
    former_gateway: Address | None = None
    requested: ResvState | None = None
    """What the next hop asked for last."""
    reserved: ResvState | None = None
    """What is in force here, and was passed upstream."""
    in_label: int | None = None
    terminal: NextHop | None = None
    """Over a satellite, the previous hop: `in_label` may be in its ILM alone."""
    egress: Egress | None = None
    treatment: Treatment = PLAIN_TREATMENT
    error: ErrorSpec | None = None
    retransmit: float | None = None
    """While a new or changed Path is unanswered, how soon to repeat it."""
    path_timers: SoftState = field(init=False)
    resv_timers: SoftState = field(init=False)

    @property
    def key(self) -> LspKey:
        return self.session, self.sender

    @property
    def name(self) -> str:
        return self.path.name

    def nhlfe(self, inner_labels: tuple[int, ...] = ()) -> Nhlfe | None:
        if not (self.reserved and self.egress):
            return None
        label = self.reserved.label
        return Nhlfe(self.name, label, self.egress, None, inner_labels, self.treatment)

    def leads_to(self, neighbor: Neighbor) -> bool:
        """A next hop may answer from any of its addresses, so only a former one is ruled out."""
        hop, address = self.forward and self.forward.hop, neighbor.hop.address
        if not hop or hop.interface != neighbor.interface:
            return False
        return address == hop.gateway or address != self.former_gateway

    @property
    def role(self) -> str:
        return "head" if self.head else "transit" if self.forward else "tail"

    @property
    def interfaces(self) -> set[int]:
        ends = (self.path.previous, self.forward.hop if self.forward else None)
        return {end.interface for end in ends if end}
