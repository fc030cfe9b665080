"""Diff-Serv over MPLS (RFC 3270): the `[diffserv]` table, and what an LSP does with each class."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from weakref import WeakValueDictionary

from msgspec import Struct

from lsrd.core.units import Dscp, format_dscp, parse_dscp, suggest
from lsrd.wire.diffserv import BE, EF, PHBS, PRECONFIGURED, Diffserv, phbs_of, psc_of

MOST_TREATMENTS = 4095

PSC_NAMES = {psc: format_dscp(psc)[:3] for psc in sorted(set(map(psc_of, PHBS)))}

Choice = str | dict[str, str | int]
"""A Diff-Serv context as a file gives it: "e-lsp", a PSC, or a table from TC to PHB."""

_PSCS = {name: psc for psc, name in PSC_NAMES.items()}


def parse_psc(name: str, *others: str) -> int:
    """Raises ValueError with the cause, which offers `others` too."""
    word = name.strip().lower()
    if word not in _PSCS:
        raise ValueError(f'"{name}" is not a class; {suggest(word, [*others, *_PSCS])}')
    return _PSCS[word]


def parse_choice(choice: Choice) -> Diffserv:
    """Raises ValueError with the cause."""
    if isinstance(choice, str):
        plain = choice.strip().lower() == "e-lsp"
        return PRECONFIGURED if plain else Diffserv(parse_psc(choice, "e-lsp"))
    if not choice or not choice.keys() <= set("01234567"):
        raise ValueError('a table maps TCs from 0 to 7 to PHBs, like { 0 = "be", 5 = "ef" }')
    phbs = [(int(tc), _require_phb(parse_dscp(phb))) for tc, phb in choice.items()]
    return Diffserv(None, tuple(sorted(phbs)))


def describe(context: Diffserv) -> str:
    if context.psc is not None:
        return f"l-lsp {PSC_NAMES[context.psc]}"
    return " ".join(["e-lsp", *(f"{tc}={format_dscp(phb)}" for tc, phb in context.phbs)])


def _require_phb(dscp: int) -> int:
    if dscp not in PHBS:
        raise ValueError(f"DSCP {dscp} is none of the standard PHBs: BE, EF, AFxy and CSx")
    return dscp


class DiffservSettings(Struct, frozen=True):
    tc: tuple[Dscp, ...] = tuple(map(Dscp, (BE, 10, 18, 26, 34, EF, 48, 56)))
    intserv_override: bool = True

    def __post_init__(self) -> None:
        try:
            if len(self.tc) != 8:
                raise ValueError(f"must give a PHB for each of the 8 TCs, not {len(self.tc)}")
            for phb in self.tc:
                _require_phb(phb)
        except ValueError as error:
            raise ValueError(f"tc: {error}") from None


@dataclass(slots=True, eq=False, weakref_slot=True)
class Treatment:
    """What some LSPs do with each class. Their NHLFEs share it, so one write changes them all."""

    context: Diffserv = PRECONFIGURED
    tcs: bytes = bytes(dscp >> 3 for dscp in range(64))
    """By DSCP, the TC to push."""
    phbs: bytes = bytes(DiffservSettings().tc)
    """By TC."""
    qids: tuple[int, ...] = (0,) * 8
    """By TC, the static queue of its behaviour aggregate. With 0, it takes the LSP's own."""


PLAIN_TREATMENT = Treatment()


class Treatments:
    def __init__(self, changed: Callable[[Treatment], None]) -> None:
        self._changed = changed
        self._queues: Mapping[str, Mapping[int, int]] = {}
        self._live: WeakValueDictionary[tuple[Diffserv, str], Treatment] = WeakValueDictionary()
        self.settings = DiffservSettings()

    def get(self, context: Diffserv, interface: str = "") -> Treatment:
        """With `interface`, packets go to its static queues, where their classes have them."""
        if (treatment := self._live.get((context, interface))) is None:
            treatment = self._live[context, interface] = Treatment(context)
            self._fill(treatment, interface)
        return treatment

    def has_room(self, context: Diffserv) -> bool:
        """Neighbours can invent mappings without end. The margin is for those that they cannot."""
        if not context.phbs or len(self._live) < MOST_TREATMENTS // 2:
            return True
        return any((context, name) in self._live for name in ("", *self._queues))

    def configure(
        self, settings: DiffservSettings, queues: Mapping[str, Mapping[int, int]]
    ) -> None:
        """`queues` has each satellite interface's static QIDs, by PSC."""
        if (settings, queues) != (self.settings, self._queues):
            self.settings, self._queues = settings, queues
            for (_, interface), treatment in list(self._live.items()):
                self._fill(treatment, interface)
                self._changed(treatment)

    def _fill(self, treatment: Treatment, interface: str) -> None:
        context, queues = treatment.context, self._queues.get(interface, {})
        if context.psc is None:
            phbs = dict(context.phbs or enumerate(self.settings.tc))
        else:  # The mandatory mapping of RFC 3270, 4.4.1.1.
            members = phbs_of(context.psc)
            phbs = dict(enumerate(members, start=len(members) > 1))
        others = BE if context.only_psc is None else context.only_psc
        treatment.tcs = bytes(_nearest_tc(dscp, phbs) for dscp in range(64))
        treatment.phbs = bytes(phbs.get(tc, others) for tc in range(8))
        treatment.qids = tuple(queues.get(psc_of(phb), 0) for phb in treatment.phbs)


def _nearest_tc(dscp: int, phbs: Mapping[int, int]) -> int:
    """That of its own PHB, else of its PSC, else of its precedence, else of best effort."""

    def distance(tc: int) -> tuple[bool, bool, bool, bool, int]:
        phb = phbs[tc]
        return phb != dscp, psc_of(phb) != psc_of(dscp), phb >> 3 != dscp >> 3, phb != BE, tc

    return min(phbs, key=distance)
