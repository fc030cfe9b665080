"""Which bypass tunnel an LSP gets: a configured one, or one that is computed for the purpose."""

from collections.abc import Callable
from dataclasses import dataclass, field
from ipaddress import IPv4Address

from lsrd.core.agenda import Timer
from lsrd.rsvp.engineering import Engineering
from lsrd.rsvp.neighbors import Neighbors
from lsrd.rsvp.repairs import Choice, Router, routers_in
from lsrd.rsvp.settings import TunnelSettings
from lsrd.rsvp.state import Lsp
from lsrd.rsvp.tunnel import Tunnel
from lsrd.te import paths
from lsrd.te.paths import Constraints
from lsrd.wire.address import Address, format_address
from lsrd.wire.rsvp.objects import NODE_PROTECTION_DESIRED

_UNUSED_FOR = 10.0

_Need = tuple[str, Address, Address | None]
"""The interface to go round, the merge point, and the router to go round if any."""


@dataclass(slots=True)
class _Computed:
    tunnel: Tunnel
    timer: Timer
    users: set[Lsp] = field(default_factory=set)


class Bypasses:
    def __init__(
        self,
        neighbors: Neighbors,
        te: Engineering,
        start: Callable[[TunnelSettings], Tunnel | None],
        stop: Callable[[Tunnel], None],
    ) -> None:
        self._context = neighbors.context
        self._traits = neighbors.traits
        self._te = te
        self._start, self._stop = start, stop
        self._computed: dict[_Need, _Computed] = {}
        self._needs: dict[Lsp, list[_Need]] = {}
        self._hopeless: set[_Need] = set()
        self.configured: dict[str, list[Tunnel]] = {}
        """By the interface that they protect."""

    @property
    def computed(self) -> list[Tunnel]:
        return [each.tunnel for each in self._computed.values()]

    def topology_changed(self) -> None:
        self._hopeless.clear()

    def choose(self, lsp: Lsp, onward: list[Router]) -> Choice | None:
        """Round the next router if that is asked for and can be, and else round the link."""
        link = self._traits.links.get(lsp.forward.hop.interface) if lsp.forward else None
        if link is None:
            return None
        owners = self._te.database.owners
        ids = [next(filter(None, map(owners.get, sorted(r.addresses))), None) for r in onward]
        order = (1, 0) if lsp.path.attribute.flags & NODE_PROTECTION_DESIRED else (0, 1)
        places = [n for n in order if n < len(onward) and onward[n].label is not None]
        for place in places:
            for tunnel in self.configured.get(link.name, ()):
                carrier, ends = tunnel.carrying, {*onward[place].addresses, ids[place]}
                shunned = onward[0].addresses if place else frozenset()
                if (
                    carrier
                    and carrier.session.tail in ends
                    and _avoids(carrier, link.index, shunned)
                ):
                    self.release(lsp)
                    return Choice(tunnel, onward[place], bool(place))
        needs: list[_Need] = []
        choice = None
        for place in places if self._te.settings.bypasses and ids[0] else ():
            if (to := ids[place]) and self._exists(
                need := (link.name, to, ids[0] if place else None)
            ):
                needs.append(need)
                tunnel = self._computed[need].tunnel
                choice = Choice(tunnel, onward[place], bool(place))
                if tunnel.carrying or tunnel.legs[0].error is None:  # Else it goes on trying.
                    break
        self._use(lsp, needs)
        return choice

    def release(self, lsp: Lsp) -> None:
        self._use(lsp, [])

    def close(self) -> None:
        for need in list(self._computed):
            self._end(need)

    def _use(self, lsp: Lsp, needs: list[_Need]) -> None:
        for need in self._needs.pop(lsp, ()):
            if need not in needs and (computed := self._computed.get(need)):
                computed.users.discard(lsp)
                if not computed.users:
                    computed.timer.start(_UNUSED_FOR)
        for need in needs:
            self._needs[lsp] = needs
            self._computed[need].users.add(lsp)
            self._computed[need].timer.cancel()

    def _exists(self, need: _Need) -> bool:
        """Starts it, if that can be done."""
        if need in self._computed:
            return True
        name, to, router = need
        database = self._te.database
        if need in self._hopeless:
            return False
        own = database.out.get(database.router_id, ())
        indexes = {n for n, link in self._traits.links.items() if link.name == name}
        keys = [link.key for link in own if self._te.interface_of(link) in indexes]
        limits = Constraints(shunned_links=keys, shunned_routers=[router] if router else [])
        title = f"bypass {name} to {format_address(to)}" + " past the next hop" * bool(router)
        with database.view():
            possible = paths.find(database, database.router_id, to, limits)
        tunnel = (
            self._start(TunnelSettings(title, IPv4Address(to), protects=name)) if possible else None
        )
        if tunnel is None:
            self._hopeless.add(need)
            return False
        tunnel.shuns = limits
        self._computed[need] = _Computed(tunnel, Timer(self._context, self._end, need))
        return True

    def _end(self, need: _Need) -> None:
        computed = self._computed.pop(need)
        computed.timer.cancel()
        self._stop(computed.tunnel)


def _avoids(bypass: Lsp, interface: int, shunned: frozenset[Address]) -> bool:
    crossed = routers_in(bypass.reserved.record) if bypass.reserved else []
    leaves_elsewhere = bypass.forward is not None and bypass.forward.hop.interface != interface
    return leaves_elsewhere and all(shunned.isdisjoint(each.addresses) for each in crossed)
