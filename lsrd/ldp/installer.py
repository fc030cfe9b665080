"""LDP's entries in the FIB, and the QIDs that they leave by.

All LDP LSPs toward one terminal share a best-effort QID, apart from plain IP's (TS 102 856-2, 6.2).
It is open while any of them exists.
"""

from dataclasses import dataclass
from functools import lru_cache

from lsrd.mpls.fib import Egress, Fallback, Fib, Nhlfe
from lsrd.mpls.interfaces import Link
from lsrd.mpls.labels import FIRST_LABEL
from lsrd.mpls.rib import NextHop
from lsrd.sisap.manager import QidManager
from lsrd.sisap.primitives import QidSpec
from lsrd.sisap.queue import Kind, Queue
from lsrd.wire.address import Prefix

_plain_egress = lru_cache(maxsize=4096)(Egress)


@dataclass(slots=True)
class _Shared:
    egress: Egress
    queue: Queue | None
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
        link: Link,
        hop: NextHop,
        out_label: int,
        fallback: Fallback | None,
    ) -> None:
        shared = self._shared.get(hop) or self._share(link, hop)
        shared.users += 1  # Before the old entry goes, so that the QID stays open.
        nhlfe = Nhlfe(fec, out_label, shared.egress, fallback)
        self.set_ftn(fec, nhlfe)
        self.set_ilm(in_label, nhlfe)

    def install_unlabelled(
        self, fec: Prefix, in_label: int | None, hop: NextHop, fallback: Fallback | None = None
    ) -> None:
        """A blocked ES-LSP keeps its FTN entry, for the sake of its detour and its counters."""
        nhlfe = Nhlfe(fec, None, _plain_egress(hop), fallback)
        self.set_ftn(fec, nhlfe if fallback else None)
        self.set_ilm(in_label, nhlfe)

    def set_ftn(self, fec: Prefix, nhlfe: Nhlfe | None) -> None:
        old = self.fib.ldp_ftn.get(fec)
        self.fib.set_ldp_ftn(fec, nhlfe)
        if old and (shared := self._shared.get(old.egress.hop)) and shared.egress is old.egress:
            shared.users -= 1
            if not shared.users:
                self._unshare(old.egress.hop)

    def set_ilm(self, label: int | None, nhlfe: Nhlfe | None) -> None:
        if label is not None and label >= FIRST_LABEL:
            self.fib.set_ilm(label, nhlfe)

    def forget_link(self, interface: int) -> None:
        """Its entries are about to be reviewed; those that stay must not keep a dead QID."""
        for hop in [hop for hop in self._shared if hop.interface == interface]:
            self._unshare(hop)

    def _share(self, link: Link, hop: NextHop) -> _Shared:
        queue = self._qids.add_queue(link.name, hop, Kind.LDP, "ldp") if link.satellite else None
        if queue:
            queue.want(QidSpec())
        self._shared[hop] = _Shared(queue.egress if queue else Egress(hop), queue)
        return self._shared[hop]

    def _unshare(self, hop: NextHop) -> None:
        if queue := self._shared.pop(hop).queue:
            queue.release()
