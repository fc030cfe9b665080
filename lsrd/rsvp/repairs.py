"""The point of local repair, by facility backup (RFC 4090, section 6).

Each protected LSP has its way round installed beside its own, behind a switch that all LSPs of one
next hop share. A failure throws that switch; each LSP is signalled through its bypass afterwards.
"""

from collections import defaultdict
from typing import NamedTuple, Protocol

from msgspec.structs import replace

from lsrd.mpls.fib import Fallback, Fib, Nhlfe, Repair
from lsrd.mpls.labels import IMPLICIT_NULL, is_bindable
from lsrd.rsvp.neighbor import Neighbor
from lsrd.rsvp.neighbors import Neighbors
from lsrd.rsvp.soft import Told
from lsrd.rsvp.state import Bypass, Guard, Lsp, LspKey
from lsrd.wire.address import Address
from lsrd.wire.rsvp import codes
from lsrd.wire.rsvp.codes import MessageType, Problem
from lsrd.wire.rsvp.objects import SenderTemplate
from lsrd.wire.rsvp.route import (
    NODE_ID,
    NODE_PROTECTED,
    PROTECTION_AVAILABLE,
    PROTECTION_IN_USE,
    ExplicitRoute,
    Ipv4Hop,
    RecordedLabel,
    RecordRoute,
    ipv4_hops,
)


class Router(NamedTuple):
    """One that an LSP crosses after us."""

    addresses: frozenset[Address]
    label: int | None


class Choice(NamedTuple):
    bypass: Bypass
    merge_point: Router
    round_the_node: bool


class Host(Protocol):
    """What repairs need from the table of LSPs."""

    aliases: dict[LspKey, Lsp]

    def abandon(self, lsp: Lsp, problem: Problem) -> None: ...
    def reinstall(self, lsp: Lsp) -> None: ...
    def leave_next_hop(self, lsp: Lsp, problem: Problem) -> None: ...


class Chooser(Protocol):
    def choose(self, lsp: Lsp, onward: list[Router]) -> Choice | None: ...
    def release(self, lsp: Lsp) -> None: ...


def routers_in(record: RecordRoute | None) -> list[Router]:
    """A router records its label after its addresses, and some record it after each."""
    hops = record.hops if record else ()
    has_ids = any(hop.flags & NODE_ID for hop in ipv4_hops(record))
    routers: list[Router] = []
    for hop, following in zip(hops, (*hops[1:], None), strict=False):
        if isinstance(hop, Ipv4Hop):
            label = following.label if isinstance(following, RecordedLabel) else None
            same = has_ids and routers and not hop.flags & NODE_ID
            if not same or (label is not None and routers[-1].label not in (None, label)):
                routers.append(Router(frozenset(), None))
            routers[-1] = routers[-1]._replace(addresses=routers[-1].addresses | {hop.address})
        elif isinstance(hop, RecordedLabel) and routers and is_bindable(hop.label):
            routers[-1] = routers[-1]._replace(label=hop.label)
    return routers


