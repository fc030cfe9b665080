"""Saying why a path was chosen, or why there is none."""

from lsrd.core.units import format_rate
from lsrd.te.database import Database, TeLink
from lsrd.te.paths import Constraints, Path, delay_us, find, least_delays, metric
from lsrd.wire.address import Address, format_address

_ANYTHING = Constraints(widest=False)
_MOST_NAMED = 3


def why_none(database: Database, source: Address, target: Address, limits: Constraints) -> str:
    for router in (source, target):
        if router not in database.out:
            return f"{format_address(router)} is not in the TE database"
    reach = least_delays(database, target, limits)
    if source in reach and limits.max_delay_us is not None:
        quickest = f"{reach[source] / 1000:g} ms"
        return f"the quickest path takes {quickest}, more than {limits.max_delay_us / 1000:g} ms"
    # The links that leave all that can be reached from here are what stands in the way.
    near = [source]
    seen = {source}
    for router in near:
        for link in database.out[router]:
            if link.target not in seen and not limits.objection(link):
                seen.add(link.target)
                near.append(link.target)
    leading = _can_reach(database, target, seen)
    cut = [link for router in near for link in database.out[router] if link.target in leading]
    if not cut:
        return f"no link leads toward {format_address(target)}"
    cut.sort(key=lambda link: -link.free_bps[limits.priority])
    more = f"; and {len(cut) - _MOST_NAMED} more" if len(cut) > _MOST_NAMED else ""
    return "; ".join(_describe(link, limits) for link in cut[:_MOST_NAMED]) + more


def why_this(database: Database, path: Path, limits: Constraints) -> str:
    shortest = find(database, path[0].source, path[-1].target, _ANYTHING)
    if shortest is None or metric(shortest) == metric(path):
        return "no path is shorter" + ", and none as short is wider" * limits.widest
    faults = [_describe(link, limits) for link in shortest if limits.objection(link)]
    fault = "; ".join(faults[:_MOST_NAMED]) or f"it takes {delay_us(shortest) / 1000:g} ms"
    return f"the shortest has metric {metric(shortest)}, but {fault}"


def _can_reach(database: Database, target: Address, without: set[Address]) -> set[Address]:
    found, reached = [target], {target}
    for router in found:
        for link in database.into[router]:
            if link.source not in reached and link.source not in without:
                reached.add(link.source)
                found.append(link.source)
    return reached


def _describe(link: TeLink, limits: Constraints) -> str:
    words = {
        "down": "is down",
        "avoided": "is being avoided",
        "affinity": f"has the affinity {link.affinity:#x}",
        "bandwidth": f"has only {format_rate(link.free_bps[limits.priority])}",
    }
    name = f"{format_address(link.source)} to {format_address(link.target)}"
    return f"{name} {words[limits.objection(link) or 'avoided']}"
