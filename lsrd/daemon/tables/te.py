"""The TE database, and paths through it."""

from collections.abc import Iterator

from lsrd.daemon.router import Router
from lsrd.daemon.tables.columns import Row
from lsrd.rsvp.engineering import NoPathError
from lsrd.rsvp.planning import constraints_of, hops_of
from lsrd.rsvp.settings import TunnelSettings
from lsrd.te import paths
from lsrd.te.disjoint import find_pair
from lsrd.te.explain import why_none, why_this
from lsrd.te.paths import Constraints, Path
from lsrd.te.settings import UNLIMITED
from lsrd.wire.address import Address, format_address, to_address
from lsrd.wire.rsvp.objects import Session
from lsrd.wire.rsvp.route import Ipv4Hop


def links(router: Router) -> Iterator[Row]:
    database = router.rsvp.te.database
    with database.view():
        origins = {id(link): name for name, group in database.sources.items() for link in group}
    for _, link in sorted(database.links.items()):
        yield {
            "from": format_address(link.source),
            "to": format_address(link.target),
            "local": format_address(link.local),
            "remote": format_address(link.remote),
            "up": link.up,
            "metric": link.metric,
            "advertised_bps": _limited(link.unreserved_bps[-1]),
            "free_bps": _limited(link.free_bps[-1]),
            "delay_s": link.delay_us / 1e6,
            "affinity": link.affinity,
            "origin": origins.get(id(link)),
        }


def explain_path(router: Router, settings: TunnelSettings, session: Session | None) -> list[Row]:
    """A row for the path that such a tunnel would get, or for each of the two of 1+1."""
    te, database = router.rsvp.te, router.rsvp.te.database
    limits, tail = constraints_of(settings, te.settings), to_address(settings.to)
    session = session or Session(tail, 0, Address(0))
    ends = database.router_id, database.owners.get(tail, tail)
    if not database:
        return [
            _row(None, "the TE database is empty; the [te] table says where it comes from", limits)
        ]
    try:
        hops = [*hops_of(settings.path), Ipv4Hop(tail, loose=True)]
        path = te.trace(te.expand(session, hops, limits))
    except NoPathError as error:
        return [_row(None, str(error), limits)]
    with database.view(session):
        if not path or path[-1].target != ends[1]:
            known = all(end in database.out for end in ends)
            why = (
                "the routers on the way must find it"
                if known
                else why_none(database, *ends, limits)
            )
            return [_row(None, why, limits)]
        if settings.protection == "1+1" and not settings.path:
            if pair := find_pair(database, *ends, limits):
                return [
                    _row(each, "of all disjoint pairs, this is the shortest", limits)
                    for each in pair
                ]
            return [_row(None, "no two paths are disjoint", limits)]
        why = (
            "it goes by the hops that are given"
            if settings.path
            else why_this(database, path, limits)
        )
        return [_row(path, why, limits)]


def _row(path: Path | None, why: str, limits: Constraints) -> Row:
    return {
        "routers": [format_address(link.target) for link in path or ()],
        "hops": [format_address(link.remote) for link in path or ()],
        "metric": paths.metric(path) if path else None,
        "free_bps": _limited(paths.width_bps(path, limits.priority)) if path else None,
        "delay_s": paths.delay_us(path) / 1e6 if path else None,
        "why": why,
    }


def _limited(rate_bps: int) -> int | None:
    return rate_bps if rate_bps < UNLIMITED // 2 else None
