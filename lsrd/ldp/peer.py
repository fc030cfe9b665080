"""What label distribution knows of one operational session."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from lsrd.ldp.filters import permits
from lsrd.ldp.holdings import Holdings
from lsrd.ldp.session import Session
from lsrd.ldp.terms import Policy
from lsrd.mpls.interfaces import Link, Links
from lsrd.mpls.rib import NextHop
from lsrd.wire.address import Address, Prefix, prefix_family
from lsrd.wire.diffserv import Diffserv
from lsrd.wire.ldp.codes import MessageType, StatusCode
from lsrd.wire.ldp.fec import EconomyFec, TypedWildcard
from lsrd.wire.ldp.tlv import DiffservTlv, Fec, GenericLabel, HopCount, Status, Tlv


class Request(NamedTuple):
    """A Label Request of a peer's that we have yet to answer."""

    id: int
    context: Diffserv | None = None
    queued: bool = False
    """It would rather wait for a route than be told that there is none."""


class Extras(NamedTuple):
    """What came with a mapping besides its label."""

    context: Diffserv | None = None
    passengers: tuple[Tlv, ...] = ()
    """Unknown TLVs with the F bit."""
    hops: int = 0
    path: bytes = b""


NO_EXTRAS = Extras()


@dataclass(slots=True, eq=False)
class Peer:
    session: Session
    links: Links
    """Where it has an adjacency: only there can it be a next hop."""
    policy: Policy
    addresses: set[Address] = field(default_factory=set)

    received: dict[Prefix, int] = field(default_factory=dict)
    """Its mappings: all of them if they come unsolicited, and else those that we use."""
    extras: dict[Prefix, Extras] = field(default_factory=dict)
    stale: set[Prefix] = field(default_factory=set)
    """Those that are left from before a restart (RFC 3478)."""
    stale_addresses: set[Address] = field(default_factory=set)
    complete: set[int] = field(default_factory=set)
    """The families for which it has sent End-of-LIB."""

    holdings: Holdings = field(default_factory=lambda: Holdings({}))
    sending: bool = False
    answering: int = 0
    """Wildcard Requests whose FECs are not all on the backlog yet."""
    ends_due: dict[int, int | None] = field(default_factory=dict)
    """By family, the End-of-LIB that follows the backlog, and the Request that it answers."""
    withdrawn: dict[Prefix, list[int]] = field(default_factory=dict)
    """Withdraws that it has not yet answered with a Release."""
    owed: set[int] = field(default_factory=set)
    """Labels that cannot be reused until it lets go of them."""
    requests: dict[Prefix, list[Request]] = field(default_factory=dict)
    looped: set[Prefix] = field(default_factory=set)
    """What it released as a loop, and so must hear of again when the path changes."""
    last_mappings: dict[Prefix, int] = field(default_factory=dict)
    """With loop detection, their message IDs."""
    told_no_labels: bool = False

    economy_received: set[Prefix] = field(default_factory=set)
    economy_sent: set[Prefix] = field(default_factory=set)
    """What we advertised of our ES-LSPs, whether or not it could be told that they are."""
    economy_requests: set[Prefix] = field(default_factory=set)
    """Its ES Label Requests that stand."""
    economy_asked: set[Prefix] = field(default_factory=set)
    """Ours."""

    @property
    def lsr_id(self) -> Address:
        return self.session.peer.lsr_id

    def may_have(self, fec: Prefix) -> bool:
        return prefix_family(fec) in self.policy.families and permits(self.policy.advertise, fec)

    def may_give(self, fec: Prefix) -> bool:
        return prefix_family(fec) in self.policy.families and permits(self.policy.accept, fec)

    def context(self, fec: Prefix) -> Diffserv | None:
        return self.extras.get(fec, NO_EXTRAS).context

    def fec_tlv(self, fec: Prefix, economy: bool) -> Fec:
        """FRR drops the rest of a PDU at an element that it does not know, so it gets none."""
        return Fec((EconomyFec(fec) if economy and self.session.economy else fec,))

    def request_all(self, families: Iterable[int]) -> None:
        """With a typed wildcard, if it knows them and would send everything anyway."""
        if self.session.knows_wildcards and not self.session.on_demand:
            for family in sorted(families):
                wildcard = Fec((TypedWildcard.of_prefixes(family),))
                self.session.send(MessageType.LABEL_REQUEST, wildcard)

    def request(self, fec: Prefix, economy: bool, *more: Tlv) -> int:
        """Ask for an LSP like the one that it has given us, if it has. Returns the message ID."""
        tlvs: list[Tlv] = [HopCount(1)] if self.session.terms.max_hops else []  # PRqA.3
        tlvs += [DiffservTlv.of(context)] if (context := self.context(fec)) else []
        return self.session.send(
            MessageType.LABEL_REQUEST, self.fec_tlv(fec, economy), *tlvs, *more
        )

    def refuse(self, status: StatusCode, request: Request) -> None:
        tlv = Status.of(status, request.id, MessageType.LABEL_REQUEST)
        asked = [DiffservTlv.of(request.context)] if request.context else []  # RFC 3270, 6.4.2
        self.session.send(MessageType.NOTIFICATION, tlv, *asked)

    def release(self, fec: Prefix) -> None:
        """Let go of the mapping that we hold from it, and tell it so."""
        if fec not in self.stale:  # This session never gave it.
            element = self.fec_tlv(fec, fec in self.economy_received)
            self.session.send(MessageType.LABEL_RELEASE, element, GenericLabel(self.received[fec]))
        self.forget(fec)

    def forget(self, fec: Prefix) -> None:
        self.received.pop(fec, None)
        self.extras.pop(fec, None)
        self.stale.discard(fec)
        self.economy_received.discard(fec)
        self.economy_asked.discard(fec)


class Downstream(NamedTuple):
    """A FEC's next hop, which has given us a label for it."""

    hop: NextHop
    peer: Peer

    @property
    def link(self) -> Link:
        return self.peer.links[self.hop.interface]
