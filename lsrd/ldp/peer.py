"""What label distribution knows of one operational session."""

from dataclasses import dataclass, field
from typing import NamedTuple

from lsrd.ldp.session import Session
from lsrd.mpls.interfaces import Link, Links
from lsrd.mpls.rib import NextHop
from lsrd.wire.address import Address, Prefix
from lsrd.wire.diffserv import Diffserv
from lsrd.wire.ldp.codes import MessageType, StatusCode
from lsrd.wire.ldp.fec import EconomyFec
from lsrd.wire.ldp.tlv import DiffservTlv, Fec, GenericLabel, Status, Tlv


@dataclass(slots=True, eq=False)
class Peer:
    session: Session
    links: Links
    """Where it has an adjacency: only there can it be a next hop."""
    addresses: set[Address] = field(default_factory=set)

    received: dict[Prefix, int] = field(default_factory=dict)
    """All of its mappings, used or not: retention is liberal."""
    passengers: dict[Prefix, tuple[Tlv, ...]] = field(default_factory=dict)
    """Unknown TLVs with the F bit that came with them."""
    contexts: dict[Prefix, Diffserv] = field(default_factory=dict)
    """The Diff-Serv contexts of those that signalled one."""

    advertised: dict[Prefix, int] = field(default_factory=dict)
    backlog: dict[Prefix, None] = field(default_factory=dict)
    """FECs on which it may be out of date. This grows, and no buffer, if it stops reading."""
    sending: bool = False
    withdrawn: dict[Prefix, list[int]] = field(default_factory=dict)
    """Withdraws that it has not yet answered with a Release."""
    owed: set[int] = field(default_factory=set)
    """Labels that cannot be reused until it lets go of them."""
    requests: dict[Prefix, int] = field(default_factory=dict)
    """The message IDs of its unanswered Label Requests."""
    requested_contexts: dict[Prefix, Diffserv] = field(default_factory=dict)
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

    def fec_tlv(self, fec: Prefix, economy: bool) -> Fec:
        """FRR drops the rest of a PDU at an element that it does not know, so it gets none."""
        return Fec((EconomyFec(fec) if economy and self.session.economy else fec,))

    def request(self, fec: Prefix, economy: bool) -> None:
        """Ask again for the LSP that it has given us."""
        same = [DiffservTlv.of(self.contexts[fec])] if fec in self.contexts else []
        self.session.send(MessageType.LABEL_REQUEST, self.fec_tlv(fec, economy), *same)

    def refuse(self, status: StatusCode, request_id: int, context: Diffserv | None = None) -> None:
        """Turn down its Label Request."""
        tlv = Status.of(status, request_id, MessageType.LABEL_REQUEST)
        asked = [DiffservTlv.of(context)] if context else []  # RFC 3270, 6.4.2
        self.session.send(MessageType.NOTIFICATION, tlv, *asked)

    def release(self, fec: Prefix) -> None:
        """Let go of the mapping that we hold from it, and tell it so."""
        element = self.fec_tlv(fec, fec in self.economy_received)
        self.session.send(MessageType.LABEL_RELEASE, element, GenericLabel(self.received[fec]))
        self.forget(fec)

    def forget(self, fec: Prefix) -> None:
        self.received.pop(fec, None)
        self.passengers.pop(fec, None)
        self.contexts.pop(fec, None)
        self.economy_received.discard(fec)
        self.economy_asked.discard(fec)


class Downstream(NamedTuple):
    """A FEC's next hop, which has given us a label for it."""

    hop: NextHop
    peer: Peer

    @property
    def link(self) -> Link:
        return self.peer.links[self.hop.interface]
