"""Keeping one LSP of a tunnel signalled, and replacing it without a break (RFC 3209, 4.6.4).

Fixed-filter LSPs would be booked twice while both exist, so their bandwidth changes in place.
"""

from typing import Protocol

from msgspec.structs import replace

from lsrd.core.agenda import Backoff, Timer
from lsrd.core.context import Context
from lsrd.core.pool import Pool
from lsrd.core.units import format_rate
from lsrd.rsvp.engineering import Engineering, NoPathError
from lsrd.rsvp.lsps import Lsps
from lsrd.rsvp.neighbors import Neighbors
from lsrd.rsvp.reservations import describe_error
from lsrd.rsvp.routing import ForeignGatewayError
from lsrd.rsvp.state import Lsp, PathState
from lsrd.wire.address import Address, format_address
from lsrd.wire.rsvp import codes
from lsrd.wire.rsvp.codes import ErrorCode, RefusalError
from lsrd.wire.rsvp.intserv import SenderTspec
from lsrd.wire.rsvp.objects import SE_STYLE_DESIRED, ErrorSpec, SenderTemplate, Session

_PREEMPTED_RETRY = 10.0
_SETUP_TIME = 90.0
_DRAINING = 2.0  # Packets on the old LSP may be slower than its PathTear.
_RESOURCE_ERRORS = (ErrorCode.ADMISSION_CONTROL_FAILURE, ErrorCode.TRAFFIC_CONTROL_SYSTEM_ERROR)


class Speaker(Protocol):
    context: Context
    router_id: Address
    neighbors: Neighbors
    lsps: Lsps
    lsp_ids: Pool
    te: Engineering

    def bypass_changed(self, interface: str) -> None: ...


class Owner(Protocol):
    """What a leg needs from its tunnel."""

    def plan(self, leg: "Leg") -> PathState:
        """Raises NoPathError."""

    def go_round(self, leg: "Leg", lsp: Lsp, node: Address) -> bool:
        """True if the next plan will avoid the hop that failed."""

    def fault_in(self, lsp: Lsp) -> str | None:
        """What makes its reservation useless."""

    def steer(self) -> None: ...
    def note(self, event: str, warning: bool = False) -> None: ...


