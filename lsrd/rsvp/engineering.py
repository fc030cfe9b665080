"""RSVP's use of the TE database: turning loose hops into strict ones, and keeping its books."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from contextlib import suppress

from lsrd.core.context import Context
from lsrd.rsvp.links import LinkTraits
from lsrd.rsvp.state import Lsp, PathState
from lsrd.sisap.ledger import Ledger
from lsrd.te import paths
from lsrd.te.database import Database, LinkKey, Live, TeLink
from lsrd.te.explain import why_none
from lsrd.te.paths import Constraints, Path
from lsrd.te.settings import TeSettings
from lsrd.wire.address import Address
from lsrd.wire.rsvp.objects import AffinityAttribute, Session
from lsrd.wire.rsvp.route import Ipv4Hop, Subobject, ipv4_hops

_SHUNNED_FOR = 60.0
_MOST_SHUNNED, _MOST_LINKS = 65_536, 16  # sessions, and links for each


class NoPathError(Exception):
    pass


class Engineering:
    ledger_of: Callable[[str], Ledger | None]
    interface_of: Callable[[TeLink], int | None]

    def __init__(self, context: Context, router_id: Address, traits: LinkTraits) -> None:
        self._context = context
        self._traits = traits
        self._shunned: OrderedDict[Session, tuple[float, list[LinkKey]]] = OrderedDict()
        self.database = Database(router_id, self._live)
        self.settings = TeSettings()

    def constraints(self, path: PathState) -> Constraints:
        given = path.attribute
        limits = Constraints(round(8 * path.tspec.bucket.rate), min(given.setup_priority, 7))
        if isinstance(given, AffinityAttribute):
            masks = given.exclude_any, given.include_any, given.include_all
            limits = Constraints(*limits[:2], *masks)
        crossed = {self.database.owners.get(hop.address) for hop in ipv4_hops(path.record)}
        widest = self.settings.algorithm == "widest-shortest"
        return limits._replace(widest=widest, shunned_routers={r for r in crossed if r})

    def expand(
        self, session: Session, hops: Sequence[Ipv4Hop], limits: Constraints
    ) -> list[Ipv4Hop]:
        """Each loose hop that the database can reach becomes strict ones. Raises NoPathError."""
        with self.database.view(session):
            for tried in self.relenting(session, limits)[:-1]:
                with suppress(NoPathError):
                    return self._expand(hops, tried)
            return self._expand(hops, limits)

    def relenting(self, session: Session, limits: Constraints) -> list[Constraints]:
        """Limits to try in turn. The link that failed longest ago is the first to be let back."""
        shunned = self.shunned(session)
        return [
            limits._replace(shunned_links={*limits.shunned_links, *shunned[start:]})
            for start in range(len(shunned) + 1)
        ]

    def trace(self, hops: Sequence[Subobject]) -> Path:
        strict = []
        for hop in hops:
            if not isinstance(hop, Ipv4Hop) or hop.loose:
                break
            strict.append(hop.address)
        return self.database.trace(strict)

    def book(self, lsp: Lsp, ended: bool = False) -> None:
        links = (
            self.trace(lsp.forward.route.hops)
            if self.database and lsp.forward and not ended
            else ()
        )
        rate, hold = round(8 * lsp.path.tspec.bucket.rate), min(lsp.path.attribute.hold_priority, 7)
        self.database.book(lsp.session, lsp, links, rate, hold)

    def shun(self, lsp: Lsp, node: Address) -> None:
        """Keep its tunnel off the link by which it leaves the router that has complained."""
        router = self.database.owners.get(node)
        for link in self.trace(lsp.forward.route.hops) if router and lsp.forward else ():
            if link.source == router:
                links = [key for key in self.shunned(lsp.session) if key != link.key]
                links = [*links[1 - _MOST_LINKS :], link.key]
                self._shunned.pop(lsp.session, None)
                self._shunned[lsp.session] = self._context.now + _SHUNNED_FOR, links

    def shunned(self, session: Session) -> list[LinkKey]:
        shunned = self._shunned
        while shunned and (
            len(shunned) > _MOST_SHUNNED or next(iter(shunned.values()))[0] < self._context.now
        ):
            shunned.popitem(last=False)
        return shunned[session][1] if session in shunned else []

    def _expand(self, hops: Sequence[Ipv4Hop], limits: Constraints) -> list[Ipv4Hop]:
        database, route = self.database, []
        at: Address | None = database.router_id
        crossed, spent = set(limits.shunned_routers), 0
        for hop in hops:
            target = database.owners.get(hop.address)
            if hop.loose and at == target:
                continue
            found = None
            if hop.loose and at in database.out and at and target:
                bound = None if limits.max_delay_us is None else limits.max_delay_us - spent
                found = self._find(
                    at, target, limits._replace(shunned_routers=crossed, max_delay_us=bound)
                )
            route += [Ipv4Hop(link.remote) for link in found] if found else [hop]
            crossed |= {r for r in (at, *(link.source for link in found or ())) if r}
            at, spent = target, paths.delay_us(self.trace(route))
        return route

    def _find(self, source: Address, target: Address, limits: Constraints) -> Path | None:
        """None if only the routers further on can tell."""
        # Another domain's summary has no affinities, and nothing of what could be preempted.
        foreign = {link.learned for link in self.database.into[target]} == {True}
        if foreign and limits.has_affinities:
            return None
        found = paths.find(self.database, source, target, limits)
        if found is None and not (foreign and limits.priority < 7):
            raise NoPathError(why_none(self.database, source, target, limits))
        return found

    def _live(self, link: TeLink) -> Live | None:
        if (own := self._traits.links.get(self.interface_of(link) or 0)) is None:
            return None
        port = self._traits.port(own)
        if port and port.outage:
            return None
        ledger = port.ledger if port else self.ledger_of(own.name)
        if ledger is None or (free := ledger.unreserved_bps) is None:
            return Live(None)
        return Live(free + sum(ledger.rates_bps), ledger.rates_bps)
