"""What label distribution knows of one operational session."""

from dataclasses import dataclass, field

from lsrd.ldp.session import Session
from lsrd.mpls.interfaces import Links
from lsrd.wire.address import Address, Prefix
from lsrd.wire.ldp.tlv import Tlv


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
    told_no_labels: bool = False
