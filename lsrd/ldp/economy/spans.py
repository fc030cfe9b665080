"""Spans, which are what fails: one neighbour over one link."""

import math
from collections import Counter
from collections.abc import Callable, Iterator

from lsrd.core.agenda import Backoff, Timer
from lsrd.core.context import Context
from lsrd.ldp.economy.states import Cause, Event, Machine, Machines
from lsrd.ldp.peer import Downstream, Peer
from lsrd.mpls.fib import Fallback, Fib
from lsrd.mpls.interfaces import Link
from lsrd.mpls.rib import NextHop
from lsrd.wire.address import Address, Prefix, format_address

LONGEST_DAMPING = 60.0
_FORGIVEN_AFTER = 2 * LONGEST_DAMPING
_SETTLING = 30.0


class Span(Machine):
    """As a machine, it stands for the ES-LSPs that enter by it."""

    def __init__(self, lsr_id: Address, link: Link) -> None:
        super().__init__()
        self.lsr_id = lsr_id
        self.link = link
        self.peer: Peer | None = None
        """Set while there is a session, and an adjacency on this link."""
        self.up = False
        self.retired = False
        self.failures = 0
        self.hellos = 0
        self.cause = Cause.SESSION
        """Of the latest failure."""
        self.failed_at = -math.inf
        self.damping = Backoff(0, LONGEST_DAMPING)
        self.calm_at = -math.inf
        self.settled_at = -math.inf
        """Until then its neighbour may still be learning its own labels and classes."""
        self.lost_at = -math.inf
        self.hops: set[NextHop] = set()
        """The next hops that it stood for when it failed."""
        self.entering: set[Prefix] = set()
        """What we had advertised as economy when it failed."""
        self.leaving: set[Prefix] = set()
        self.suspects: set[Prefix] = set()
        self._fallbacks: dict[tuple[NextHop | None, bool], Fallback] = {}

    @property
    def avoided(self) -> bool:
        """Whether IP should keep off it too. A lost session says nothing against the link."""
        return self.cause is not Cause.SESSION

    def fallback(self, detour: NextHop | None, active: bool) -> Fallback:
        if (detour, active) not in self._fallbacks:
            self._fallbacks[detour, active] = Fallback(detour, active)
        return self._fallbacks[detour, active]

    def throw_switches(self, fib: Fib) -> None:
        """Turn every LSP that leaves by it to IP, now. Each is reviewed in its own time."""
        fallbacks, self._fallbacks = self._fallbacks, {}
        for fallback in fallbacks.values():
            if not fallback.active:
                fallback.detour = fallback.detour if self.avoided else None
                fib.fall_back(fallback)


