"""The ES-LSPs of one router: turning what is known of a FEC into events for its machine."""

from collections.abc import Callable, Iterator
from itertools import chain

from lsrd.core.agenda import Timer
from lsrd.core.context import Context
from lsrd.ldp.economy.classes import Classes
from lsrd.ldp.economy.spans import Span, Spans
from lsrd.ldp.economy.states import Cause, Event, Machine, Machines, State
from lsrd.ldp.peer import Downstream, Peer
from lsrd.ldp.settings import LdpSettings
from lsrd.mpls.fib import Fallback, Fib
from lsrd.mpls.interfaces import Link
from lsrd.mpls.rib import NextHop, Rib, is_attached
from lsrd.wire.address import IPV6_PREFIX, Prefix

_RECHECK_GAP = 1.0


class EsLsp(Machine):
    __slots__ = ("cover", "failures", "fallback", "fec", "hellos", "hop", "mapped", "span")

    def __init__(self, fec: Prefix) -> None:
        super().__init__()
        self.fec = fec
        self.mapped = False
        """Whether the next hop's mapping says economy; while blocked, whether it did."""
        self.span: Span | None = None
        """The one that it leaves by, or did until the block. None while idle."""
        self.hop = NextHop(0, None)
        self.failures = self.hellos = 0  # The span's counts, when we last looked.
        self.fallback: Fallback | None = None
        self.cover: Prefix | None = None
        """The shorter prefix whose route gives the detour, or would."""

    @property
    def cause(self) -> Cause | None:
        if self.since is None or self.span is None:
            return None
        return Cause.ROUTE if self.state is State.SUSPECT else self.span.cause


