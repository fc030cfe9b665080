"""A route, and how the kernel orders and edits the routes of one prefix.

Routes with one prefix and metric are twins. IPv4 keeps any two apart that differ at all. IPv6 joins
those with gateways into one route, whose next hops then come and go one by one.
"""

from collections import Counter
from enum import Enum, auto
from typing import NamedTuple

from lsrd.wire.address import IPV6_FAMILY, Address


class NextHop(NamedTuple):
    interface: int
    gateway: Address | None
    """None if the destination is on the link. Its family need not be the destination's."""


class Path(NamedTuple):
    """One next hop, as the kernel lists it. A route may have several to the same `hop`."""

    hop: NextHop
    weight: int = 1
    dead: bool = False
    encapsulated: bool = False
    identity: bytes = b""


class Route(NamedTuple):
    metric: int
    next_hops: tuple[NextHop, ...]
    """Empty for a blackhole or unreachable route."""
    source: Address | None = None
    """The source address that it gives to this host's own packets, if it names one."""
    tuning: bytes = b""
    """Its MTU, initial window and the like, as netlink has them."""
    weights: tuple[int, ...] = ()
    """Of each of `next_hops`; empty if they are all alike."""
    encapsulated: frozenset[NextHop] = frozenset()
    """Those for which the kernel first wraps the packet: in labels, SRv6, a tunnel or a program."""
    dead: frozenset[NextHop] = frozenset()
    """Those that the kernel skips, even if their link is up."""
    preference: int = 0
    """IPv6's `pref`, from -1 to 1. Among twins, the highest wins."""
    identity: bytes = b""
    """What tells it from its twins. Empty for an IPv6 route that is known by its `paths`."""
    object_id: int = 0
    """The next-hop object that it takes its `paths` from, if any."""
    paths: tuple[Path, ...] = ()

    def weight(self, hop: NextHop) -> int:
        return self.weights[self.next_hops.index(hop)] if self.weights else 1

    def with_paths(self, paths: tuple[Path, ...]) -> "Route":
        """With all that follows from them."""
        live = {path.hop for path in paths if not path.dead}
        shares: Counter[NextHop] = Counter()
        for path in paths:
            shares[path.hop] += path.weight
        return self._replace(
            next_hops=tuple(shares),
            weights=tuple(shares.values()) if len(set(shares.values())) > 1 else (),
            encapsulated=frozenset(path.hop for path in paths if path.encapsulated),
            dead=frozenset(shares.keys() - live),
            paths=paths,
        )

    def only(self, hops: tuple[NextHop, ...]) -> "Route":
        """As if it had no other next hops."""
        weights = tuple(map(self.weight, hops)) if self.weights else ()
        wrapped = self.encapsulated.intersection(hops)
        return self._replace(next_hops=hops, weights=weights, encapsulated=wrapped)


Routes = tuple[Route, ...]
"""All of one prefix's routes, most preferred first."""

NO_ROUTE = Route(0, ())


class Placement(Enum):
    """Where a new route goes among its twins."""

    FIRST = auto()
    LAST = auto()
    REPLACE = auto()


def in_order(routes: Routes) -> Routes:
    return tuple(sorted(routes, key=lambda route: (route.metric, -route.preference)))


def is_same(one: Route, other: Route) -> bool:
    """Whether they are one entry of the kernel's, whatever the state of its next hops."""
    if one.identity or other.identity:
        return (one.metric, one.identity) == (other.metric, other.identity)
    return one == other


def added(old: Routes, route: Route, placement: Placement, family: int) -> Routes:
    """Adding a route that is already there does not double it, so events may be replayed."""
    if not old:
        return (route,)
    twins = [other for other in old if other.metric == route.metric]
    if placement is Placement.REPLACE:
        twins = [route, *(other for other in twins[1:] if not is_same(other, route))]
    else:
        for place, other in enumerate(twins):
            if is_same(other, route):
                twins[place] = route
                break
            if len(_paths_apart(other, route)) < len(other.paths):
                # An IPv6 route that gains a next hop is announced whole, from the new one on.
                paths = {path.identity: path for path in (*other.paths, *route.paths)}
                twins[place] = other.with_paths(tuple(paths.values()))
                break
        else:
            last = placement is Placement.LAST or family == IPV6_FAMILY
            twins.insert(len(twins) if last else 0, route)
    return in_order((*(other for other in old if other.metric != route.metric), *twins))


def removed(old: Routes, route: Route) -> Routes:
    for place, other in enumerate(old):
        if is_same(other, route):
            return old[:place] + old[place + 1 :]
        if len(paths := _paths_apart(other, route)) < len(other.paths):
            rest = (other.with_paths(paths),) if paths else ()
            return old[:place] + rest + old[place + 1 :]
    return old


def replaces_which(old: Routes, route: Route, family: int) -> bool:
    """Whether it is open which twin a replacement is for.

    IPv6 chooses by flags that netlink does not show. A route whose next-hop object has changed is
    announced as a replacement too, wherever it stands.
    """
    twins = sum(other.metric == route.metric for other in old)
    return twins > 1 and (family == IPV6_FAMILY or bool(route.object_id))


def _paths_apart(route: Route, other: Route) -> tuple[Path, ...]:
    """Those of `route` that a message about `other` does not concern."""
    if route.identity or other.identity or route.metric != other.metric:
        return route.paths
    named = {path.identity for path in other.paths}
    return tuple(path for path in route.paths if path.identity not in named)
