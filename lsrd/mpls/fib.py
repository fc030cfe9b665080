"""ILM, NHLFE and FTN (RFC 3031, 3.10 to 3.12): the forwarding state that the protocols want."""

from dataclasses import dataclass, field

from msgspec import Struct

from lsrd.mpls.rib import NextHop
from lsrd.wire.address import Prefix


@dataclass(slots=True, eq=False)
class Egress:
    """Where packets leave. NHLFEs share one, so a newly opened QID reaches them all at once."""

    hop: NextHop
    bsm_id: int | None = None
    """Over a satellite, the destination terminal (TS 102 856-2, 6.3.1)."""
    qid: int | None = None


class Nhlfe(Struct, frozen=True, gc=False):
    fec: Prefix | str
    """An LDP prefix, or the name of an RSVP-TE tunnel."""
    out_label: int | None
    """None if the next hop gave no label: the packet goes on as IP."""
    egress: Egress


@dataclass
class Fib:
    ilm: dict[int, Nhlfe] = field(default_factory=dict)
    ldp_ftn: dict[Prefix, Nhlfe] = field(default_factory=dict)
    tunnel_ftn: dict[Prefix, Nhlfe] = field(default_factory=dict)
    """For the same prefix, this outranks `ldp_ftn`."""
