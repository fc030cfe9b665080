"""A configured tunnel: keeps one LSP signalled, and tries again with back-off when it fails.

A new bandwidth is signalled on the same LSP. If the network refuses to grow it, the tunnel goes
back to the bandwidth that it has, stays up, and asks again later.
"""

from typing import Protocol

from lsrd.core.agenda import Backoff, Timer
from lsrd.core.context import Context
from lsrd.core.pool import Pool
from lsrd.core.units import format_rate
from lsrd.mpls.fib import Fib, Nhlfe, Selector
from lsrd.rsvp.lsps import Lsps
from lsrd.rsvp.settings import TunnelSettings
from lsrd.rsvp.state import Lsp, PathState
from lsrd.wire.address import Address, Prefix, format_address, to_address
from lsrd.wire.rsvp.codes import PREEMPTED, ErrorCode, RefusalError
from lsrd.wire.rsvp.intserv import Adspec, SenderTspec, TokenBucket, as_sent
from lsrd.wire.rsvp.objects import (
    L3PID_IPV4,
    SE_STYLE_DESIRED,
    ErrorSpec,
    LabelRequest,
    SenderTemplate,
    Session,
    SessionAttribute,
)
from lsrd.wire.rsvp.route import ExplicitRoute, Ipv4Hop

_LARGEST_PACKET = 1500
_SMALLEST_PACKET = 20
_BURST_SECONDS = 0.1
_PREEMPTED_RETRY = 10.0
_RESOURCE_ERRORS = (ErrorCode.ADMISSION_CONTROL_FAILURE, ErrorCode.TRAFFIC_CONTROL_SYSTEM_ERROR)


class Host(Protocol):
    """What a tunnel needs from its speaker."""

    context: Context
    router_id: Address
    lsps: Lsps
    lsp_ids: Pool
    fib: Fib


def describe_error(error: ErrorSpec) -> str:
    return f"{error.problem}, at {format_address(error.node)}"


