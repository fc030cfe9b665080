"""LSPs on queues (TS 102 856-2, 6.2).

An LSP's reservation is a *claim*. The claims that share one reservation, as shared-explicit LSPs
do, are a *flow*, as large as the largest. The flows on one queue are a *share*, and add up.

A claim first passes the ledger, which knows the available rate. It is granted once the modem has
made the queue large enough. Until then it keeps whatever it had.
"""

from collections.abc import Hashable, Iterator, MutableMapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

from lsrd.core.context import Context
from lsrd.mpls.fib import Egress
from lsrd.sisap.primitives import Cause, QidSpec
from lsrd.sisap.queue import Holds, Queue
from lsrd.sisap.specs import Sum, least_common, serves

WEAKEST = 7

_GATHERING = 0.05  # How long a queue of many flows waits for more changes before it calls.


class Claim:
    """Its owner subclasses it, and hears of it only after the event that decided."""

    __slots__ = ("asked", "flow", "held", "hold_priority", "setup_priority")

    def __init__(self) -> None:
        self.flow: Flow | None = None
        self.held: QidSpec | None = None
        self.asked: QidSpec | None = None
        self.setup_priority = self.hold_priority = WEAKEST

    def granted(self) -> None: ...

    def refused(self, cause: Cause) -> None:
        """What is `held` stays."""

    def preempted(self) -> None: ...


class FlowKey(NamedTuple):
    tunnel: Hashable
    """The same for an LSP and for the one that its head sends in its place."""
    sender: Hashable = None
    """None if the tunnel's LSPs share one reservation."""


@dataclass(slots=True, eq=False)
class Flow:
    share: "Share"
    key: FlowKey
    name: str
    claims: tuple[Claim, ...] = ()
    spec: QidSpec | None = None
    """Enough for what each claim holds, and for what it asks."""
    held: QidSpec | None = None
    hold_priority: int = WEAKEST

    @property
    def rate_bps(self) -> int:
        return self.spec.rate_bps if self.spec else 0


class _OneFlow(MutableMapping[FlowKey, Flow]):
    """A sixth of the size of a dict, which a hub would have for each LSP."""

    __slots__ = ("_flow",)

    def __init__(self) -> None:
        self._flow: Flow | None = None

    def __len__(self) -> int:
        return int(self._flow is not None)

    def __iter__(self) -> Iterator[FlowKey]:
        return iter([self._flow.key] if self._flow else ())

    def __getitem__(self, key: FlowKey) -> Flow:
        if self._flow is None or self._flow.key != key:
            raise KeyError(key)
        return self._flow

    def __setitem__(self, key: FlowKey, flow: Flow) -> None:
        self._flow = flow

    def __delitem__(self, key: FlowKey) -> None:
        self._flow = None


class Ledger(Protocol):
    context: Context
    committed_bps: int
    flows: list[dict[Flow, None]]
    rates_bps: list[int]
    growing: dict[Claim, None]

    def admit(self, claim: Claim) -> bool: ...


class Share:
    """By itself, that of a terrestrial link: what the ledger admits is granted."""

    __slots__ = ("_ledger", "_pending", "floor", "flows", "wanted_bps")

    def __init__(self, ledger: Ledger, many: bool = True) -> None:
        """Only with `many` may it have more than one flow."""
        self._ledger = ledger
        self._pending: dict[Claim, None] | None = None
        self.flows: MutableMapping[FlowKey, Flow] = {} if many else _OneFlow()
        self.floor: QidSpec | None = None
        """What a static queue has with no LSP on it."""
        self.wanted_bps = 0

    @property
    def egress(self) -> Egress | None:
        """Of its queue."""
        return None

    @property
    def floor_bps(self) -> int:
        return self.floor.rate_bps if self.floor else 0

    @property
    def committed_bps(self) -> int:
        return max(self.floor_bps, self.wanted_bps)

    def set_floor(self, floor: QidSpec) -> None:
        self._ledger.committed_bps -= self.committed_bps
        self.floor = floor
        self._ledger.committed_bps += self.committed_bps
        self._resize()

    def join(self, claim: Claim, key: FlowKey, name: str) -> None:
        if not self.flows or key not in self.flows:
            self.flows[key] = Flow(self, key, name)
        claim.flow = self.flows[key]
        claim.flow.claims += (claim,)

    def ask(self, claim: Claim, spec: QidSpec) -> None:
        before = self.committed_bps
        self._set_asked(claim, spec)
        if self.committed_bps > before and not self._ledger.admit(claim):
            self._refuse(claim, Cause.NO_CAPACITY)
        elif self._covers(claim):
            self._grant(claim)
        self._resize()

    def cut_back(self, claim: Claim) -> None:
        """Refuse what it still waits for."""
        self._refuse(claim, Cause.NO_CAPACITY)
        self._resize()

    def review(self, claim: Claim) -> None:
        """Its priority has changed."""
        self._set_asked(claim, claim.asked)

    def leave(self, claim: Claim) -> None:
        self._drop(claim)
        self._resize()

    def _covers(self, claim: Claim) -> bool:
        return True

    def _grant(self, claim: Claim) -> None:
        claim.held = claim.asked
        self._set_asked(claim, None)
        self._ledger.context.soon(claim.granted)

    def _refuse(self, claim: Claim, cause: Cause) -> None:
        if claim.held:
            self._set_asked(claim, None)
        else:
            self._drop(claim)
        self._ledger.context.soon(claim.refused, cause)

    def _drop(self, claim: Claim) -> None:
        flow = claim.flow
        assert flow
        claim.held = None
        flow.claims = tuple([other for other in flow.claims if other is not claim])
        self._set_asked(claim, None)
        claim.flow = None
        if not flow.claims:
            del self.flows[flow.key]

    def _set_asked(self, claim: Claim, spec: QidSpec | None) -> None:
        flow, ledger, claim.asked = claim.flow, self._ledger, spec
        assert flow
        if self._pending:
            self._pending.pop(claim, None)
            self._pending = self._pending or None
        ledger.growing.pop(claim, None)
        if spec:
            self._pending = self._pending or {}
            self._pending[claim] = None
            if flow.held and spec.rate_bps > flow.held.rate_bps:
                ledger.growing[claim] = None
        ledger.committed_bps -= self.committed_bps
        ledger.flows[flow.hold_priority].pop(flow, None)
        self._count(flow, -1)
        specs = [spec for each in flow.claims for spec in (each.held, each.asked) if spec]
        flow.spec = least_common(specs) if specs else None
        held = [each.held for each in flow.claims if each.held]
        flow.held = least_common(held) if held else None
        flow.hold_priority = min((each.hold_priority for each in flow.claims), default=WEAKEST)
        self._count(flow, +1)
        if flow.rate_bps:
            ledger.flows[flow.hold_priority][flow] = None
        ledger.committed_bps += self.committed_bps

    def _count(self, flow: Flow, times: int) -> None:
        self._ledger.rates_bps[flow.hold_priority] += times * flow.rate_bps
        self.wanted_bps += times * flow.rate_bps

    def _resize(self) -> None:
        pass


