"""The records behind the MIBs' rows."""

from dataclasses import dataclass, field
from typing import NamedTuple

from lsrd.mpls.fib import Nhlfe, Selector
from lsrd.mpls.rib import NextHop
from lsrd.wire.address import Prefix


class MplsInterface(NamedTuple):
    """With the ifIndex 0, the platform-wide label space."""

    if_index: int
    first_label: int
    last_label: int
    own_labels: bool = False
    total_bps: int = 0
    available_bps: int = 0


class PeerInterface(NamedTuple):
    if_index: int
    name: str
    bsm_id: int
    mtu: int
    speed_bps: int
    up: bool


class Connection(NamedTuple):
    """An ILM entry or an FTN entry, with its ways out."""

    key: bytes
    """Its mplsXCIndex. That of an ILM entry is its mplsInSegmentIndex too."""
    nhlfe: Nhlfe
    owner: int
    lsp_id: bytes
    in_interface: int = 0
    in_label: int | None = None
    terminal: NextHop | None = None


class Branch(NamedTuple):
    """One way out of a connection. Number 0 stands for none: the LSP ends here."""

    connection: Connection
    number: int
    path: Nhlfe
    interface: int


class Rule(NamedTuple):
    number: int
    prefix: Prefix
    selector: Selector
    branch: Branch


@dataclass(slots=True)
class Rows:
    """Each list is in the order of its table's index."""

    interfaces: list[MplsInterface] = field(default_factory=list)
    peers: list[PeerInterface] = field(default_factory=list)
    incoming: list[Connection] = field(default_factory=list)
    branches: list[Branch] = field(default_factory=list)
    outgoing: list[Branch] = field(default_factory=list)
    stacked: list[tuple[Branch, int]] = field(default_factory=list)
    """With the place, from 1, of each label beneath the top one."""
    rules: list[Rule] = field(default_factory=list)