class Tunnel:
    def __init__(self, host: Host, settings: TunnelSettings, tunnel_id: int) -> None:
        self._host = host
        self._backoff = Backoff(0, 0)
        self._timer = Timer(host.context, self._ask)
        self._steered: dict[tuple[Prefix, Selector], Nhlfe] = {}
        self._up = self._preempted = False
        self.settings = settings
        self.tunnel_id = tunnel_id
        self.lsp: Lsp | None = None
        self.error: str | None = None
        self.hurry()

    def configure(self, settings: TunnelSettings) -> None:
        old, self.settings = self.settings, settings
        if _identity(old) != _identity(settings):
            self.stop()
        self._steer()
        self.error = None
        self.hurry()

    def hurry(self) -> None:
        """Something has changed for the better: do not sit out the back-off."""
        self._backoff.reset()
        self._timer.start(0)

    def stop(self) -> None:
        self._timer.cancel()
        if lsp := self.lsp:
            self.lsp, self._up = None, False
            self._host.lsps.remove(lsp)
            self._host.lsp_ids.free(lsp.sender.lsp_id)
            self._steer()

    def lsp_reserved(self, lsp: Lsp) -> None:
        if lsp is not self.lsp or lsp.reserved is None:
            return
        self._steer()
        rate = lsp.reserved.flowspec.rate
        if not self._up or self.error is None or rate >= self._wanted_rate():
            self._log(f"is up at {format_rate(round(8 * rate))}")
            self.error = None
            self._backoff.reset()
        self._up, self._preempted = True, False

    def lsp_unreserved(self, lsp: Lsp, why: str) -> None:
        if lsp is self.lsp:
            self._fail(why)

    def lsp_error(self, lsp: Lsp, error: ErrorSpec, tspec: SenderTspec) -> None:
        if lsp is not self.lsp or error.code == ErrorCode.NOTIFY:
            return
        self._preempted |= error.problem == PREEMPTED
        held = lsp.reserved.flowspec.rate if lsp.reserved else None
        if held is None or tspec.bucket.rate <= held or error.code not in _RESOURCE_ERRORS:
            self._fail(describe_error(error))
        elif tspec == lsp.path.tspec:  # Any other is about a size that we no longer ask for.
            self._complain(f"cannot grow: {describe_error(error)}")
            self._signal(held)

    def _wanted_rate(self) -> float:
        return as_sent(self.settings.bandwidth / 8)

    def _ask(self) -> None:
        if self._host.lsps.routing.links:
            self._signal(self._wanted_rate())
        else:  # The first link to come up will hurry us.
            self.error = "no RSVP interface is up"

    def _signal(self, rate: float) -> None:
        host, path = self._host, self._path(rate)
        if self.lsp and self.lsp.path == path:
            return
        # freeRtr tells LSPs apart by sender alone, so LSP IDs are unique across our tunnels.
        lsp_id = self.lsp.sender.lsp_id if self.lsp else host.lsp_ids.allocate()
        assert lsp_id is not None  # The configuration has no more tunnels than there are IDs.
        session = Session(to_address(self.settings.to), self.tunnel_id, host.router_id)
        key = (session, SenderTemplate(host.router_id, lsp_id))
        try:
            self.lsp = host.lsps.originate(key, path, self)
        except RefusalError as refusal:
            if self.lsp is None:
                host.lsp_ids.free(lsp_id)
            self._fail(describe_error(host.lsps.error(refusal.problem)))

    def _path(self, rate: float) -> PathState:
        settings = self.settings
        hops = tuple(Ipv4Hop(to_address(hop)) for hop in settings.path)
        flags = SE_STYLE_DESIRED if settings.style == "se" else 0
        depth = as_sent(max(round(rate * _BURST_SECONDS), _LARGEST_PACKET))
        return PathState(
            None,
            ExplicitRoute(hops),
            LabelRequest(L3PID_IPV4),
            SessionAttribute(*settings.priorities, flags, settings.name.encode()),
            SenderTspec(TokenBucket(rate, depth, rate, _SMALLEST_PACKET, _LARGEST_PACKET)),
            Adspec.guaranteed() if settings.service == "guaranteed" else Adspec(),
            diffserv=settings.context,
        )

    def _fail(self, why: str) -> None:
        self.stop()
        self._complain(why)

    def _complain(self, why: str) -> None:
        """Record a failure, and try again later."""
        if why != self.error:
            self._host.context.warn("rsvp", f'tunnel "{self.settings.name}": {why}')
        self.error = why
        timing = self._host.lsps.settings
        self._backoff.first, self._backoff.longest = timing.retry, timing.retry_max
        if self._preempted:  # Fades pass, and the terminal refuses without using airtime.
            self._backoff.longest = max(timing.retry, min(timing.retry_max, _PREEMPTED_RETRY))
        # Tunnels that failed together should not all return together.
        self._timer.start(self._backoff.next() * self._host.context.random.uniform(0.75, 1))

    def _log(self, news: str) -> None:
        self._host.context.info("rsvp", f'tunnel "{self.settings.name}" {news}')

    def _steer(self) -> None:
        fib, lsp, settings = self._host.fib, self.lsp, self.settings
        for (prefix, selector), nhlfe in self._steered.items():
            # A reload may have given it to another tunnel.
            if fib.tunnel_ftn.get(prefix, {}).get(selector) is nhlfe:
                fib.set_tunnel_ftn(prefix, selector, None)
        self._steered = {}
        if way := lsp.nhlfe(settings.inner_labels) if lsp else None:
            self._steered = dict.fromkeys(settings.fecs, way)
            for fec in self._steered:
                fib.set_tunnel_ftn(*fec, way)


def _identity(settings: TunnelSettings) -> tuple[object, ...]:
    """What cannot be changed on a live LSP."""
    return settings.to, settings.path, settings.style, settings.service, settings.context