class Repairs:
    chooser: Chooser

    def __init__(self, host: Host, neighbors: Neighbors, fib: Fib) -> None:
        self._host = host
        self._neighbors = neighbors
        self._fib = fib
        self._context = neighbors.context
        self._by_interface: defaultdict[int, dict[Lsp, None]] = defaultdict(dict)
        self.count = 0

    def protect(self, lsp: Lsp) -> bool:
        """Find a reserved LSP its bypass. True if its forwarding has changed."""
        if lsp.bypassed or not (
            lsp.forward and lsp.reserved and lsp.reserved.next and lsp.path_told
        ):
            return False
        if not lsp.path.protected:
            changed = bool(lsp.guard and lsp.guard.repair)
            if changed:
                self.forget(lsp)
            return changed
        self._by_interface[lsp.forward.hop.interface][lsp] = None
        guard = lsp.guard = lsp.guard or Guard()
        before = guard.repair
        first, *rest = routers_in(lsp.reserved.record) or [Router(frozenset(), None)]
        following = Router(first.addresses | {lsp.reserved.next.hop.address}, lsp.reserved.label)
        choice = self.chooser.choose(lsp, [following, *rest[:1]])
        carrier = choice.bypass.carrying if choice else None
        if not (choice and carrier and (way := carrier.nhlfe())):
            guard.repair, guard.flags = None, 0
            return before is not None
        label = choice.merge_point.label
        inner = () if label is None or label == IMPLICIT_NULL else (label,)
        thrown = before and before.switch.active
        switch = before.switch if before and thrown else lsp.path_told.neighbor.switch
        guard.repair = Repair(switch, replace(way, fec=lsp.name, inner_labels=inner))
        guard.merge_point = choice.merge_point.addresses | {carrier.session.tail}
        guard.flags = PROTECTION_AVAILABLE | NODE_PROTECTED * choice.round_the_node
        guard.bypass = choice.bypass
        return guard.repair != before

    def forget(self, lsp: Lsp) -> None:
        if (guard := lsp.guard) and lsp.forward:
            self._by_interface.get(lsp.forward.hop.interface, {}).pop(lsp, None)
            self.chooser.release(lsp)
            if guard.downstream_as:
                self._host.aliases.pop((lsp.session, guard.downstream_as), None)
            guard.repair = guard.downstream_as = guard.bypass = None
            guard.flags = 0

    def review(self, interface: int | None = None) -> None:
        """A bypass of that interface, or of any, has come, gone or moved."""
        for index, lsps in self._by_interface.items():
            if interface in (None, index):
                self._context.for_each(lsps, self._review)

    def throw(self, neighbor: Neighbor) -> None:
        switch, neighbor.switch = neighbor.switch, Fallback(None)
        self._fib.fall_back(switch)

    def take_over(self, lsp: Lsp) -> bool:
        """If its switch is thrown, signal it through its bypass (6.4.3, 6.5). False if not."""
        guard = lsp.guard
        if lsp.bypassed or not (guard and guard.repair and guard.repair.switch.active):
            return lsp.bypassed
        bypass = guard.bypass
        if not (bypass and (carrier := bypass.carrying) and carrier.path_told and lsp.forward):
            return False
        link, merge_point = carrier.path_told.neighbor.link, carrier.session.tail
        near = link.address_toward(carrier.path_told.neighbor.address)
        own = near if near != lsp.sender.head else carrier.sender.head
        alias = SenderTemplate(own, lsp.sender.lsp_id)
        if self._host.aliases.setdefault((lsp.session, alias), lsp) is not lsp:
            return False
        hops = lsp.forward.route.hops
        at = [
            n
            for n, h in enumerate(hops)
            if isinstance(h, Ipv4Hop) and h.address in guard.merge_point
        ]
        guard.onward = ExplicitRoute((Ipv4Hop(merge_point), *hops[at[-1] + 1 if at else -1 :]))
        guard.downstream_as = alias
        guard.flags |= PROTECTION_IN_USE
        self.count += 1
        self._host.leave_next_hop(lsp, codes.LOCALLY_REPAIRED)
        distant = self._neighbors.distant(link, merge_point)
        distant.via = lambda: _way_in(guard.bypass or bypass)
        lsp.path_told = Told(distant, MessageType.PATH, lsp)
        lsp.path_told.retry = self._neighbors.settings.retry
        distant.told.tell(lsp.path_told)
        return True

    def merge_point_answered(self, lsp: Lsp, label: int) -> None:
        assert lsp.guard and lsp.guard.repair and lsp.path_told
        lsp.path_told.neighbor.told.answered(lsp.path_told)
        switch, way = lsp.guard.repair
        if way.inner_labels != (inner := () if label == IMPLICIT_NULL else (label,)):
            lsp.guard.repair = Repair(switch, replace(way, inner_labels=inner))
            self._host.reinstall(lsp)

    def _review(self, lsp: Lsp) -> None:
        guard = lsp.guard
        if not (guard and lsp.bypassed):
            if self.protect(lsp):
                self._host.reinstall(lsp)
        elif not (guard.repair and guard.bypass and (way := _way_in(guard.bypass))):
            self._host.abandon(lsp, codes.NO_ROUTE)
        else:
            switch, old = guard.repair
            guard.repair = Repair(switch, replace(way, fec=old.fec, inner_labels=old.inner_labels))
            if guard.repair.nhlfe != old:
                self._host.reinstall(lsp)


def _way_in(bypass: Bypass) -> Nhlfe | None:
    return lsp.nhlfe() if (lsp := bypass.carrying) else None
