"""The ingress border of a crossing, which answers a Path before the far side has.

The LSP is the same one from head to tail. Its Path goes on as ever, and meanwhile the crossing is
reserved and the head is told that the LSP is up. Until the far side's label comes, packets go on
as IP.
"""

from collections import Counter
from collections.abc import Callable

from lsrd.core.agenda import Timer
from lsrd.rsvp.neighbors import Neighbors
from lsrd.rsvp.reservations import Reservations
from lsrd.rsvp.state import Lsp
from lsrd.wire.rsvp import codes
from lsrd.wire.rsvp.codes import Problem
from lsrd.wire.rsvp.objects import Session
from lsrd.wire.rsvp.private import find_pair_request

_PATIENCE = 20.0


class Borders:
    def __init__(
        self,
        neighbors: Neighbors,
        reservations: Reservations,
        abandon: Callable[[Lsp, Problem], None],
    ) -> None:
        self._context = neighbors.context
        self._traits = neighbors.traits
        self._reservations = reservations
        self._abandon = abandon
        self._crossing: dict[Lsp, Timer | None] = {}
        self._sessions: Counter[Session] = Counter()

    def cross(self, lsp: Lsp) -> None:
        link = self._traits.links.get(lsp.forward.hop.interface) if lsp.forward else None
        if lsp in self._crossing or not (link and self._traits.settings(link).border):
            return
        self._sessions[lsp.session] += 1
        self._crossing[lsp] = None
        # A head would leave a working LSP too soon for its heir. Protection needs true labels.
        guarded = lsp.path.protected or find_pair_request(lsp.path.passengers)
        if self._sessions[lsp.session] == 1 and not (lsp.head or lsp.requested or guarded):
            timer = self._crossing[lsp] = Timer(self._context, self._expired, lsp)
            timer.start(_PATIENCE)
            self._reservations.anticipate(lsp)

    def forget(self, lsp: Lsp) -> None:
        if lsp in self._crossing:
            if timer := self._crossing.pop(lsp):
                timer.cancel()
            self._sessions[lsp.session] -= 1
            if not self._sessions[lsp.session]:
                del self._sessions[lsp.session]

    def _expired(self, lsp: Lsp) -> None:
        self._crossing[lsp] = None
        if lsp.early:
            self._abandon(lsp, codes.NO_ANSWER)
