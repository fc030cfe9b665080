"""The explicit route of a tunnel's next LSP."""

from collections.abc import Sequence

from lsrd.rsvp.engineering import Engineering, NoPathError
from lsrd.rsvp.leg import Leg
from lsrd.rsvp.settings import PathHop, TunnelSettings
from lsrd.te import disjoint, paths
from lsrd.te.explain import why_none
from lsrd.te.paths import Constraints, Path
from lsrd.te.settings import TeSettings
from lsrd.wire.address import to_address
from lsrd.wire.rsvp.objects import SE_STYLE_DESIRED
from lsrd.wire.rsvp.route import Ipv4Hop, ipv4_hops


def constraints_of(settings: TunnelSettings, te: TeSettings) -> Constraints:
    return Constraints(
        int(settings.bandwidth),
        settings.setup_priority,
        settings.exclude_any,
        settings.include_any,
        settings.include_all,
        None if settings.max_delay is None else round(settings.max_delay * 1e6),
        (settings.algorithm or te.algorithm) == "widest-shortest",
    )


def hops_of(given: Sequence[PathHop]) -> list[Ipv4Hop]:
    return [Ipv4Hop(address, loose=loose) for address, loose in given]


def plan_route(
    te: Engineering,
    settings: TunnelSettings,
    given: Sequence[PathHop],
    leg: Leg,
    limits: Constraints,
) -> list[Ipv4Hop]:
    """Raises NoPathError."""
    hops = hops_of(given)
    tail, database = to_address(settings.to), te.database
    known = tail in database.owners and database.router_id in database.out
    if not known and (settings.max_delay is not None or limits.shunned_links):
        raise NoPathError(why_none(database, database.router_id, tail, limits))
    if not database or settings.algorithm == "routes":
        return hops
    last = Ipv4Hop(tail, loose=True)
    route = te.expand(leg.session, [*hops, last], limits)
    route = route[:-1] if route[-1:] == [last] else route
    route = _stay(te, leg, hops, limits, te.trace(route)) or route
    _check_delay(te.trace(route), limits)
    return route


def plan_apart(
    te: Engineering,
    settings: TunnelSettings,
    leg: Leg,
    other: Sequence[Ipv4Hop],
    limits: Constraints,
) -> list[Ipv4Hop]:
    """One of the two of 1+1. `other` is the other's route, if it has one. Raises NoPathError."""
    database, tail = te.database, to_address(settings.to)
    ends = database.router_id, database.owners.get(tail, tail)
    theirs = te.trace(other)
    with database.view(leg.session):
        for tried in te.relenting(leg.session, limits):
            if theirs:
                found = disjoint.apart_from(database, *ends, tried, theirs)
            else:
                pair = disjoint.find_pair(database, *ends, tried)
                found = pair[0] if pair else paths.find(database, *ends, tried)
            if found:
                break
        else:
            apart = limits._replace(shunned_links={link.key for link in theirs})
            raise NoPathError(why_none(database, *ends, apart))
    apart = limits._replace(shunned_links={link.key for link in theirs})
    present = _stay(te, leg, [], apart, found)
    if present and not theirs and pair:  # The shortest path may leave no way for a second.
        with database.view(leg.session):
            present = (
                present if disjoint.apart_from(database, *ends, tried, te.trace(present)) else None
            )
    _check_delay(te.trace(present) if present else found, limits)
    return present or [Ipv4Hop(link.remote) for link in found]


def _check_delay(links: Path, limits: Constraints) -> None:
    if limits.max_delay_us is None:
        return
    if any(link.learned for link in links):
        raise NoPathError("max_delay cannot be kept in another domain: its summary has no delays")
    if (delay := paths.delay_us(links)) > limits.max_delay_us:
        raise NoPathError(f"the given path takes {delay / 1000:g} ms, which is over max_delay")


def _stay(
    te: Engineering, leg: Leg, through: list[Ipv4Hop], limits: Constraints, best: Path
) -> list[Ipv4Hop] | None:
    """The route that it has, if that will still do. More width alone is no reason to move."""
    if not (best and leg.lsp and leg.lsp.path.route):
        return None
    route = ipv4_hops(leg.lsp.path.route)
    links, owners = te.trace(route), te.database.owners
    if not links or links[-1].target != best[-1].target:
        return None
    breaks_to_move = leg.up and not leg.lsp.path.attribute.flags & SE_STYLE_DESIRED
    if paths.metric(links) > paths.metric(best) and not breaks_to_move:
        return None
    routers = {link.target for link in links}
    if not all(owners.get(h.address) in routers if h.loose else h in route for h in through):
        return None
    with te.database.view(leg.session):
        shunned = {*limits.shunned_links, *te.shunned(leg.session)}
        return route if limits._replace(shunned_links=shunned).allow(links) else None
