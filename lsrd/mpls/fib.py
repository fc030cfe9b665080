"""ILM, NHLFE and FTN (RFC 3031, 3.10 to 3.12): the forwarding state that the protocols want."""

from collections.abc import Callable, Container, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, compress, count
from typing import Generic, NamedTuple, TypeVar

from msgspec import Struct

from lsrd.mpls.diffserv import PLAIN_TREATMENT, Treatment, Treatments
from lsrd.mpls.labels import FIRST_TERMINAL_LABEL, IMPLICIT_NULL, LAST_LABEL
from lsrd.mpls.rib import NextHop
from lsrd.wire.address import Prefix, to_prefix

_NOT_ROUTED = ("224.0.0.0/4", "255.255.255.255/32", "fe80::/10", "ff00::/8")
_MOST_REMEMBERED = 65_536

MOST_PAIRS = 127
"""Of 1+1 tunnels that start here, and of those that end here."""
LOSSLESS_WINDOW = 65_504


@dataclass(slots=True, eq=False)
class Egress:
    """Where packets leave. NHLFEs share one, so a newly opened QID reaches them all at once."""

    hop: NextHop
    bsm_id: int | None = None
    """Over a satellite, the destination terminal (TS 102 856-2, 6.3.1)."""
    qid: int | None = None
    """Over a satellite, the queue. It has its number before the modem opens it."""
    open: bool = False


@dataclass(slots=True, eq=False)
class Fallback:
    """A switch that LSPs share, so that one write turns them all to IP, or to their bypasses."""

    detour: NextHop | None
    """Where the IP packets go. If None, wherever the kernel routes them."""
    active: bool = False


@dataclass(slots=True, eq=False)
class Numbering:
    """Packet 1+1 at the head: each packet gets the next number, and goes down every path."""


@dataclass(slots=True, eq=False)
class Selection:
    """Packet 1+1 at the tail, shared by the two LSPs' entries: one copy of each number is kept."""

    lossless: bool
    window: int
    timeout: float
    """After so long with nothing kept, any number is."""


class Repair(NamedTuple):
    """Where packets go once a switch, which all that share a next hop have, is thrown."""

    switch: Fallback
    nhlfe: "Nhlfe"


class Nhlfe(Struct, frozen=True, gc=False):
    fec: Prefix | str
    """An LDP prefix, or the name of an RSVP-TE tunnel."""
    out_label: int | None
    """None if the next hop gave no label: the packet goes on as IP."""
    egress: Egress
    fallback: Fallback | None = None
    inner_labels: tuple[int, ...] = ()
    treatment: Treatment = PLAIN_TREATMENT
    others: tuple["Nhlfe", ...] = ()
    """Equal-cost paths. Each flow takes one of these, or this one."""
    protection: Repair | Numbering | Selection | None = None
    weight: int = 1
    """Its share of the flows, beside those of its `others`."""

    @property
    def repair(self) -> Repair | None:
        return self.protection if isinstance(self.protection, Repair) else None

    @property
    def current(self) -> "Nhlfe":
        """This, or the way round that is in use."""
        repair = self.repair
        return repair.nhlfe if repair and repair.switch.active else self

    @property
    def paths(self) -> tuple["Nhlfe", ...]:
        return (self, *self.others)

    @property
    def labels(self) -> tuple[int, ...]:
        """What goes on the wire, top first."""
        if self.out_label is None or self.out_label == IMPLICIT_NULL:
            return self.inner_labels
        return (self.out_label, *self.inner_labels)

    @property
    def qids(self) -> list[int]:
        """Every queue that its packets may take."""
        return sorted({qid or self.egress.qid or 0 for qid in self.treatment.qids} - {0})

    @property
    def falls_back(self) -> bool:
        return self.fallback is not None and self.fallback.active


POP = Nhlfe("", None, Egress(NextHop(0, None)))
"""Pop, and route as IP: what LDP does with a FEC whose next hop has given it no label."""