class Spans:
    def __init__(
        self, context: Context, fib: Fib, machines: Machines, changed: Callable[[Span], None]
    ) -> None:
        self._context = context
        self._fib = fib
        self._machines = machines
        self._changed = changed
        self._by_neighbor: dict[Address, dict[str, Span]] = {}
        self._by_hop: dict[NextHop, Span] = {}
        self._outages: set[str] = set()
        self._timers: dict[Span, Timer] = {}
        self.first_damping = 0.0
        self.kept_for = 0.0
        self.failures: Counter[Cause] = Counter()
        """Those that met an ES-LSP."""

    def __iter__(self) -> Iterator[Span]:
        return iter(list(self._timers))

    def find(self, lsr_id: Address, link: Link) -> Span | None:
        return self._by_neighbor.get(lsr_id, {}).get(link.name)

    def is_down(self, downstream: Downstream) -> bool:
        span = self.find(downstream.peer.lsr_id, downstream.link)
        return span is None or not span.up

    def is_dead(self, hop: NextHop) -> bool:
        span = self._by_hop.get(hop)
        return span is not None and not span.up and span.avoided

    def is_expected(self, hop: NextHop) -> bool:
        """Whether it has failed, and may yet give us the labels that it had."""
        span = self._by_hop.get(hop)
        return span is not None and (not span.up or self.is_settling(span))

    def is_settling(self, span: Span) -> bool:
        return self._context.now < span.settled_at

    def verdict(self, span: Span) -> Event:
        """What to make of a mapping over a span that is up."""
        return Event.FLAPPING if self._context.now < span.calm_at else Event.MAPPED

    def join(self, peer: Peer, link: Link) -> None:
        span = self.find(peer.lsr_id, link)
        if span is None:
            span = Span(peer.lsr_id, link)
            self._by_neighbor.setdefault(peer.lsr_id, {})[link.name] = span
            self._timers[span] = Timer(self._context, self._review, span)
        span.peer, span.link = peer, link
        if link.name not in self._outages:
            self._recover(span)

    def lose(self, lsr_id: Address, link: Link, cause: Cause | None) -> None:
        """Its session or its adjacency is gone. With no cause, that is the operator's doing."""
        if (span := self.find(lsr_id, link)) is None:
            return
        if cause is None:
            self._retire(span)
        elif span.up:
            self._fail(span, cause)
        else:
            self._blame(span, cause)
        if span.peer:
            span.peer, span.lost_at = None, self._context.now
            self._review(span)

    def set_outages(self, interfaces: set[str]) -> None:
        """The satellite interfaces whose modems say that they can carry nothing."""
        changed, self._outages = interfaces ^ self._outages, interfaces
        for span in self if changed else ():
            if span.link.name not in changed:
                continue
            if span.up:
                self._fail(span, Cause.MODEM)
            elif span.link.name in interfaces:
                self._blame(span, Cause.MODEM)
            elif span.peer:
                self._recover(span)

    def keep_only(self, interfaces: frozenset[str]) -> None:
        for span in self:
            if span.link.name not in interfaces:
                self._retire(span)

    def _fail(self, span: Span, cause: Cause) -> None:
        assert span.peer
        now = self._context.now
        span.up, span.cause = False, cause
        span.failures += 1
        span.throw_switches(self._fib)
        self._index(span, {NextHop(span.link.index, own) for own in span.peer.addresses})
        if now - span.failed_at > _FORGIVEN_AFTER:
            span.damping.reset()
        else:
            span.damping.first = self.first_damping
            span.calm_at = now + span.damping.next()
        span.failed_at = now
        if not any(other.up for other in self._by_neighbor[span.lsr_id].values()):
            span.entering = (span.entering | span.peer.economy_sent) - span.leaving
        if span.entering:
            self._machines.step(span, Event.FAILURE)
        if count := len(span.entering) + len(span.leaving):
            self.failures[cause] += 1
            where = f"{format_address(span.lsr_id)} on {span.link.name}"
            text = f"ES-LSPs blocked by the loss of {where} ({cause}): {count}"
            self._context.warn("ldp", text, "es_lsps_blocked")
        self._changed(span)

    def _blame(self, span: Span, cause: Cause) -> None:
        """What had seemed a lost session turns out to be the link's fault."""
        if not span.avoided and cause is not Cause.SESSION:
            span.cause = cause
            self._changed(span)

    def _index(self, span: Span, hops: set[NextHop]) -> None:
        for hop in span.hops:
            if self._by_hop.get(hop) is span:
                del self._by_hop[hop]
        span.hops = hops
        self._by_hop.update(dict.fromkeys(hops, span))

    def _recover(self, span: Span) -> None:
        span.up = True
        if span.failures and (span.entering or span.leaving):
            text = f"{format_address(span.lsr_id)} is back on {span.link.name}, for its ES-LSPs"
            self._context.info("ldp", text, "es_lsps_returning")
        if span.failures:
            span.settled_at = self._context.now + _SETTLING
        self._review(span)

    def _review(self, span: Span) -> None:
        now, timer = self._context.now, self._timers[span]
        timer.cancel()
        if span.peer is None:
            if now < (end := span.lost_at + max(self.kept_for, _FORGIVEN_AFTER)):
                timer.start_at(end)
            else:  # It never came back.
                self._retire(span)
        if not span.up:
            return
        for moment in (span.calm_at, span.settled_at):
            if now < moment:
                timer.hasten(moment)
        verdict = self.verdict(span)
        for other in self._by_neighbor[span.lsr_id].values():  # Any link to it will do.
            self._machines.step(other, verdict)
            if other.since is None:
                other.entering = set()
        self._changed(span)

    def _retire(self, span: Span) -> None:
        span.up, span.retired, span.peer = False, True, None
        self._index(span, set())
        self._machines.step(span, Event.CANCELLED)
        self._timers.pop(span).cancel()
        del self._by_neighbor[span.lsr_id][span.link.name]
        if not self._by_neighbor[span.lsr_id]:
            del self._by_neighbor[span.lsr_id]
        self._changed(span)
