"""Admission against the available rate, and preemption (TS 102 856-2, 7; RFC 3209, 4.7.1).

Signalling comes first, then the static queues' configured rates, then LSPs by holding priority.
Two things keep a fade from making LSPs flap. The rate that it took counts again only once it has
stayed for a while. And a weak LSP that returns leaves room for the stronger ones still to come.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace

from lsrd.core.agenda import Backoff, Timer
from lsrd.core.context import Context
from lsrd.sisap.preemption import Awaited, choose, freed_by
from lsrd.sisap.primitives import QidSpec
from lsrd.sisap.shares import WEAKEST, Claim, Flow, QueueShare

_LONGEST_RECOVERY = 60.0
_FORGIVEN_AFTER = 120.0


class Ledger:
    def __init__(self, context: Context, warn: Callable[[str], None]) -> None:
        self.context = context
        self.committed_bps = 0
        """What the shares have or are about to ask for."""
        self.flows: list[dict[Flow, None]] = [{} for _ in range(WEAKEST + 1)]
        """Those that take capacity, by holding priority."""
        self.rates_bps = [0] * (WEAKEST + 1)
        self.growing: dict[Claim, None] = {}
        self.preemptions: Counter[str] = Counter(fade=0, priority=0)
        self._warn = warn
        self._floors: Mapping[QueueShare, QidSpec] = {}
        self._signalling_bps = 0
        self._capacity_bps: int | None = None
        self._steady_bps: int | None = None  # the least that it has been during this recovery
        self._usable_bps: int | None = None
        self._recovery = Backoff(0, _LONGEST_RECOVERY)
        self._recovering = Timer(context, self._recovered)
        self._wait = 0.0
        self._faded_at = -math.inf
        self._has_recovered = False
        self._awaited = Awaited()

    @property
    def unreserved_bps(self) -> int | None:
        if self._usable_bps is None:
            return None
        return max(0, self._usable_bps - self._signalling_bps) - self.committed_bps

    def configure(
        self, signalling_bps: int, floors: Mapping[QueueShare, QidSpec], recovery: float
    ) -> None:
        self._signalling_bps, self._floors = signalling_bps, floors
        self._recovery.first, self._recovery.longest = recovery, max(recovery, _LONGEST_RECOVERY)
        self._balance()

    def set_capacity(self, capacity_bps: int) -> None:
        self._capacity_bps = capacity_bps
        now = self.context.now
        self._awaited.expire(now)
        if self._usable_bps is None or not self._awaited or capacity_bps <= self._usable_bps:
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
            self._steady_bps = min(self._steady_bps or 0, capacity_bps)

    def close(self) -> None:
        self._recovering.cancel()

    def admit(self, claim: Claim) -> bool:
        """Its new size is already counted. Makes room for that, or says that there is none."""
        assert claim.flow
        tunnel, rate = claim.flow.key.tunnel, claim.flow.rate_bps
        victims = self._make_way(
            tunnel, claim.setup_priority, claim.hold_priority, rate, claim.flow
        )
        if victims is None:
            return False
        self._awaited.discard(tunnel)
        self._preempt(victims, "priority")
        return True

    def could_admit(self, tunnel: Hashable, setup: int, hold: int, rate_bps: int) -> bool:
        return not rate_bps or self._make_way(tunnel, setup, hold, rate_bps, None) is not None

    def give_way(self, lacking_bps: int) -> None:
        """The modem has refused signalling, for all that our sums say: believe it, for a while."""
        usable = max(0, self.committed_bps + self._signalling_bps - lacking_bps)
        self._usable_bps = usable if self._usable_bps is None else min(usable, self._usable_bps)
        self._balance()
        self._steady_bps = self._capacity_bps
        self._recovering.start(_LONGEST_RECOVERY)

    def _make_way(
        self, tunnel: Hashable, setup: int, hold: int, rate_bps: int, counted: Flow | None
    ) -> list[Flow] | None:
        if (free := self.unreserved_bps) is None:
            return []
        free += rate_bps if counted else 0
        need, takeable = rate_bps - free, sum(self.rates_bps[setup + 1 :])
        self._awaited.expire(self.context.now)
        if tunnel in self._awaited:
            self._awaited.add(tunnel, setup, rate_bps, self.context.now)
            need += self._awaited.earmarked(hold, free) if need <= takeable else 0
        if not 0 < need <= takeable:
            return [] if need <= 0 else None
        victims = choose(self._weaker_than(setup, counted), need)
        return victims if freed_by(victims) >= need else None

    def _weaker_than(self, setup: int, spared: Flow | None = None) -> Iterator[list[Flow]]:
        """At each priority, those that are still waiting for the modem come first."""
        for hold in range(WEAKEST, setup, -1):
            flows = [flow for flow in self.flows[hold] if flow is not spared]
            yield [flow for flow in flows if not flow.held]
            yield [flow for flow in flows if flow.held]

    def _recovered(self) -> None:
        self._usable_bps, self._has_recovered = self._steady_bps, True
        self._balance()
        if self._capacity_bps != self._steady_bps:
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
        victims = choose(self._weaker_than(-1), self._deficit()) if self._deficit() else []
        self._preempt(victims, "fade")
        return bool(victims)

    def _deficit(self) -> int:
        return max(0, -(self.unreserved_bps or 0))

    def _preempt(self, victims: Sequence[Flow], cause: str) -> None:
        if not victims:
            return
        now, claims = self.context.now, []
        for flow in victims:
            setup = min(claim.setup_priority for claim in flow.claims)
            self._awaited.add(flow.key.tunnel, setup, flow.rate_bps, now)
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