K = TypeVar("K", bound=Hashable)


class Ilm(Generic[K]):
    """Most entries of a large one may be `POP`, which takes one octet for a platform-wide label."""

    def __init__(self) -> None:
        self._entries: dict[K | int, Nhlfe] = {}
        self._pops = bytearray()
        self._pop_count = 0

    def __len__(self) -> int:
        return len(self._entries) + self._pop_count

    def __iter__(self) -> Iterator[K | int]:
        return chain(self._entries, compress(count(), self._pops))

    def get(self, key: K | int) -> Nhlfe | None:
        return self._entries.get(key) or (POP if self._is_pop(key) else None)

    def set(self, key: K | int, nhlfe: Nhlfe | None) -> None:
        self._entries.pop(key, None)
        if isinstance(key, int) and self._is_pop(key):
            self._pops[key] = 0
            self._pop_count -= 1
        if nhlfe is POP and isinstance(key, int):
            self.add_pops([key])
        elif nhlfe:
            self._entries[key] = nhlfe

    def add_pops(self, labels: Sequence[int]) -> None:
        """They must have no entries yet."""
        pops = self._pops
        pops += bytes(max(0, max(labels, default=0) + 1 - len(pops)))
        for label in labels:
            pops[label] = 1
        self._pop_count += len(labels)

    def are_pops(self, labels: Sequence[int]) -> bool:
        return max(labels) < len(self._pops) and all(map(self._pops.__getitem__, labels))

    def replace_pops(self, labels: Sequence[int], nhlfes: Sequence[Nhlfe]) -> None:
        pops = self._pops
        for label in labels:
            pops[label] = 0
        self._pop_count -= len(labels)
        self._entries.update(zip(labels, nhlfes, strict=True))

    def _is_pop(self, key: K | int) -> bool:
        return isinstance(key, int) and key < len(self._pops) and self._pops[key] == 1


class Selector(NamedTuple):
    """What a FEC asks of a packet besides its destination."""

    source: Prefix = Prefix(0)
    dscp: int | None = None


@dataclass(slots=True)
class Terminal:
    """A neighbour on a satellite link: an MPLS interface of its own (TS 102 856-2, 6.3)."""

    users: int = 0
    ilm: Ilm[int] = field(default_factory=Ilm)
    """Labels that mean something from this terminal alone."""


class Lsps(NamedTuple):
    """Many of LDP's, by the column. They have the same routes, and differ only in their labels."""

    fecs: Sequence[Prefix]
    in_labels: Sequence[int]
    nhlfes: Sequence[Nhlfe]


class Watcher:
    """Hears which entries have changed. This one does not care."""

    def label_changed(self, terminal: NextHop | None, label: int) -> None: ...
    def pops_added(self, labels: Sequence[int]) -> None: ...
    def lsps_added(self, lsps: Lsps) -> None: ...
    def prefix_changed(self, prefix: Prefix) -> None: ...
    def terminal_changed(self, terminal: NextHop) -> None: ...
    def fallback_changed(self, fallback: Fallback) -> None: ...
    def treatment_changed(self, treatment: Treatment) -> None: ...


