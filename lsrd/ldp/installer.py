"""LDP's entries in the FIB, and the QIDs that they leave by.

All LDP LSPs toward one terminal share a best-effort QID, apart from plain IP's (TS 102 856-2, 6.2).
It is open while any of them exists, and takes each class that has no static QID.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import repeat
from typing import NamedTuple

from msgspec.structs import replace

from lsrd.mpls.diffserv import Treatment
from lsrd.mpls.fib import POP, Egress, Fallback, Fib, Lsps, Nhlfe
from lsrd.mpls.interfaces import Link
from lsrd.mpls.labels import FIRST_LABEL
from lsrd.mpls.rib import NextHop
from lsrd.sisap.manager import QidManager
from lsrd.sisap.primitives import QidSpec
from lsrd.sisap.queue import Kind, Queue
from lsrd.wire.address import Prefix
from lsrd.wire.diffserv import PRECONFIGURED, Diffserv

_plain_egress = lru_cache(maxsize=4096)(Egress)


class Way(NamedTuple):
    """Where a FEC's packets may go, and under what label."""

    link: Link
    hop: NextHop
    label: int
    weight: int = 1


@dataclass(slots=True)
class _Shared:
    egress: Egress
    queue: Queue | None
    treatment: Treatment
    users: int = 0


class Installer:
    def __init__(self, fib: Fib, qids: QidManager) -> None:
        self._qids = qids
        self._shared: dict[NextHop, _Shared] = {}
        self.fib = fib

    def install_labelled(
        self,
        fec: Prefix,
        in_label: int | None,
        ways: Sequence[Way],
        context: Diffserv | None,
        fallback: Fallback | None,
    ) -> None:
        paths = []
        for link, hop, out_label, weight in ways:
            shared = self._shared.get(hop) or self._share(link, hop)
            shared.users += 1  # Before the old entry goes, so that the QID stays open.
            treatment = self._treatment(link, context) if context else shared.treatment
            paths.append(
                Nhlfe(fec, out_label, shared.egress, fallback, (), treatment, weight=weight)
            )
        nhlfe = paths[0] if len(paths) == 1 else replace(paths[0], others=tuple(paths[1:]))
        self.set_ftn(fec, nhlfe)
        self.set_ilm(in_label, nhlfe)

    def install_many(
        self,
        fecs: Sequence[Prefix],
        in_labels: Sequence[int],
        link: Link,
        hop: NextHop,
        out_labels: Sequence[int],
    ) -> None:
        """`install_labelled`, for plain FECs with one way, whose labels have been popped."""
        shared = self._shared.get(hop) or self._share(link, hop)
        shared.users += len(fecs)
        alike = repeat(shared.egress), repeat(None), repeat(()), repeat(shared.treatment)
        self.fib.add_lsps(Lsps(fecs, in_labels, list(map(Nhlfe, fecs, out_labels, *alike))))

    def install_unlabelled(
        self, fec: Prefix, in_label: int | None, hop: NextHop, fallback: Fallback | None = None
    ) -> None:
        """A blocked ES-LSP keeps its FTN entry, for the sake of its detour and its counters."""
        nhlfe = Nhlfe(fec, None, _plain_egress(hop), fallback) if fallback else POP
        self.set_ftn(fec, nhlfe if fallback else None)
        self.set_ilm(in_label, nhlfe)

    def set_ftn(self, fec: Prefix, nhlfe: Nhlfe | None) -> None:
        old = self.fib.ldp_ftn.get(fec)
        self.fib.set_ldp_ftn(fec, nhlfe)
        for path in old.paths if old else ():
            if (shared := self._shared.get(path.egress.hop)) and shared.egress is path.egress:
                shared.users -= 1
                if not shared.users:
                    self._unshare(path.egress.hop)

    def set_ilm(self, label: int | None, nhlfe: Nhlfe | None) -> None:
        if label is not None and label >= FIRST_LABEL:
            self.fib.set_ilm(label, nhlfe)

    def forget_link(self, interface: int) -> None:
        """Its entries are about to be reviewed; those that stay must not keep a dead QID."""
        for hop in [hop for hop in self._shared if hop.interface == interface]:
            self._unshare(hop)

    def _share(self, link: Link, hop: NextHop) -> _Shared:
        egress, queue = Egress(hop), None
        if port := self._qids.ready_port(link.name) if link.satellite else None:
            if port.ip_only:
                egress = Egress(hop, None, port.policy.plain.queue.qid, open=True)
            elif queue := port.add(Kind.LDP, "ldp", egress):
                queue.want(QidSpec())
        self._shared[hop] = _Shared(egress, queue, self._treatment(link, PRECONFIGURED))
        return self._shared[hop]

    def _treatment(self, link: Link, context: Diffserv) -> Treatment:
        return self.fib.treatments.get(context, link.name if link.satellite else "")

    def _unshare(self, hop: NextHop) -> None:
        if queue := self._shared.pop(hop).queue:
            queue.release()