class Economy:
    def __init__(
        self, context: Context, rib: Rib, fib: Fib, review: Callable[[Prefix], None]
    ) -> None:
        """`review` comes back to `assess`, and acts on its answer."""
        self._context = context
        self._rib = rib
        self._review = review
        self._covered: dict[Prefix, set[Prefix]] = {}
        self._detouring: set[Prefix] = set()  # blocked, and not to be left to the kernel
        self._recheck = Timer(context, self._recheck_detours)
        self._rechecked_at = -_RECHECK_GAP
        self.machines = Machines(context, self._timed_out)
        self.classes = Classes(context, review)
        self.spans = Spans(context, fib, self.machines, self._span_changed)
        self.named: frozenset[Prefix] = frozenset()
        self.lsps: dict[Prefix, EsLsp] = {}

    def configure(self, settings: LdpSettings, interfaces: frozenset[str]) -> None:
        self.classes.configure(map(Prefix, settings.economy), settings.economy_block_max)
        self.named = frozenset(map(Prefix, settings.request))
        self.machines.set_longest(settings.economy_block_max)
        self.spans.kept_for = settings.economy_block_max
        self.spans.first_damping = settings.economy_damping
        self.spans.keep_only(interfaces)

    def add_peer(self, peer: Peer) -> None:
        for link in peer.links.values():
            self.spans.join(peer, link)

    def remove_peer(self, peer: Peer) -> None:
        self.classes.linger(peer.lsr_id, peer.economy_requests, self._context.now)
        for link in peer.links.values():
            self.spans.lose(peer.lsr_id, link, Cause.SESSION)

    def hello_heard(self, peer: Peer, link: Link) -> None:
        span = self.spans.find(peer.lsr_id, link)
        if span is None or span.peer is None:
            self.spans.join(peer, link)
        else:
            span.hellos += 1
            self._context.for_each(span.suspects, self._review)

    def route_changed(self, prefix: Prefix) -> None:
        if prefix in self._covered:
            self._context.for_each(self._covered[prefix], self._review)
        self._doubt_detours()

    def assess(
        self, fec: Prefix, hops: tuple[NextHop, ...], downstream: Downstream | None
    ) -> EsLsp | None:
        """Bring the FEC's machine up to date. None if it is an ordinary FEC."""
        peer = downstream.peer if downstream else None
        wanted = self.classes.is_wanted(fec, peer)
        mapped = peer is not None and fec in peer.economy_received
        lsp = self.lsps.get(fec)
        if lsp is None:
            if not hops or not (wanted or mapped):
                return None
            lsp = self.lsps[fec] = EsLsp(fec)
        span = self.spans.find(downstream.peer.lsr_id, downstream.link) if downstream else None
        for event in self._events(lsp, hops, span):
            self.machines.step(lsp, event)
        if not wanted and self.classes.has_asked(fec):
            lsp.mapped = mapped  # What we remember may be the echo of our own request.
        elif lsp.since is None:
            lsp.mapped = mapped or (
                lsp.mapped and span is not None and self.spans.is_settling(span)
            )
        economy = (wanted or lsp.mapped) and (bool(hops) or lsp.since is not None)
        if not economy:
            self.machines.step(lsp, Event.CANCELLED)
            del self.lsps[fec]
        if downstream and lsp.state is State.UNBLOCKED:
            lsp.hop = downstream.hop
            self._attach(lsp, span)
        else:
            self._attach(lsp, None if lsp.state is State.IDLE else lsp.span)
        self._prepare_fallback(lsp)
        if peer or not (
            lsp.since is not None or (economy and wanted and self.classes.is_awaiting(fec))
        ):
            self.classes.spread(fec, peer if wanted else None)
        return lsp if economy else None

    def _events(self, lsp: EsLsp, hops: tuple[NextHop, ...], span: Span | None) -> Iterator[Event]:
        old = lsp.span
        if old and (old.retired or (hops and is_attached(hops))):
            yield Event.CANCELLED
        elif old and old.failures != lsp.failures:
            yield Event.FAILURE
        elif old and old.hellos != lsp.hellos and not any(map(self.spans.is_expected, hops)):
            yield Event.HELLO
        if span and span.up:
            yield self.spans.verdict(span)
        elif old and old.peer and lsp.fec in old.peer.received and lsp.state is not State.DAMPED:
            yield Event.REROUTED
        else:
            yield Event.UNMAPPED

    def _attach(self, lsp: EsLsp, span: Span | None) -> None:
        if lsp.span:
            lsp.span.leaving.remove(lsp.fec)
            lsp.span.suspects.discard(lsp.fec)
        lsp.span = span
        if span:
            span.leaving.add(lsp.fec)
            lsp.failures, lsp.hellos = span.failures, span.hellos
            if lsp.state is State.SUSPECT:
                span.suspects.add(lsp.fec)

    def _prepare_fallback(self, lsp: EsLsp) -> None:
        """The kernel keeps a route over a dead link, so IP needs a way round that we choose."""
        span, blocked = lsp.span, lsp.since is not None
        shuns_own = span is not None and (span.avoided or not blocked)

        def shunned(hop: NextHop) -> bool:
            own = (
                shuns_own and hop.interface == lsp.hop.interface and lsp.state is not State.SUSPECT
            )
            return own or not self._rib.is_up(hop.interface) or self.spans.is_dead(hop)

        detour = cover = None
        routes = (
            self._rib.best_routes(lsp.fec)
            if lsp.fec in self.named
            else self._rib.routes.get(lsp.fec)
        )
        needed = bool(span and routes and any(map(shunned, routes[0].next_hops)))
        if needed:
            giver, detour = self._rib.detour(lsp.fec, shunned) or (
                Prefix(lsp.fec & IPV6_PREFIX),
                None,
            )
            cover = None if giver == lsp.fec else giver
        (self._detouring.add if needed and blocked else self._detouring.discard)(lsp.fec)
        lsp.fallback = span.fallback(detour, blocked) if span else None
        if lsp.cover is not None:
            self._covered[lsp.cover].remove(lsp.fec)
            if not self._covered[lsp.cover]:
                del self._covered[lsp.cover]
        lsp.cover = cover
        if cover is not None:
            self._covered.setdefault(cover, set()).add(lsp.fec)

    def _doubt_detours(self) -> None:
        """Any route or span may bear on them, so all are looked at, but not too often."""
        if self._detouring:
            self._recheck.hasten(self._rechecked_at + _RECHECK_GAP)

    def _recheck_detours(self) -> None:
        self._rechecked_at = self._context.now
        self._context.for_each(self._detouring, self._review)

    def _span_changed(self, span: Span) -> None:
        self._doubt_detours()
        gateways = span.peer.addresses if span.peer and span.up and self.lsps else ()
        routed = (self._rib.prefixes_via(NextHop(span.link.index, g)) for g in gateways)
        economy = filter(self.lsps.__contains__, chain.from_iterable(routed))
        self._context.for_each(span.leaving.union(economy), self._review)

    def _timed_out(self, machine: Machine) -> None:
        self._context.warn_rarely(
            "ldp", "economy", "ES-LSPs were blocked for economy_block_max, and are given up"
        )
        if isinstance(machine, EsLsp):
            self._review(machine.fec)
        elif isinstance(machine, Span):
            machine.entering = set()
