"""A configured tunnel: the Path that it asks for, and the traffic that it takes."""

from collections import deque
from contextlib import suppress

from msgspec.structs import replace

from lsrd.mpls.fib import LOSSLESS_WINDOW, Fib, Nhlfe, Numbering, Selector
from lsrd.mpls.labels import FIRST_LABEL
from lsrd.rsvp.engineering import NoPathError
from lsrd.rsvp.leg import Leg, Speaker
from lsrd.rsvp.planning import constraints_of, hops_of, plan_apart, plan_route
from lsrd.rsvp.settings import TunnelSettings
from lsrd.rsvp.state import Lsp, PathState
from lsrd.te.paths import Constraints
from lsrd.wire.address import Address, Prefix, to_address
from lsrd.wire.rsvp.intserv import Adspec, SenderTspec, TokenBucket, as_sent
from lsrd.wire.rsvp.objects import (
    L3PID_IPV4,
    LABEL_RECORDING_DESIRED,
    LOCAL_PROTECTION_DESIRED,
    NODE_PROTECTION_DESIRED,
    SE_STYLE_DESIRED,
    AffinityAttribute,
    LabelRequest,
    Session,
    SessionAttribute,
)
from lsrd.wire.rsvp.private import PairRequest, find_pair_request
from lsrd.wire.rsvp.route import ExplicitRoute, Ipv4Hop, RecordRoute, ipv4_hops

_LARGEST_PACKET = 1500
_SMALLEST_PACKET = 20
_BURST_SECONDS = 0.1
_MOST_EVENTS = 10
_FAST_REROUTE = LOCAL_PROTECTION_DESIRED | NODE_PROTECTION_DESIRED | LABEL_RECORDING_DESIRED
_USUAL_WINDOW = 1 << 20
_SHORTEST_FRAME = 46


