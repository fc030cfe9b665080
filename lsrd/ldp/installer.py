"""LDP's entries in the FIB, and the QIDs that they leave by.

All LDP LSPs toward one terminal share a best-effort QID, apart from plain IP's (TS 102 856-2, 6.2).
It is open while any of them exists.
"""

from dataclasses import dataclass

from lsrd.mpls.fib import Egress, Fib, Nhlfe
from lsrd.mpls.interfaces import Link
from lsrd.mpls.labels import IMPLICIT_NULL
from lsrd.mpls.rib import NextHop
from lsrd.sisap.manager import QidManager
from lsrd.sisap.primitives import QidSpec
from lsrd.sisap.queue import Kind, Queue
from lsrd.wire.address import Prefix


@dataclass(slots=True)
class _Shared:
    egress: Egress
    queue: Queue | None
    users: int = 0


class Installer:
    def __init__(self, fib: Fib, qids: QidManager) -> None:
        self._fib = fib
        self._qids = qids
        self._shared: dict[NextHop, _Shared] = {}

    def install_labelled(
        self, fec: Prefix, in_label: int | None, link: Link, hop: NextHop, out_label: int
    ) -> None:
        shared = self._shared.get(hop) or self._share(link, hop)
        shared.users += 1  # Before the old entry goes, so that the QID stays open.
        self.remove_ftn(fec)
        self._fib.ldp_ftn[fec] = nhlfe = Nhlfe(fec, out_label, shared.egress)
        if in_label is not None:
            self._fib.ilm[in_label] = nhlfe

    def install_unlabelled(self, fec: Prefix, in_label: int | None, hop: NextHop) -> None:
        self.remove_ftn(fec)
        if in_label is not None and in_label != IMPLICIT_NULL:
            self._fib.ilm[in_label] = Nhlfe(fec, None, Egress(hop))

    def remove_ftn(self, fec: Prefix) -> None:
        if nhlfe := self._fib.ldp_ftn.pop(fec, None):
            shared = self._shared.get(nhlfe.egress.hop)
            if shared and shared.egress is nhlfe.egress:
                shared.users -= 1
                if not shared.users:
                    self._unshare(nhlfe.egress.hop)

    def remove_ilm(self, label: int) -> None:
        self._fib.ilm.pop(label, None)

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