class Leg:
    def __init__(self, speaker: Speaker, owner: Owner, session: Session) -> None:
        self._speaker = speaker
        self._owner = owner
        self._backoff = Backoff(0, 0)
        self._timer = Timer(speaker.context, self._ask)
        self._setup = Timer(speaker.context, self._timed_out)
        self._draining: dict[Lsp, Timer] = {}
        self._preempted = self._must_move = self._stopped = False
        self._outdated: Lsp | None = None  # a successor that must itself move
        self._held_bps: int | None = None
        self.session = session
        self.lsp: Lsp | None = None
        self.successor: Lsp | None = None
        self.may_record = True
        self.error: str | None = None
        self.error_node: Address | None = None

    @property
    def up(self) -> bool:
        return self.lsp is not None and self.lsp.reserved is not None

    def hurry(self) -> None:
        """Something has changed, maybe for the better: do not sit out the back-off."""
        self._backoff.reset()
        self._timer.start(0)

    def reoptimise(self) -> None:
        """The links have changed, or may have. What is being signalled is left to finish."""
        if not self._stopped and (self.lsp is None or (self.up and self.successor is None)):
            self._timer.hasten(self._speaker.context.now)

    def stop(self) -> None:
        self._stopped = True
        self._timer.cancel()
        self._setup.cancel()
        for lsp in (self.lsp, self.successor, *self._draining):
            self._end(lsp)

    def lsp_reserved(self, lsp: Lsp) -> None:
        if lsp.reserved is None or lsp not in (self.lsp, self.successor):
            return
        if fault := self._owner.fault_in(lsp):
            self._fail(lsp, fault, lsp.session.tail)
            return
        if replaced := lsp is self.successor:
            if old := self.lsp:
                self._draining[old] = Timer(self._speaker.context, self._end, old)
                self._draining[old].start(_DRAINING)
            self.lsp, self.successor, self._must_move = lsp, None, lsp is self._outdated
            self._outdated = None
            if self._must_move:
                self.hurry()
        self._owner.steer()
        held, self._held_bps = self._held_bps, round(8 * lsp.reserved.flowspec.rate)
        if self.successor is None:
            self._setup.cancel()
        if replaced or held != self._held_bps:
            news = f"has moved to LSP {lsp.sender.lsp_id}," if replaced else "is up"
            self._owner.note(f"{news} at {format_rate(self._held_bps)}")
            self.error = self.error_node = None
            self._backoff.reset()
        self._preempted = False

    def lsp_unreserved(self, lsp: Lsp, why: str) -> None:
        self._fail(lsp, why, lsp.forward.hop.gateway if lsp.forward else None)

    def lsp_error(self, lsp: Lsp, error: ErrorSpec, tspec: SenderTspec) -> None:
        if lsp not in (self.lsp, self.successor):
            return
        if error.code == ErrorCode.NOTIFY:
            self._notified(lsp, error)
            return
        self._preempted |= error.problem == codes.PREEMPTED
        held = lsp.reserved.flowspec if lsp.reserved else None
        if held is None or tspec.bucket.rate <= held.rate or error.code not in _RESOURCE_ERRORS:
            self._fail(lsp, describe_error(error), error.node)
            if self._owner.go_round(self, lsp, error.node):
                self._timer.start(0)
        elif tspec == lsp.path.tspec:  # Any other is about a size that we no longer ask for.
            self._complain(f"cannot grow: {describe_error(error)}", error.node)
            self._signal(replace(lsp.path, tspec=SenderTspec(held.bucket)), lsp)

    def _notified(self, lsp: Lsp, error: ErrorSpec) -> None:
        self._owner.note(describe_error(error))
        if error.problem in (codes.RECORD_TOO_LARGE, codes.RECORD_NOTIFICATION):
            if self.may_record:
                self.may_record = False
                self.hurry()
        elif error.problem == codes.BETTER_PATH and lsp is self.successor:
            self._outdated = lsp
        elif error.problem in (codes.BETTER_PATH, codes.LOCALLY_REPAIRED) and lsp is self.lsp:
            if error.problem == codes.LOCALLY_REPAIRED:
                self._speaker.te.shun(lsp, error.node)
            self._must_move = bool(lsp.path.attribute.flags & SE_STYLE_DESIRED)
            self.hurry()

    def _ask(self) -> None:
        if not self._speaker.neighbors.traits.links:  # The first to come up will hurry us.
            self.error, self.error_node = "no RSVP interface is up", self._speaker.router_id
            return
        try:
            path, lsp = self._owner.plan(self), self.lsp
        except NoPathError as error:
            start = "cannot move: no path" if self.up else "no path"
            self._complain(f"{start}: {error}", self._speaker.router_id)
            return
        if self.successor and self.successor.path == path:
            return
        self._end(self.successor)
        if lsp and lsp.path == path and not self._must_move:
            if self.up:
                self.error = self.error_node = None
        elif lsp and not path.attribute.flags & SE_STYLE_DESIRED and lsp.path.route == path.route:
            self._signal(path, lsp)
        else:
            if not self.up or not path.attribute.flags & SE_STYLE_DESIRED:
                self._end(lsp)
            self._signal(path, None)

    def _signal(self, path: PathState, existing: Lsp | None) -> None:
        speaker = self._speaker
        # freeRtr tells LSPs apart by sender alone, so LSP IDs are unique across our tunnels.
        lsp_id = existing.sender.lsp_id if existing else speaker.lsp_ids.allocate()
        if lsp_id is None:
            self._complain("every LSP ID is in use", speaker.router_id)
            return
        key = self.session, SenderTemplate(speaker.router_id, lsp_id)
        try:
            lsp = speaker.lsps.originate(key, path, self)
        except RefusalError as refusal:
            if existing is None:
                speaker.lsp_ids.free(lsp_id)
            self._end(existing)
            why = describe_error(speaker.lsps.reservations.error(refusal.problem))
            if isinstance(refusal, ForeignGatewayError):
                why += f": {refusal.detail}"
            self._complain(self._qualify(why, path), speaker.router_id)
            return
        if existing is None:
            self._setup.start(_SETUP_TIME)
            if self.lsp:
                self.successor = lsp
            else:
                self.lsp, self._must_move = lsp, False

    def _timed_out(self) -> None:
        lsp = self.successor or self.lsp
        if lsp is None or lsp.reserved or lsp.forward is None:
            return
        if lsp.path_told and not lsp.path_told.held:  # It has not even left yet.
            self._setup.start(_SETUP_TIME)
        elif gateway := lsp.forward.hop.gateway:
            self._fail(lsp, f"no Resv has come back from {format_address(gateway)}", gateway)

    def _fail(self, lsp: Lsp, why: str, node: Address | None) -> None:
        if lsp is self.successor:
            self._end(lsp)
            self._complain(self._qualify(why, lsp.path), node)
        elif lsp is self.lsp:
            self._end(lsp)
            self.lsp, self.successor = self.successor, None
            self._complain(why, node)

    def _qualify(self, why: str, path: PathState) -> str:
        if self.lsp is None:
            return why
        grows = path.tspec.bucket.rate > self.lsp.path.tspec.bucket.rate
        return f"cannot {'grow' if grows else 'move'}: {why}"

    def _complain(self, why: str, node: Address | None) -> None:
        """Record a failure, and try again later."""
        if why != self.error:
            self._owner.note(why, warning=True)
        self.error, self.error_node = why, node
        timing = self._speaker.neighbors.settings
        self._backoff.first, self._backoff.longest = timing.retry, timing.retry_max
        if self._preempted:  # Fades pass, and the terminal refuses without using airtime.
            self._backoff.longest = max(timing.retry, min(timing.retry_max, _PREEMPTED_RETRY))
        # Tunnels that failed together should not all return together.
        self._timer.start(self._backoff.next() * self._speaker.context.random.uniform(0.75, 1))

    def _end(self, lsp: Lsp | None) -> None:
        if lsp is None:
            return
        if lsp is self.lsp:
            self.lsp = self._held_bps = None
            self._owner.steer()
        elif lsp is self.successor:
            self.successor = None
        else:
            self._draining.pop(lsp).cancel()
        self._speaker.lsps.remove(lsp)
        self._speaker.lsp_ids.free(lsp.sender.lsp_id)