class Tunnel:
    def __init__(
        self, speaker: Speaker, fib: Fib, settings: TunnelSettings, ids: list[int]
    ) -> None:
        """With a tunnel ID for each of its LSPs."""
        self._speaker = speaker
        self._fib = fib
        self._steered: dict[tuple[Prefix, Selector], Nhlfe] = {}
        self._numbering = Numbering()
        self._shared = False
        self._pair_id = speaker.context.random.getrandbits(32)
        self.settings = settings
        self.shuns = Constraints()
        """What a computed bypass goes round."""
        self.events: deque[tuple[float, str]] = deque(maxlen=_MOST_EVENTS)
        tail = to_address(settings.to)
        self.legs = [Leg(speaker, self, Session(tail, each, speaker.router_id)) for each in ids]
        self._start()

    @property
    def carrying(self) -> Lsp | None:
        return next((leg.lsp for leg in self.legs if leg.up), None)

    def can_become(self, settings: TunnelSettings) -> bool:
        return _identity(self.settings) == _identity(settings)

    def configure(self, settings: TunnelSettings) -> None:
        self.settings = settings
        self.events.append((self._speaker.context.now, "its settings changed"))
        self.steer()
        self._start()

    def stop(self) -> None:
        for leg in self.legs:
            leg.stop()

    def note(self, event: str, warning: bool = False) -> None:
        context = self._speaker.context
        self.events.append((context.now, event))
        joint = " " if event.startswith(("is ", "has ")) else ": "
        text = f'tunnel "{self.settings.name}"{joint}{event}'
        name = "tunnel_up" if event.startswith(("is up", "has moved")) else "tunnel_news"
        if warning:
            context.warn("rsvp", text, "tunnel_trouble" if self.carrying else "tunnel_down")
        else:
            context.info("rsvp", text, name)

    def go_round(self, leg: Leg, lsp: Lsp, node: Address) -> bool:
        te = self._speaker.te
        if not te.database:
            return False
        te.shun(lsp, node)
        try:
            links = te.trace(self._route(leg))
        except NoPathError:
            return False
        shunned = set(te.shunned(leg.session))
        failed = {link.key for link in te.trace(lsp.forward.route.hops if lsp.forward else ())}
        return bool(links and shunned & failed) and shunned.isdisjoint(link.key for link in links)

    def fault_in(self, lsp: Lsp) -> str | None:
        asked = find_pair_request(lsp.path.passengers)
        if not (asked and (resv := lsp.reserved)):
            return None
        agreed = asked == find_pair_request(resv.passengers) and (resv.label or 0) >= FIRST_LABEL
        return None if agreed else "the tail, or a router on the way, does not support 1+1"

    def plan(self, leg: Leg) -> PathState:
        settings, rate = self.settings, as_sent(self.settings.bandwidth / 8)
        hops = tuple(self._route(leg))
        depth = as_sent(max(round(rate * _BURST_SECONDS), _LARGEST_PACKET))
        return PathState(
            None,
            ExplicitRoute(hops),
            LabelRequest(L3PID_IPV4),
            self._attribute(),
            SenderTspec(TokenBucket(rate, depth, rate, _SMALLEST_PACKET, _LARGEST_PACKET)),
            Adspec.guaranteed() if settings.service == "guaranteed" else Adspec(),
            RecordRoute(()) if settings.record != "none" and leg.may_record else None,
            (self._pair_request().pack(),) if settings.protection == "1+1" else (),
            settings.context,
        )

    def steer(self) -> None:
        fib, settings = self._fib, self.settings
        if settings.protects is not None:
            self._speaker.bypass_changed(settings.protects)
        lsps = [leg.lsp for leg in self.legs if leg.lsp and not self.fault_in(leg.lsp)]
        if len(self.legs) > 1:
            self._keep_apart(lsps)
        ways = list(filter(None, (lsp.nhlfe(settings.inner_labels) for lsp in lsps)))
        way = ways[0] if ways and settings.prefixes else None
        if way and settings.protection == "1+1":
            way = replace(way, others=tuple(ways[1:]), protection=self._numbering)
        old, self._steered = self._steered, dict.fromkeys(settings.fecs, way) if way else {}
        for (prefix, selector), nhlfe in old.items():
            # A reload may have given it to another tunnel.
            if fib.tunnel_ftn.get(prefix, {}).get(selector) is nhlfe:
                fib.set_tunnel_ftn(prefix, selector, None)
        for fec in self._steered:
            fib.set_tunnel_ftn(*fec, way)

    def _start(self) -> None:
        for leg in self.legs:
            leg.hurry()
        settings = self.settings
        if settings.protection == "1+1":
            window = _window(settings)
            if window < (behind := _packets_behind(settings)):
                self.note(
                    f"its window of {window} is less than the {behind} packets by which one"
                    " path may trail the other, so some may be lost",
                    warning=True,
                )

    def _route(self, leg: Leg) -> list[Ipv4Hop]:
        te, settings, place = self._speaker.te, self.settings, self.legs.index(leg)
        limits = constraints_of(settings, te.settings)._replace(
            shunned_links=self.shuns.shunned_links, shunned_routers=self.shuns.shunned_routers
        )
        given = settings.path, settings.backup_path
        by_routes = settings.algorithm == "routes" or not te.settings.has_source
        if len(self.legs) == 1 or by_routes or (given[place] and not given[1 - place]):
            return plan_route(te, settings, given[place], leg, limits)
        other = self.legs[1 - place].successor or self.legs[1 - place].lsp
        theirs = ipv4_hops(other.path.route if other else None) or hops_of(given[1 - place])
        if not given[place]:
            return plan_apart(te, settings, leg, theirs, limits)
        apart = limits._replace(shunned_links={link.key for link in te.trace(theirs)})
        with suppress(NoPathError):
            return plan_route(te, settings, given[place], leg, apart)
        return plan_route(te, settings, given[place], leg, limits)

    def _keep_apart(self, lsps: list[Lsp]) -> None:
        """Loose hops, or a move of one LSP of 1+1, may have put both on one link."""
        routes = (lsp.forward.route.hops for lsp in lsps if lsp.forward and lsp.reserved)
        links = [link.key for route in routes for link in self._speaker.te.trace(route)]
        shared = len(set(links)) < len(links)
        if shared and not self._shared:
            self.note("has both its LSPs on one link", warning=True)
            for leg in self.legs:
                leg.reoptimise()
        self._shared = shared

    def _pair_request(self) -> PairRequest:
        settings = self.settings
        lossless = settings.selector == "lossless"
        return PairRequest(self._pair_id, _window(settings), round(settings.lag * 1000), lossless)

    def _attribute(self) -> SessionAttribute:
        settings = self.settings
        flags = SE_STYLE_DESIRED if settings.style == "se" else 0
        flags |= LABEL_RECORDING_DESIRED if settings.record == "labels" else 0
        flags |= _FAST_REROUTE if settings.protection == "fast-reroute" else 0
        start = (*settings.priorities, flags, settings.name.encode())
        affinities = settings.exclude_any, settings.include_any, settings.include_all
        return (
            AffinityAttribute(*start, *affinities) if any(affinities) else SessionAttribute(*start)
        )


def _packets_behind(settings: TunnelSettings) -> int:
    return round(settings.bandwidth * settings.lag / (8 * _SHORTEST_FRAME))


def _window(settings: TunnelSettings) -> int:
    """A power of two, so that a new bandwidth seldom needs a new selector."""
    if settings.selector == "lossless":
        return LOSSLESS_WINDOW
    enough = 1 << min((2 * _packets_behind(settings)).bit_length(), 30)
    return settings.window or max(_USUAL_WINDOW, enough)


def _identity(settings: TunnelSettings) -> tuple[object, ...]:
    """What an LSP and its heir must have in common."""
    pair = (
        (settings.selector, _window(settings), settings.lag) if settings.protection == "1+1" else ()
    )
    return settings.to, settings.style, settings.service, settings.context, settings.protects, pair