class QueueShare(Share):
    __slots__ = ("_held", "_home", "_key", "_sum", "queue")

    def __init__(
        self,
        ledger: Ledger,
        queue: Queue,
        many: bool,
        home: "dict[Hashable, QueueShare] | None" = None,
        key: Hashable = None,
    ) -> None:
        """It takes itself out of `home` when it ends."""
        super().__init__(ledger, many)
        self._home, self._key = home, key
        self._sum = Sum() if many else None
        self._held = Sum() if many else None
        self.queue = queue
        queue.owner = self

    @property
    def egress(self) -> Egress:
        return self.queue.egress

    def close(self) -> None:
        self.queue.release()
        self.queue_preempted()

    def queue_answered(self) -> None:
        for claim in list(self._pending or ()):
            if self._covers(claim):
                self._grant(claim)
        self._resize()

    def queue_refused(self, cause: Cause) -> None:
        waiting = sorted(self._pending or (), key=_greed)
        if self.queue.released or (self.queue.holds is Holds.NO and not waiting):
            for claim in self._claims():
                self._drop(claim)
                self._ledger.context.soon(claim.refused, cause)
        else:
            # The modem may have room for some: the more modest half asks again (RFC 2205, 2.5).
            for claim in waiting[len(waiting) // 2 if cause is Cause.NO_CAPACITY else 0 :]:
                self._refuse(claim, cause)
        self._resize()

    def queue_preempted(self) -> None:
        claims = self._claims()
        for claim in claims:
            self._drop(claim)
        self._ledger.committed_bps -= self.committed_bps
        self.floor = None
        self._ledger.context.for_each(claims, lambda claim: claim.preempted())
        self._resize()

    def _claims(self) -> list[Claim]:
        return [claim for flow in self.flows.values() for claim in flow.claims]

    def _covers(self, claim: Claim) -> bool:
        asked, flow = claim.asked, claim.flow
        if not (asked and flow):
            return False
        if claim.held and serves(claim.held, asked):
            return True
        need = least_common([flow.held, asked]) if flow.held else asked
        if self._held:
            need = self._held.total_with(need, instead_of=flow.held)
        if self.floor:  # The rest of a static queue's QIDSPEC is configured.
            need = QidSpec(rate_bps=need.rate_bps)
        return self.queue.assures(need)

    def _count(self, flow: Flow, times: int) -> None:
        super()._count(flow, times)
        if self._sum and flow.spec:
            self._sum.add(flow.spec, times)
        if self._held and flow.held:
            self._held.add(flow.held, times)

    def _resize(self) -> None:
        if floor := self.floor:
            growth = self.committed_bps - floor.rate_bps
            token_rate = floor.token_rate_bps and floor.token_rate_bps + growth
            spec = replace(floor, rate_bps=self.committed_bps, token_rate_bps=token_rate)
            self.queue.want(spec, _GATHERING if self.flows else 0)
        elif not self.flows:
            self.queue.release()
            if self._home and self._home.get(self._key) is self:
                del self._home[self._key]
        elif self._sum:
            self.queue.want(self._sum.total(), _GATHERING)
        else:
            (flow,) = self.flows.values()
            assert flow.spec
            self.queue.want(flow.spec)


def _greed(claim: Claim) -> tuple[int, int]:
    return claim.setup_priority, claim.asked.rate_bps if claim.asked else 0
