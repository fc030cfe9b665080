"""What a node keeps for one LSP: its path state and its reservation state (RFC 2205, 2.3)."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Protocol

from msgspec import Struct
from msgspec.structs import replace

from lsrd.core.agenda import Timer
from lsrd.mpls.diffserv import PLAIN_TREATMENT, Treatment
from lsrd.mpls.fib import Egress, Nhlfe, Repair, Selection
from lsrd.mpls.rib import NextHop
from lsrd.rsvp.soft import Heard, Told
from lsrd.wire.address import Address
from lsrd.wire.diffserv import Diffserv
from lsrd.wire.rsvp.base import RsvpObject
from lsrd.wire.rsvp.intserv import Adspec, Flowspec, SenderTspec
from lsrd.wire.rsvp.objects import (
    LOCAL_PROTECTION_DESIRED,
    ErrorSpec,
    Hop,
    LabelRequest,
    ResvConfirm,
    SenderTemplate,
    Session,
    SessionAttribute,
)
from lsrd.wire.rsvp.route import ExplicitRoute, RecordRoute

LspKey = tuple[Session, SenderTemplate]

_MOST_EVENTS = 4
_FAST_REROUTE = 205


class Origin(NamedTuple):
    """Where a message came from: our interface, and the RSVP_HOP that it carried."""

    interface: int
    hop: Hop


@lru_cache(4096)
def _text(name: bytes) -> str:
    return name.rstrip(b"\0").decode(errors="replace")


class PathState(Struct, frozen=True, gc=False):
    """A Path, less what changes from one refresh to the next."""

    previous: Origin | None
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
        return _text(self.attribute.name)

    @property
    def protected(self) -> bool:
        """Whether it asks for local protection (RFC 4090, section 6)."""
        if self.attribute.flags & LOCAL_PROTECTION_DESIRED:
            return True
        return bool(self.passengers) and any(i.class_num == _FAST_REROUTE for i in self.passengers)


class ResvState(Struct, frozen=True, gc=False):
    """One sender's part of a Resv."""

    next: Origin | None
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
    routed: Address | None = None
    """The address that the routing table was asked for, if it was."""
    computed: bool = False


class Head(Protocol):
    """Stands in for the previous hop where an LSP begins."""

    def lsp_reserved(self, lsp: "Lsp") -> None: ...
    def lsp_unreserved(self, lsp: "Lsp", why: str) -> None: ...
    def lsp_error(self, lsp: "Lsp", error: ErrorSpec, tspec: SenderTspec) -> None: ...


class Bypass(Protocol):
    @property
    def carrying(self) -> "Lsp | None": ...


@dataclass(slots=True)
class Guard:
    """What protects an LSP at this node."""

    repair: Repair | None = None
    bypass: Bypass | None = None
    flags: int = 0
    """For our part of the recorded route."""
    merge_point: frozenset[Address] = frozenset()
    """Its addresses."""
    downstream_as: SenderTemplate | None = None
    """While we send it through a bypass, its sender there."""
    onward: ExplicitRoute | None = None
    upstream_as: SenderTemplate | None = None
    """While it comes to us through one, its sender there."""
    handle: int = 0
    waiting: Timer | None = None
    """Its previous hop is lost, and a bypass may yet bring it."""
    selection: Selection | None = None


@dataclass(slots=True, eq=False)
class Lsp:
    session: Session
    sender: SenderTemplate
    path: PathState
    created: float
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
    confirm: ResvConfirm | None = None
    """A request for a ResvConf, until it has gone upstream."""
    up_since: float | None = None
    events: tuple[tuple[float, str], ...] = ()
    guard: Guard | None = None
    path_heard: Heard | None = None
    path_told: Told | None = None
    resv_heard: Heard | None = None
    resv_told: Told | None = None

    @property
    def key(self) -> LspKey:
        return self.session, self.sender

    @property
    def name(self) -> str:
        return self.path.name

    def stop_hearing_path(self) -> None:
        if heard := self.path_heard:
            self.path_heard = None
            heard.neighbor.heard.drop(heard)

    def note(self, now: float, event: str) -> None:
        self.events = (*self.events[1 - _MOST_EVENTS :], (now, event))

    def nhlfe(self, inner_labels: tuple[int, ...] = ()) -> Nhlfe | None:
        if not (self.reserved and self.egress):
            return None
        plain = Nhlfe(
            self.name, self.reserved.label, self.egress, None, inner_labels, self.treatment
        )
        if not (self.guard and (repair := self.guard.repair)):
            return plain
        backup = replace(repair.nhlfe, inner_labels=repair.nhlfe.inner_labels + inner_labels)
        return backup if self.bypassed else replace(plain, protection=Repair(repair.switch, backup))

    @property
    def early(self) -> bool:
        """At a border: answered before the far side has."""
        return self.forward is not None and self.requested is not None and not self.requested.next

    @property
    def bypassed(self) -> bool:
        return self.guard is not None and self.guard.downstream_as is not None

    @property
    def downstream_as(self) -> SenderTemplate:
        return (self.guard and self.guard.downstream_as) or self.sender

    @property
    def upstream_as(self) -> SenderTemplate:
        return (self.guard and self.guard.upstream_as) or self.sender

    def leads_to(self, origin: Origin) -> bool:
        """A next hop may answer from any of its addresses, but must then keep to that one."""
        hop, address = self.forward and self.forward.hop, origin.hop.address
        if not hop or hop.interface != origin.interface:
            return False
        known = self.requested.next if self.requested and self.resv_heard else None
        if known and address != hop.gateway:
            return address == known.hop.address
        return address == hop.gateway or address != self.former_gateway

    @property
    def role(self) -> str:
        return "head" if self.head else "transit" if self.forward else "tail"
