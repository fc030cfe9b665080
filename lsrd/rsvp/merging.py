"""The merge point of a bypass (RFC 4090, section 7)."""

from typing import Protocol

from lsrd.core.agenda import Timer
from lsrd.rsvp import reading
from lsrd.rsvp.neighbors import Arrival, Neighbors
from lsrd.rsvp.outbox import Outbox
from lsrd.rsvp.soft import LIFETIME, Heard
from lsrd.rsvp.state import Guard, Lsp, LspKey
from lsrd.wire.address import format_address
from lsrd.wire.rsvp.objects import Session


class Host(Protocol):
    """What merging needs from the table of LSPs."""

    aliases: dict[LspKey, Lsp]
    outbox: Outbox

    def remove(self, lsp: Lsp) -> None: ...


class Merging:
    def __init__(self, host: Host, neighbors: Neighbors) -> None:
        self._host = host
        self._neighbors = neighbors
        self._context = neighbors.context
        self._protected: dict[tuple[Session, int], Lsp] = {}

    def expect(self, lsp: Lsp) -> None:
        """Its own previous hop has sent its Path."""
        if lsp.guard and lsp.guard.waiting:
            lsp.guard.waiting.cancel()
            lsp.guard.waiting = None
        if lsp.path.protected:
            self._protected[lsp.session, lsp.sender.lsp_id] = lsp
            lsp.guard = lsp.guard or Guard()

    def forget(self, lsp: Lsp) -> None:
        if guard := lsp.guard:
            if self._protected.get((lsp.session, lsp.sender.lsp_id)) is lsp:
                del self._protected[lsp.session, lsp.sender.lsp_id]
            if guard.upstream_as:
                self._host.aliases.pop((lsp.session, guard.upstream_as), None)
            if guard.waiting:
                guard.waiting.cancel()
                guard.waiting = None

    def wait(self, lsp: Lsp) -> bool:
        """Keep a protected LSP whose previous hop is lost (7.2). False if it is not one."""
        if not (lsp.guard and lsp.reserved and lsp.path.protected):
            return False
        self._leave_previous_hop(lsp)
        lsp.note(self._context.now, "its previous hop is lost; waiting for a bypass to bring it")
        lsp.guard.waiting = Timer(self._context, self._host.remove, lsp)
        lsp.guard.waiting.start(LIFETIME * self._neighbors.settings.refresh)
        return True

    def merge(self, key: LspKey, arrival: Arrival) -> bool:
        """Take a Path from afar as the backup of an LSP that we have. False if it is none."""
        session, sender = key
        lsp = self._protected.get((session, sender.lsp_id))
        if not (lsp and lsp.guard and lsp.reserved):
            return False
        hop, period = reading.origin(arrival).hop, reading.period(arrival)
        neighbor = self._neighbors.distant(arrival.neighbor.link, hop.address)
        if lsp.path_heard is None or lsp.path_heard.neighbor is not neighbor:
            self._leave_previous_hop(lsp)
            self.forget(lsp)
            self._protected[session, sender.lsp_id] = self._host.aliases[key] = lsp
            lsp.guard.upstream_as, lsp.path_heard = sender, Heard(neighbor, lsp)
            lsp.note(
                self._context.now, f"comes through a bypass from {format_address(hop.address)}"
            )
        repeated = lsp.resv_told is None or lsp.path_heard.is_repeated(
            arrival.id, self._context.now
        )
        lsp.guard.handle = hop.handle
        neighbor.heard.keep(lsp.path_heard, arrival.id, period)
        if repeated:
            self._host.outbox.resv(lsp)
        return True

    def _leave_previous_hop(self, lsp: Lsp) -> None:
        self._host.outbox.resv_tear(lsp, silently=True)
        lsp.stop_hearing_path()
