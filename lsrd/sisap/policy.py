"""Which queue an LSP's reservation belongs to (TS 102 856-2, 6.2.1 and 6.2.2)."""

from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import NamedTuple

from lsrd.mpls.diffserv import PSC_NAMES
from lsrd.mpls.fib import Egress
from lsrd.mpls.rib import NextHop
from lsrd.sisap.ledger import Ledger
from lsrd.sisap.primitives import BROADCAST, Cause, QidSpec
from lsrd.sisap.queue import Kind, Queue
from lsrd.sisap.settings import SisapSettings
from lsrd.sisap.shares import Claim, FlowKey, QueueShare
from lsrd.sisap.specs import for_class
from lsrd.wire.diffserv import Diffserv, phbs_of

EVERY_TERMINAL = NextHop(0, None)


class Demand(NamedTuple):
    key: FlowKey
    name: str
    hop: NextHop
    spec: QidSpec
    context: Diffserv | None
    """None for IntServ."""

    @property
    def psc(self) -> int | None:
        return self.context.only_psc if self.context else None

    @property
    def qidspec(self) -> QidSpec:
        if self.context is None:
            return self.spec
        return for_class(self.spec, self.psc) if self.spec.rate_bps else QidSpec()


@lru_cache(256)
def _place(*traits: Hashable) -> Hashable:
    """One tuple for all the LSPs that are alike."""
    return traits


class Policy:
    def __init__(
        self, ledger: Ledger, add: Callable[[Kind, str, Egress], Queue | None], ip_only: bool
    ) -> None:
        """With `ip_only`, the modem sorts packets by DSCP alone, so no LSP gets a queue (4.5)."""
        self._ledger = ledger
        self._add = add
        self._ip_only = ip_only
        self._per_terminal = False
        self._dynamic: dict[Hashable, QueueShare] = {}
        self.plain = self._add_static(Kind.IP, Kind.IP.value)
        self.classes: dict[int, QueueShare] = {}
        """The static queues of the behaviour aggregates, by PSC."""

    def configure(self, settings: SisapSettings) -> None:
        self._per_terminal = settings.intserv == "per-terminal"
        wanted = {aggregate.psc: aggregate.qidspec for aggregate in settings.classes}
        for psc in self.classes.keys() - wanted.keys():
            self.classes.pop(psc).close()
        for psc in sorted(wanted.keys() - self.classes.keys()):
            share = self.classes[psc] = self._add_static(Kind.CLASS, PSC_NAMES[psc])
            share.queue.dscps = phbs_of(psc) if self._ip_only else ()
        floors = {self.plain: QidSpec()} | {self.classes[psc]: wanted[psc] for psc in wanted}
        self._ledger.configure(int(settings.signalling_rate), floors, settings.recovery)

    def may_fit(self, demand: Demand, setup: int, hold: int) -> bool:
        """False only if asking would be in vain."""
        share = self._find(demand)
        if share and demand.key in share.flows:
            return True
        if share and share.floor_bps and share.flows:
            return True  # Whom it could displace there is for the Resv to find out.
        spare = share.committed_bps - share.wanted_bps if share else 0
        rate = max(0, demand.spec.rate_bps - spare)
        return self._ledger.could_admit(demand.key.tunnel, setup, hold, rate)

    def place(self, demand: Demand) -> Hashable:
        """A claim must be made anew if this changes."""
        return _place(demand.context, demand.spec.rate_bps > 0, demand.psc in self.classes)

    def ask(self, claim: Claim, demand: Demand) -> None:
        """A claim stays on the queue that it first joined."""
        if claim.flow is None:
            share = self._find(demand) or self._open(demand)
            if share is None:
                self._ledger.context.soon(claim.refused, Cause.BACKEND_ERROR)
                return
            share.join(claim, demand.key, demand.name)
        assert claim.flow
        claim.flow.share.ask(claim, demand.qidspec)

    def _find(self, demand: Demand) -> QueueShare | None:
        if demand.psc in self.classes:
            return self.classes[demand.psc]
        share = self.plain if self._ip_only else self._dynamic.get(self._key(demand))
        return None if share is None or share.queue.released else share

    def _is_pooled(self, demand: Demand) -> bool:
        return self._per_terminal and demand.context is None

    def _key(self, demand: Demand) -> Hashable:
        if self._is_pooled(demand):
            return demand.hop, demand.spec.slack_s is None
        return demand.key, self.place(demand)

    def _open(self, demand: Demand) -> QueueShare | None:
        pooled, key = self._is_pooled(demand), self._key(demand)
        service = "controlled-load" if demand.spec.slack_s is None else "guaranteed"
        queue = self._add(Kind.RSVP, service if pooled else demand.name, Egress(demand.hop))
        if queue is None:
            return None
        if demand.psc is not None and demand.spec.rate_bps:
            queue.label = PSC_NAMES[demand.psc]
        self._dynamic[key] = QueueShare(self._ledger, queue, pooled, self._dynamic, key)
        return self._dynamic[key]

    def _add_static(self, kind: Kind, label: str) -> QueueShare:
        queue = self._add(kind, label, Egress(EVERY_TERMINAL, BROADCAST))
        assert queue  # Dynamic queues leave QIDs over for these.
        queue.label = label
        return QueueShare(self._ledger, queue, many=True)
