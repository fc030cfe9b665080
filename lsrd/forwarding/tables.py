"""The FIB as it is installed: keyed the way packets arrive, and mirrored to the accelerator."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from lsrd.forwarding.hops import Hops, Resolver
from lsrd.forwarding.model import (
    ANY,
    TO_KERNEL,
    Accelerator,
    Count,
    FecKey,
    Framing,
    LabelKey,
    Outcome,
)
from lsrd.mpls.fib import Fib, Ilm, Lsps, Nhlfe, Selector
from lsrd.mpls.rib import NextHop, Rib
from lsrd.wire.address import Prefix, prefix_length


class Choice(NamedTuple):
    """The FTN at one destination, where that is more than one NHLFE, or less."""

    rules: dict[Selector, Nhlfe]
    """In the order that they are tried: those with a DSCP first, then by longer source."""
    default: Nhlfe | None
    routed: bool
    """Whether a packet that finds nothing here goes as IP, and not by a shorter prefix."""

    @property
    def nhlfes(self) -> list[Nhlfe]:
        return [*self.rules.values(), *([self.default] if self.default else [])]


PLAIN = Choice({}, None, routed=True)
"""A route of the main table that a shorter FEC must not capture."""

_NOTHING = Choice({}, None, routed=False)


class _Terminal(NamedTuple):
    mac: bytes | None
    labels: set[int]


def as_choice(entry: Nhlfe | Choice | None) -> Choice:
    return Choice({}, entry, routed=True) if isinstance(entry, Nhlfe) else entry or _NOTHING


class Tables:
    def __init__(
        self,
        fib: Fib,
        rib: Rib,
        resolver: Resolver,
        accelerator: Accelerator,
        on_new_exit: Callable[[], None] = lambda: None,
    ) -> None:
        self._on_new_exit = on_new_exit
        self._fib = fib
        self._terminals: dict[NextHop, _Terminal] = {}
        self._length_counts: Counter[int] = Counter()
        self.rib = rib
        self.accelerator = accelerator
        self.hops = Hops(rib, resolver, accelerator)
        self.ilm: Ilm[LabelKey] = Ilm()
        self.ftn: dict[Prefix, Nhlfe | Choice] = {}
        self.exits: set[int] = set()
        """The interfaces that any entry of it has led to."""
        self.lengths: list[int] = []
        """Of the prefixes in `ftn`, longest first."""
        self.sources: dict[tuple[int, bytes], list[NextHop]] = {}
        """The terminals that may send labelled packets, by interface and link address."""
        self.label_counts: dict[LabelKey, Count] = {}
        self.fec_counts: dict[FecKey, Count] = {}
        self.outcomes: Counter[Outcome] = Counter()
        self.seed = 0
        """Of the flow hash. Routers in a row must not all choose alike."""

    # The ILM.

    def sync_label(self, terminal: NextHop | None, label: int) -> None:
        if terminal is None:
            self._set_label(label, self._fib.ilm.get(label))
        elif (key := self._label_key(terminal, label)) is not None:
            wanted = self._fib.terminals.get(terminal)
            nhlfe = wanted.ilm.get(label) if wanted else None
            self._set_label(key, nhlfe or self._from_alias(key))
            labels = self._terminals[terminal].labels
            (labels.add if nhlfe else labels.discard)(label)

    def add_pops(self, labels: Sequence[int]) -> None:
        """No entry of theirs may be waiting to be removed."""
        self.ilm.add_pops(labels)
        self.accelerator.add_pops(labels)

    def sync_terminal(self, terminal: NextHop) -> None:
        """Its labels are keyed by its link address, so they come, go and move with that."""
        old, wanted = self._terminals.get(terminal), self._fib.terminals.get(terminal)
        mac = self.hops.hold_hop(terminal).sender if wanted else None
        if old:
            self.hops.release_hop(terminal)
            if wanted and old.mac == mac:
                return
            del self._terminals[terminal]
            if old.mac:
                self._set_source(terminal, old.mac, False)
                for label in old.labels:
                    key = (terminal.interface, old.mac, label)
                    self._set_label(key, self._from_alias(key))
        if wanted:
            self._terminals[terminal] = _Terminal(mac, set())
            if mac:
                self._set_source(terminal, mac, True)
                for label in wanted.ilm:
                    self.sync_label(terminal, label)

    def resolved(self, hop: NextHop, mac: bytes) -> None:
        if (adjacency := self.hops.adjacencies.get(hop)) and adjacency.mac != mac:
            adjacency.mac = mac
            self.refresh(hop)

    def refresh(self, hop: NextHop) -> None:
        """Its link address has changed, or its interface has."""
        self.hops.refresh(hop)
        if hop in self._terminals:
            self.sync_terminal(hop)

    def _label_key(self, terminal: NextHop | None, label: int) -> LabelKey | None:
        if terminal is None:
            return label
        known = self._terminals.get(terminal)
        return (terminal.interface, known.mac, label) if known and known.mac else None

    def _set_label(self, key: LabelKey, nhlfe: Nhlfe | None) -> None:
        old = self.ilm.get(key)
        if nhlfe and not self.can_carry(nhlfe):
            nhlfe = replace(nhlfe, out_label=None, others=())
        if nhlfe == old:
            return
        self.accelerator.set_label(key, self.hops.hold(nhlfe) if nhlfe else None)
        self.ilm.set(key, nhlfe)
        if nhlfe is None:
            self.label_counts.pop(key, None)
        if old:
            self.hops.release(old)

    def _from_alias(self, key: LabelKey) -> Nhlfe | None:
        """A terminal that has changed its IP address is known under both for a while."""
        assert not isinstance(key, int)
        aliases = filter(None, map(self._fib.terminals.get, self.sources.get(key[:2], ())))
        return next(filter(None, (alias.ilm.get(key[2]) for alias in aliases)), None)

    def _set_source(self, terminal: NextHop, mac: bytes, known: bool) -> None:
        source = terminal.interface, mac
        aliases = self.sources.setdefault(source, [])
        (aliases.append if known else aliases.remove)(terminal)
        if not aliases:
            del self.sources[source]
        self.accelerator.set_terminal(*source, source in self.sources)

    # The FTN.

    def choose(self, prefix: Prefix) -> Nhlfe | Choice | None:
        """What the FIB wants at `prefix`. None if it has no need of the engine there."""
        fib = self._fib
        default = None if prefix in fib.exempt else fib.ldp_ftn.get(prefix)
        if default and not any(p.labels or p.fallback or p.egress.qid for p in default.paths):
            default = None  # The kernel does just the same.
        if default and not self.can_carry(default):
            default = None
        if prefix not in fib.tunnel_ftn:
            return default
        ordered = sorted(fib.tunnel_ftn[prefix].items(), key=lambda rule: rank(rule[0]))
        rules = {selector: nhlfe for selector, nhlfe in ordered if self.can_carry(nhlfe)}
        default = rules.pop(ANY, default)
        return Choice(rules, default, self.is_routed(prefix)) if rules else default

    def add_lsps(self, lsps: Lsps) -> None:
        """Their labels are popped until now, and their prefixes have no entry or a `PLAIN` one."""
        fecs, labels, nhlfes = lsps
        for length, count in Counter([fec & 0xFF for fec in fecs if fec not in self.ftn]).items():
            self._count_length(length, count)
        self._note_exits(nhlfes[0])
        self.ftn.update(zip(fecs, nhlfes, strict=True))
        self.ilm.replace_pops(labels, nhlfes)
        self.accelerator.add_lsps(lsps, self.hops.hold(nhlfes[0], 2 * len(fecs)))

    def is_routed(self, prefix: Prefix) -> bool:
        return prefix in self.rib or prefix in self._fib.exempt

    def routed(self) -> list[Prefix]:
        return [*self.rib.prefixes(), *self._fib.exempt]

    def set_prefix(self, prefix: Prefix, entry: Nhlfe | Choice | None) -> None:
        before = self.ftn.get(prefix)
        if entry == before:
            return
        old, new = as_choice(before), as_choice(entry)
        for nhlfe in new.nhlfes:
            self._note_exits(nhlfe)
        for selector, nhlfe in new.rules.items():
            self.accelerator.set_rule((prefix, selector), self.hops.hold(nhlfe))
        if entry is None:
            del self.ftn[prefix]
            self.accelerator.remove_prefix(prefix)
        else:
            self.ftn[prefix] = entry
            action = self.hops.hold(new.default) if new.default else None
            self.accelerator.set_prefix(
                prefix,
                action or (TO_KERNEL if new.routed else None),
                bool(new.rules),
                before is None,
            )
        for selector in old.rules.keys() - new.rules.keys():
            self.accelerator.set_rule((prefix, selector), None)
            self.fec_counts.pop((prefix, selector), None)
        if entry is None:
            self.fec_counts.pop((prefix, ANY), None)
        for nhlfe in old.nhlfes:
            self.hops.release(nhlfe)
        if (entry is None) != (before is None):
            self._count_length(prefix_length(prefix), +1 if before is None else -1)

    def can_carry(self, nhlfe: Nhlfe) -> bool:
        if nhlfe.others and not all(map(self.can_carry, nhlfe.others)):
            return False
        interface = self.rib.interfaces.get(nhlfe.egress.hop.interface)
        if nhlfe.out_label is None or interface is None or interface.carries_labels:
            return True
        return self.hops.framings.get(interface.index) is Framing.UDP

    def _note_exits(self, nhlfe: Nhlfe) -> None:
        for path in nhlfe.paths:
            if path.egress.hop.interface not in self.exits:
                self.exits.add(path.egress.hop.interface)
                self._on_new_exit()

    def _count_length(self, length: int, change: int) -> None:
        self._length_counts[length] += change
        if self._length_counts[length] in (change, 0):  # The first has come, or the last gone.
            self.lengths = sorted(+self._length_counts, reverse=True)

    # Counters: the accelerator's, and those of the packets that it left to us.

    def count_label(self, terminal: NextHop | None, label: int) -> Count:
        if (key := self._label_key(terminal, label)) is None:
            return Count()
        return self.accelerator.count_label(key) + self.label_counts.get(key, Count())

    def count_fec(self, prefix: Prefix, selector: Selector = ANY) -> Count | None:
        """None if the kernel forwards its packets by itself."""
        choice, key = as_choice(self.ftn.get(prefix)), (prefix, selector)
        if not (choice.default if selector == ANY else selector in choice.rules):
            return None
        return self.accelerator.count_fec(key) + self.fec_counts.get(key, Count())

    def count_outcomes(self) -> Counter[Outcome]:
        return self.accelerator.outcomes() + self.outcomes

    def count_queue(self, qid: int) -> Count:
        return self.accelerator.count_queue(qid) + self.hops.queue_counts.get(qid, Count())


def rank(selector: Selector) -> tuple[bool, int]:
    """Selectors are tried in this order."""
    return selector.dscp is None, -prefix_length(selector.source)
