"""Two paths that share no router, or failing that no link."""

from collections import deque
from dataclasses import dataclass

from lsrd.te.database import Database, TeLink
from lsrd.te.paths import Constraints, Path, find, metric
from lsrd.wire.address import Address

_Side = tuple[Address, bool]  # a router, and whether it is the side that links leave from


@dataclass(slots=True)
class _Arc:
    tail: _Side
    head: _Side
    cost: int
    link: TeLink | None
    used: bool = False


def apart_from(
    database: Database, source: Address, target: Address, limits: Constraints, other: Path
) -> Path | None:
    links = {*limits.shunned_links, *(link.key for link in other)}
    links |= {(link.target, link.local) for link in other}
    limits = limits._replace(shunned_links=links)
    routers = {*limits.shunned_routers, *(link.target for link in other)} - {target}
    wholly = find(database, source, target, limits._replace(shunned_routers=routers))
    return wholly or find(database, source, target, limits)


def find_pair(
    database: Database, source: Address, target: Address, limits: Constraints
) -> tuple[Path, Path] | None:
    """Of least metric together; the shorter first. The best single path may be in neither."""
    if (best := find(database, source, target, limits)) is None:
        return None
    for passes in (1, 2):
        pair = _least_flow(database, source, target, limits, passes)
        if pair and all(map(limits.allow, pair)):
            return pair
    # The pairs of least metric are too slow. Others may not be.
    second = apart_from(database, source, target, limits, best)
    return (best, second) if second else None


def _least_flow(
    database: Database, source: Address, target: Address, limits: Constraints, passes: int
) -> tuple[Path, Path] | None:
    """A flow of two, each router taking `passes` and each link one (Bhandari's method)."""
    arcs = [_Arc((r, False), (r, True), 0, None) for r in database.out for _ in range(passes)]
    usable = (link for link in database.links.values() if not limits.objection(link))
    arcs += [_Arc((x.source, True), (x.target, False), x.metric, x) for x in usable]
    start, end = (source, True), (target, False)
    if not (_augment(arcs, start, end) and _augment(arcs, start, end)):
        return None
    onward: dict[Address, list[TeLink]] = {}
    for arc in arcs:
        if arc.used and arc.link:
            onward.setdefault(arc.link.source, []).append(arc.link)
    paths: list[Path] = [[], []]
    for path in paths:
        while (at := path[-1].target if path else source) != target:
            path.append(onward[at].pop())
    paths.sort(key=metric)
    return paths[0], paths[1]


def _augment(arcs: list[_Arc], start: _Side, end: _Side) -> bool:
    """Send one more along the cheapest way, which may undo a part of the first."""
    ways: dict[_Side, list[tuple[_Side, int, _Arc]]] = {}
    for arc in arcs:
        near, far, sign = (arc.head, arc.tail, -1) if arc.used else (arc.tail, arc.head, 1)
        ways.setdefault(near, []).append((far, sign * arc.cost, arc))
    costs, queue, queued = {start: 0}, deque([start]), {start}
    via: dict[_Side, tuple[_Side, _Arc]] = {}
    while queue:
        queued.remove(side := queue.popleft())
        for far, cost, arc in ways.get(side, ()):
            if far not in costs or costs[side] + cost < costs[far]:
                costs[far], via[far] = costs[side] + cost, (side, arc)
                if far not in queued:
                    queued.add(far)
                    queue.append(far)
    if end not in costs:
        return False
    while end != start:
        end, arc = via[end]
        arc.used = not arc.used
    return True
