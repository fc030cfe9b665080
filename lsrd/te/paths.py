"""Paths through the database: of least metric, and of those the widest."""

import math
from collections.abc import Collection, Iterator
from heapq import heappop, heappush
from typing import NamedTuple

from lsrd.te.database import Database, LinkKey, TeLink
from lsrd.wire.address import Address
from lsrd.wire.rsvp.objects import meets_affinities

Path = list[TeLink]

_MOST_LABELS = 50_000


class Constraints(NamedTuple):
    rate_bps: int = 0
    priority: int = 7
    exclude_any: int = 0
    include_any: int = 0
    include_all: int = 0
    max_delay_us: int | None = None
    widest: bool = True
    """If not, bandwidth plays no part."""
    shunned_links: Collection[LinkKey] = ()
    shunned_routers: Collection[Address] = ()

    @property
    def has_affinities(self) -> bool:
        return bool(self.exclude_any or self.include_any or self.include_all)

    def objection(self, link: TeLink) -> str | None:
        if not link.up:
            return "down"
        if link.key in self.shunned_links or link.target in self.shunned_routers:
            return "avoided"
        if not meets_affinities(
            link.affinity, self.exclude_any, self.include_any, self.include_all
        ):
            return "affinity"
        return "bandwidth" if self.widest and link.free_bps[self.priority] < self.rate_bps else None

    def allow(self, path: Path) -> bool:
        in_time = self.max_delay_us is None or delay_us(path) <= self.max_delay_us
        return in_time and not any(map(self.objection, path))


def metric(path: Path) -> int:
    return sum(link.metric for link in path)


def delay_us(path: Path) -> int:
    return sum(link.delay_us for link in path)


def width_bps(path: Path, priority: int) -> int:
    return min(link.free_bps[priority] for link in path)


def find(database: Database, source: Address, target: Address, limits: Constraints) -> Path | None:
    if source not in database.out or target not in database.out:
        return None
    path = _dijkstra(database, source, target, limits)
    if path is None or limits.max_delay_us is None or delay_us(path) <= limits.max_delay_us:
        return path
    return _within_delay(database, source, target, limits, limits.max_delay_us)


def _dijkstra(
    database: Database, source: Address, target: Address, limits: Constraints
) -> Path | None:
    out, priority, widest = database.out, limits.priority, limits.widest
    need = limits.rate_bps if widest else 0
    choosy = limits.has_affinities or limits.shunned_links or limits.shunned_routers
    costs, widths = {source: 0}, {source: math.inf}
    via: dict[Address, TeLink] = {}
    heap = [(0, source)]
    while heap:
        cost, router = heappop(heap)
        if router == target:
            path = []
            while router != source:
                path.append(via[router])
                router = via[router].source
            return path[::-1]
        if cost > costs[router]:
            continue
        width = widths[router]
        for link in out[router]:
            far, total = link.target, cost + link.metric
            known = costs.get(far)
            if known is not None and known < total:
                continue
            free: float = link.free_bps[priority]
            if free < need or not link.up or (choosy and limits.objection(link)):
                continue
            if free > width:
                free = width
            if total != known:
                costs[far] = total
                heappush(heap, (total, far))
            elif not widest or free <= widths[far]:
                continue
            widths[far], via[far] = free, link
    return None


def least_delays(database: Database, target: Address, limits: Constraints) -> dict[Address, int]:
    """To `target`, from each router that can reach it."""
    delays: dict[Address, int] = {}
    heap = [(0, target)]
    while heap:
        delay, router = heappop(heap)
        if router not in delays:
            delays[router] = delay
            for link in database.into[router]:
                if link.source not in delays and not limits.objection(link):
                    heappush(heap, (delay + link.delay_us, link.source))
    return delays


def _within_delay(
    database: Database, source: Address, target: Address, limits: Constraints, bound: int
) -> Path | None:
    """Each router keeps every way to it that is quicker or wider than all the shorter ones."""
    remaining = least_delays(database, target, limits)
    kept: dict[Address, list[tuple[int, float]]] = {}
    heap: list[tuple[int, float, int, int]] = [(0, -math.inf, 0, 0)]
    labels: list[tuple[int, TeLink | None]] = [(0, None)]  # the label before, and the link from it
    while heap:
        cost, narrowness, delay, label = heappop(heap)
        last = labels[label][1]
        router = last.target if last else source
        if router == target:
            return list(_links_back(labels, label))[::-1]
        rivals = kept.setdefault(router, [])
        hurried = len(labels) > _MOST_LABELS  # Then width is given up, but never the bound.
        if any(d <= delay and (n <= narrowness or hurried) for d, n in rivals):
            continue
        rivals.append((delay, narrowness))
        for link in database.out[router]:
            later = delay + link.delay_us
            if later + remaining.get(link.target, math.inf) <= bound and not limits.objection(link):
                narrow = (
                    max(narrowness, -link.free_bps[limits.priority])
                    if limits.widest
                    else narrowness
                )
                heappush(heap, (cost + link.metric, narrow, later, len(labels)))
                labels.append((label, link))
    return None


def _links_back(labels: list[tuple[int, TeLink | None]], label: int) -> Iterator[TeLink]:
    while link := labels[label][1]:
        yield link
        label = labels[label][0]
