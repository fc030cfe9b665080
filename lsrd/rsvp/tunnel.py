"""A configured tunnel: the Path that it asks for, and the traffic that it takes."""

from collections import deque

from lsrd.mpls.fib import Fib, Nhlfe, Selector
from lsrd.rsvp.leg import Leg, Speaker
from lsrd.rsvp.settings import TunnelSettings
from lsrd.rsvp.state import PathState
from lsrd.wire.address import Prefix, to_address
from lsrd.wire.rsvp.intserv import Adspec, SenderTspec, TokenBucket, as_sent
from lsrd.wire.rsvp.objects import (
    L3PID_IPV4,
    LABEL_RECORDING_DESIRED,
    SE_STYLE_DESIRED,
    AffinityAttribute,
    LabelRequest,
    Session,
    SessionAttribute,
)
from lsrd.wire.rsvp.route import ExplicitRoute, Ipv4Hop, RecordRoute

_LARGEST_PACKET = 1500
_SMALLEST_PACKET = 20
_BURST_SECONDS = 0.1
_MOST_EVENTS = 10


class Tunnel:
    def __init__(
        self, speaker: Speaker, fib: Fib, settings: TunnelSettings, tunnel_id: int
    ) -> None:
        self._speaker = speaker
        self._fib = fib
        self._steered: dict[tuple[Prefix, Selector], Nhlfe] = {}
        self.settings = settings
        self.tunnel_id = tunnel_id
        self.events: deque[tuple[float, str]] = deque(maxlen=_MOST_EVENTS)
        self.leg = self._new_leg()

    def configure(self, settings: TunnelSettings) -> None:
        old, self.settings = self.settings, settings
        self.events.append((self._speaker.context.now, "its settings changed"))
        if _identity(old) != _identity(settings):
            self.stop()
            self.leg = self._new_leg()
        self.steer()
        self.leg.hurry()

    def stop(self) -> None:
        self.leg.stop()

    def note(self, event: str, warning: bool = False) -> None:
        context = self._speaker.context
        self.events.append((context.now, event))
        joint = " " if event.startswith(("is ", "has ")) else ": "
        text = f'tunnel "{self.settings.name}"{joint}{event}'
        (context.warn if warning else context.info)("rsvp", text)

    def plan(self, leg: Leg) -> PathState:
        settings, rate = self.settings, as_sent(self.settings.bandwidth / 8)
        hops = tuple(Ipv4Hop(address, loose=loose) for address, loose in settings.path)
        depth = as_sent(max(round(rate * _BURST_SECONDS), _LARGEST_PACKET))
        return PathState(
            None,
            ExplicitRoute(hops),
            LabelRequest(L3PID_IPV4),
            self._attribute(),
            SenderTspec(TokenBucket(rate, depth, rate, _SMALLEST_PACKET, _LARGEST_PACKET)),
            Adspec.guaranteed() if settings.service == "guaranteed" else Adspec(),
            RecordRoute(()) if settings.record != "none" and leg.may_record else None,
            diffserv=settings.context,
        )

    def steer(self) -> None:
        fib, lsp, settings = self._fib, self.leg.lsp, self.settings
        way = lsp.nhlfe(settings.inner_labels) if lsp and settings.prefixes else None
        old, self._steered = self._steered, dict.fromkeys(settings.fecs, way) if way else {}
        for (prefix, selector), nhlfe in old.items():
            # A reload may have given it to another tunnel.
            if fib.tunnel_ftn.get(prefix, {}).get(selector) is nhlfe:
                fib.set_tunnel_ftn(prefix, selector, None)
        for fec in self._steered:
            fib.set_tunnel_ftn(*fec, way)

    def _new_leg(self) -> Leg:
        session = Session(to_address(self.settings.to), self.tunnel_id, self._speaker.router_id)
        leg = Leg(self._speaker, self, session)
        leg.hurry()
        return leg

    def _attribute(self) -> SessionAttribute:
        settings = self.settings
        flags = SE_STYLE_DESIRED if settings.style == "se" else 0
        flags |= LABEL_RECORDING_DESIRED if settings.record == "labels" else 0
        start = (*settings.priorities, flags, settings.name.encode())
        affinities = settings.exclude_any, settings.include_any, settings.include_all
        return (
            AffinityAttribute(*start, *affinities) if any(affinities) else SessionAttribute(*start)
        )


def _identity(settings: TunnelSettings) -> tuple[object, ...]:
    """What two LSPs must have in common to share a reservation."""
    return settings.to, settings.style, settings.service, settings.context
