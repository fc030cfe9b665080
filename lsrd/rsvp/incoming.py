"""The labels that we give upstream, and their ILM entries.

A terminal gets them from a space of its own (TS 102 856-2, 6.3). Those of a protected LSP stay
platform-wide, as a bypass may bring them from another neighbour (RFC 4090, 6.4.1).
"""

from lsrd.core.pool import Pool
from lsrd.mpls.fib import POP, Fib, Nhlfe
from lsrd.mpls.labels import FIRST_LABEL, FIRST_TERMINAL_LABEL, IMPLICIT_NULL
from lsrd.mpls.rib import NextHop
from lsrd.rsvp.links import LinkTraits
from lsrd.rsvp.state import Lsp


class Incoming:
    def __init__(self, traits: LinkTraits, labels: Pool, fib: Fib) -> None:
        self._traits = traits
        self._labels = labels
        self._fib = fib

    def install(self, lsp: Lsp) -> bool:
        """Give it a label if it has none that suits. False if there is none to give."""
        terminal = self._terminal(lsp)
        protected = lsp.path.protected
        if _space(lsp) and (protected or terminal != lsp.terminal):
            self.remove(lsp)
        self._expect_from(lsp, terminal)
        if lsp.in_label is None and terminal and not protected:
            lsp.in_label = self._fib.spare_label(terminal, self._labels.withheld)
        if lsp.in_label is None:
            lsp.in_label = self._labels.allocate()
        if lsp.in_label is None:
            return False
        self._fib.set_ilm(lsp.in_label, lsp.nhlfe(), _space(lsp))
        return True

    def terminate(self, lsp: Lsp) -> bool:
        """The tail needs no label, but must accept any that were beneath it. For packet 1+1 it
        needs one after all, which says that a number follows."""
        selection = lsp.guard and lsp.guard.selection
        if lsp.in_label and bool(selection) == (lsp.in_label == IMPLICIT_NULL):
            self.remove(lsp)
        self._expect_from(lsp, self._terminal(lsp))
        if not selection:
            lsp.in_label = IMPLICIT_NULL
            return True
        lsp.in_label = lsp.in_label or self._labels.allocate()
        if lsp.in_label is not None:
            self._fib.set_ilm(lsp.in_label, Nhlfe(lsp.name, None, POP.egress, protection=selection))
        return lsp.in_label is not None

    def remove(self, lsp: Lsp) -> None:
        self.take_label(lsp)
        self._expect_from(lsp, None)

    def take_label(self, lsp: Lsp) -> None:
        if lsp.in_label is not None and lsp.in_label >= FIRST_LABEL:
            self._fib.set_ilm(lsp.in_label, None, _space(lsp))
            if not _space(lsp):
                self._labels.free(lsp.in_label)
        lsp.in_label = None

    def _terminal(self, lsp: Lsp) -> NextHop | None:
        previous = lsp.path.previous
        link = self._traits.links.get(previous.interface) if previous else None
        if previous and link and link.satellite:
            return NextHop(link.index, previous.hop.address)
        return None

    def _expect_from(self, lsp: Lsp, terminal: NextHop | None) -> None:
        if terminal:
            self._fib.hold_terminal(terminal)
        if lsp.terminal:
            self._fib.release_terminal(lsp.terminal)
        lsp.terminal = terminal


def _space(lsp: Lsp) -> NextHop | None:
    """The terminal whose ILM has its label; None for the platform's."""
    return lsp.terminal if (lsp.in_label or 0) >= FIRST_TERMINAL_LABEL else None