class Fib:
    """Read the tables directly; change them through the methods."""

    def __init__(self) -> None:
        self.ilm: Ilm[int] = Ilm()
        """The platform-wide labels."""
        self.terminals: dict[NextHop, Terminal] = {}
        self.ldp_ftn: dict[Prefix, Nhlfe] = {}
        self.tunnel_ftn: dict[Prefix, dict[Selector, Nhlfe]] = {}
        """For the same prefix, this outranks `ldp_ftn`."""
        self.exempt: set[Prefix] = set(map(to_prefix, _NOT_ROUTED))
        """Left to the kernel, whatever LDP says. Each neighbour's transport address is added, as a
        session must not hang on its own labels."""
        self.watcher = Watcher()
        self.on_terminal: Callable[[NextHop], None] = lambda terminal: None
        self.treatments = Treatments(lambda treatment: self.watcher.treatment_changed(treatment))
        self._last_labels: dict[NextHop, int] = {}  # These outlive their terminals.

    def spare_label(self, terminal: NextHop, shunned: Container[int] = ()) -> int | None:
        """One that the terminal's ILM lacks. Like a `Pool`, this goes round before it reuses."""
        taken = self.terminals[terminal].ilm
        if len(taken) > LAST_LABEL - FIRST_TERMINAL_LABEL:
            return None
        label = self._last_labels.pop(terminal, LAST_LABEL)
        for _ in range(FIRST_TERMINAL_LABEL, LAST_LABEL + 1):
            label = label + 1 if label < LAST_LABEL else FIRST_TERMINAL_LABEL
            if not taken.get(label) and label not in shunned:
                break
        else:
            return None
        self._last_labels[terminal] = label
        if len(self._last_labels) > _MOST_REMEMBERED:
            del self._last_labels[next(iter(self._last_labels))]
        return label

    def set_ilm(self, label: int, nhlfe: Nhlfe | None, terminal: NextHop | None = None) -> None:
        table = self.ilm if terminal is None else self.terminals[terminal].ilm
        if table.get(label) != nhlfe:
            table.set(label, nhlfe)
            self.watcher.label_changed(terminal, label)

    def add_pops(self, labels: Sequence[int]) -> None:
        """`set_ilm` with `POP`, for many new platform-wide labels."""
        self.ilm.add_pops(labels)
        self.watcher.pops_added(labels)

    def add_lsps(self, lsps: Lsps) -> None:
        """`set_ldp_ftn` and `set_ilm`, for FECs that have no entry in the FTN."""
        self.ldp_ftn.update(zip(lsps.fecs, lsps.nhlfes, strict=True))
        if self.ilm.are_pops(lsps.in_labels):
            self.ilm.replace_pops(lsps.in_labels, lsps.nhlfes)
        else:
            for label, nhlfe in zip(lsps.in_labels, lsps.nhlfes, strict=True):
                self.ilm.set(label, nhlfe)
        self.watcher.lsps_added(lsps)

    def set_ldp_ftn(self, prefix: Prefix, nhlfe: Nhlfe | None) -> None:
        if self.ldp_ftn.get(prefix) != nhlfe:
            if nhlfe:
                self.ldp_ftn[prefix] = nhlfe
            else:
                del self.ldp_ftn[prefix]
            self.watcher.prefix_changed(prefix)

    def set_tunnel_ftn(self, prefix: Prefix, selector: Selector, nhlfe: Nhlfe | None) -> None:
        rules = self.tunnel_ftn.setdefault(prefix, {})
        if nhlfe:
            rules[selector] = nhlfe
        else:
            del rules[selector]
        if not rules:
            del self.tunnel_ftn[prefix]
        self.watcher.prefix_changed(prefix)

    def set_exempt(self, prefix: Prefix, exempt: bool) -> None:
        (self.exempt.add if exempt else self.exempt.discard)(prefix)
        self.watcher.prefix_changed(prefix)

    def fall_back(self, fallback: Fallback) -> None:
        fallback.active = True
        self.watcher.fallback_changed(fallback)

    def hold_terminal(self, terminal: NextHop) -> None:
        """Accept labelled packets from it, until as many `release_terminal` calls."""
        if terminal not in self.terminals:
            self.terminals[terminal] = Terminal()
            self.watcher.terminal_changed(terminal)
            self.on_terminal(terminal)
        self.terminals[terminal].users += 1

    def release_terminal(self, terminal: NextHop) -> None:
        self.terminals[terminal].users -= 1
        if not self.terminals[terminal].users:
            del self.terminals[terminal]
            self.watcher.terminal_changed(terminal)
