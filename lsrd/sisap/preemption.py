"""Choosing who gives way, and remembering them until they return."""

from collections import Counter, OrderedDict
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

from lsrd.sisap.shares import WEAKEST, Flow, Share

_AWAITED_FOR = 30.0  # Longer than a preempted head waits between its tries.


class _Wish(NamedTuple):
    setup_priority: int
    rate_bps: int
    until: float


class Awaited:
    """The preempted tunnels whose heads are still trying."""

    def __init__(self) -> None:
        self._wishes: OrderedDict[Hashable, _Wish] = OrderedDict()  # Oldest first.
        self._rates_bps = [0] * (WEAKEST + 1)

    def __contains__(self, tunnel: Hashable) -> bool:
        return tunnel in self._wishes

    def __len__(self) -> int:
        return len(self._wishes)

    def add(self, tunnel: Hashable, setup: int, rate_bps: int, now: float) -> None:
        self.discard(tunnel)
        self._wishes[tunnel] = _Wish(setup, rate_bps, now + _AWAITED_FOR)
        self._rates_bps[setup] += rate_bps

    def discard(self, tunnel: Hashable) -> None:
        if wish := self._wishes.pop(tunnel, None):
            self._rates_bps[wish.setup_priority] -= wish.rate_bps

    def expire(self, now: float) -> None:
        while self._wishes and self._wishes[oldest := next(iter(self._wishes))].until <= now:
            self.discard(oldest)

    def earmarked(self, hold: int, free_bps: int) -> int:
        """How much of that would go to those that could preempt this holding priority."""
        if (everything := sum(self._rates_bps[:hold])) <= free_bps:
            return everything
        total = 0
        for _, rate, _ in sorted(w for w in self._wishes.values() if w.setup_priority < hold):
            total += rate if total + rate <= free_bps else 0
        return total


class _Tally:
    """What taking flows off their queues frees. A static queue never shrinks below its floor."""

    def __init__(self) -> None:
        self._taken: Counter[Share] = Counter()
        self.freed = 0

    def gain(self, flow: Flow, times: int = 1) -> int:
        share = flow.share
        spare, taken = max(0, share.wanted_bps - share.floor_bps), self._taken[share]
        return min(spare, taken + times * flow.rate_bps) - min(spare, taken)

    def take(self, flow: Flow, times: int = 1) -> None:
        self.freed += self.gain(flow, times)
        self._taken[flow.share] += times * flow.rate_bps


def freed_by(flows: Sequence[Flow]) -> int:
    tally = _Tally()
    for flow in flows:
        tally.take(flow)
    return tally.freed


def choose(levels: Iterable[Sequence[Flow]], need: int) -> list[Flow]:
    """Few flows that free `need`, none from a later level than must be; all, if none will do."""
    tally, chosen = _Tally(), []
    for level in levels:
        flows = sorted(level, key=tally.gain)
        while flows and tally.freed < need:
            flow = flows.pop()
            if tally.freed + tally.gain(flow) >= need:  # The last: the smallest that will do.
                flow = next((f for f in flows if tally.freed + tally.gain(f) >= need), flow)
            tally.take(flow)
            chosen.append(flow)
        if tally.freed >= need:
            break
    # A large, strong one may have made weaker ones needless. Spare the strongest, then smallest.
    enough, victims = min(need, tally.freed), []
    for flow in reversed(chosen):
        if tally.freed + tally.gain(flow, -1) >= enough:
            tally.take(flow, -1)
        else:
            victims.append(flow)
    return victims
