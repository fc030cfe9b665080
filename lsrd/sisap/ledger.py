"""Admission against the available rate, and preemption (TS 102 856-2, 7; RFC 3209, 4.7.1).

Signalling comes first, then the static queues' configured rates, then LSPs by holding priority.
Two things keep a fade from making LSPs flap. The rate that it took counts again only once it has
stayed for a while. And a weak LSP that returns leaves room for the stronger ones still to come.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

from lsrd.core.agenda import Backoff, Timer
from lsrd.core.context import Context
from lsrd.sisap.primitives import QidSpec
from lsrd.sisap.shares import WEAKEST, Claim, Flow, Share

_LONGEST_RECOVERY = 60.0
_FORGIVEN_AFTER = 120.0
_AWAITED_FOR = 30.0  # Longer than a preempted head waits between its tries.


class _Awaited(NamedTuple):
    setup_priority: int
    rate_bps: int
    until: float


class Ledger:
    def __init__(self, context: Context, warn: Callable[[str], None]) -> None:
        self.context = context
        self.committed_bps = 0
        """What the shares have or are about to ask for."""
        self.flows: list[dict[Flow, None]] = [{} for _ in range(WEAKEST + 1)]
        """Those that take capacity, by holding priority."""
        self.growing: dict[Claim, None] = {}
        self.preemptions: Counter[str] = Counter(fade=0, priority=0)
        self._warn = warn
        self._floors: dict[Share, QidSpec] = {}
        self._signalling_bps = 0
        self._capacity_bps = 0
        self._steady_bps = 0  # the least that it has been during this recovery
        self._usable_bps: int | None = None
        self._recovery = Backoff(0, _LONGEST_RECOVERY)
        self._recovering = Timer(context, self._recovered)
        self._wait = 0.0
        self._faded_at = -math.inf
        self._has_recovered = False
        self._awaited: dict[Hashable, _Awaited] = {}

    @property
    def unreserved_bps(self) -> int | None:
        if self._usable_bps is None:
            return None
        return max(0, self._usable_bps - self._signalling_bps) - self.committed_bps

    def configure(self, signalling_bps: int, floors: dict[Share, QidSpec], recovery: float) -> None:
        self._signalling_bps, self._floors = signalling_bps, floors
        self._recovery.first, self._recovery.longest = recovery, max(recovery, _LONGEST_RECOVERY)
        self._balance()

    def set_capacity(self, capacity_bps: int) -> None:
        self._capacity_bps = capacity_bps
        now = self.context.now
        wary = any(now < flow.until for flow in self._awaited.values())
        if self._usable_bps is None or not wary or capacity_bps <= self._usable_bps:
            self._recovering.cancel()
            self._usable_bps = capacity_bps
            if self._balance():
                calm = now - self._faded_at > _FORGIVEN_AFTER
                if calm:
                    self._recovery.reset()
                if calm or self._has_recovered:  # One fade may deepen in many steps.
                    self._wait = self._recovery.next()
                self._faded_at, self._has_recovered = now, False
        elif not self._recovering.running:
            self._steady_bps = capacity_bps
            self._recovering.start(self._wait)
        else:
            self._steady_bps = min(self._steady_bps, capacity_bps)

    def admit(self, claim: Claim) -> bool:
        """Its new size is already counted. Makes room for that, or says that there is none."""
        assert claim.flow
        key, rate = claim.flow.key, claim.flow.rate_bps
        victims = self._make_way(key, claim.setup_priority, claim.hold_priority, rate, claim.flow)
        if victims is None:
            return False
        self._awaited.pop(key, None)
        self._preempt(victims, "priority")
        return True

    def could_admit(self, key: Hashable, setup: int, hold: int, rate_bps: int) -> bool:
        return not rate_bps or self._make_way(key, setup, hold, rate_bps, None) is not None

    def give_way(self) -> None:
        """The modem has refused signalling, for all that our sums say."""
        self._preempt(_choose(self._weaker_than(-1), 1), "fade")

    def _make_way(
        self, key: Hashable, setup: int, hold: int, rate_bps: int, counted: Flow | None
    ) -> list[Flow] | None:
        if (free := self.unreserved_bps) is None:
            return []
        free += rate_bps if counted else 0
        need = rate_bps - free
        if key in self._awaited:
            self._awaited[key] = _Awaited(setup, rate_bps, self.context.now + _AWAITED_FOR)
            need += self._earmarked(hold, free)
        if need <= 0:
            return []
        victims = _choose(self._weaker_than(setup, counted), need)
        return victims if _freed(victims) >= need else None

    def _earmarked(self, hold: int, free: int) -> int:
        """What would go to the awaited flows that could preempt one of this holding priority."""
        now, total = self.context.now, 0
        for setup, rate, until in sorted(self._awaited.values()):
            if setup < hold and now < until and total + rate <= free:
                total += rate
        return total

    def _weaker_than(self, setup: int, spared: Flow | None = None) -> list[list[Flow]]:
        levels = (self.flows[hold] for hold in range(WEAKEST, setup, -1))
        return [[flow for flow in level if flow is not spared] for level in levels]

    def _recovered(self) -> None:
        self._usable_bps, self._has_recovered = self._steady_bps, True
        self._balance()
        if self._capacity_bps > self._steady_bps:
            self._steady_bps = self._capacity_bps
            self._recovering.start(self._recovery.first)

    def _balance(self) -> bool:
        """Fit all into the usable rate. True if that cost an LSP."""
        total = sum(floor.rate_bps for floor in self._floors.values())
        room = total if self._usable_bps is None else self._usable_bps - self._signalling_bps
        for share, floor in self._floors.items():
            share.set_floor(floor if total <= room else _scaled(floor, max(room, 0), total))
        for claim in sorted(self.growing, key=lambda claim: -claim.setup_priority):
            if claim.flow and self._deficit():
                claim.flow.share.cut_back(claim)
        victims = _choose(self._weaker_than(-1), self._deficit()) if self._deficit() else []
        self._preempt(victims, "fade")
        return bool(victims)

    def _deficit(self) -> int:
        return max(0, -(self.unreserved_bps or 0))

    def _preempt(self, victims: Sequence[Flow], cause: str) -> None:
        if not victims:
            return
        now, claims = self.context.now, []
        self._awaited = {key: flow for key, flow in self._awaited.items() if now < flow.until}
        for flow in victims:
            setup = min(claim.setup_priority for claim in flow.claims)
            self._awaited[flow.key] = _Awaited(setup, flow.rate_bps, now + _AWAITED_FOR)
            for claim in list(flow.claims):
                flow.share.leave(claim)
                claims.append(claim)
        self.preemptions[cause] += len(claims)
        others = f" and {len(victims) - 1} more" if len(victims) > 1 else ""
        self._warn(f'preempted "{victims[0].name}"{others} ({cause})')
        self.context.for_each(claims, lambda claim: claim.preempted())


def _scaled(floor: QidSpec, room: int, total: int) -> QidSpec:
    """Table 1 makes a rate mandatory, so some is always left."""
    rate = floor.rate_bps and max(1, floor.rate_bps * room // total)
    token_rate = floor.token_rate_bps and min(floor.token_rate_bps, rate)
    return replace(floor, rate_bps=rate, token_rate_bps=token_rate)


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


def _freed(flows: Sequence[Flow]) -> int:
    tally = _Tally()
    for flow in flows:
        tally.take(flow)
    return tally.freed


def _choose(levels: Sequence[Sequence[Flow]], need: int) -> list[Flow]:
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
    # A large, strong one may have made weaker ones needless. Spare the strongest, then smallest.
    enough, victims = min(need, tally.freed), []
    for flow in reversed(chosen):
        if tally.freed + tally.gain(flow, -1) >= enough:
            tally.take(flow, -1)
        else:
            victims.append(flow)
    return victims
