"""Borders that tell each other their domain's links, where both operators allow it."""

import math
from dataclasses import dataclass

from lsrd.core.agenda import Timer
from lsrd.rsvp.channel import Draft
from lsrd.rsvp.engineering import Engineering
from lsrd.rsvp.neighbors import Arrival, Neighbors
from lsrd.te import summary
from lsrd.te.database import PRIORITIES, TeLink
from lsrd.te.settings import UNLIMITED
from lsrd.wire.address import Address, format_address
from lsrd.wire.rsvp.codes import MalformedError, MessageType
from lsrd.wire.rsvp.delivery import is_older
from lsrd.wire.rsvp.private import find_topology, pack_topology

_REFRESH = 300.0
_LIFETIME = 3.5 * _REFRESH


@dataclass(slots=True)
class _Peer:
    sent: bytes = b""
    sent_at: float = -math.inf
    unanswered: int = 0
    heard_at: float = -math.inf
    heard_id: int = 0


class Exchange:
    def __init__(self, neighbors: Neighbors, te: Engineering) -> None:
        self._neighbors = neighbors
        self._te = te
        self._context = neighbors.context
        self._peers: dict[tuple[int, Address], _Peer] = {}
        self._timer = Timer(self._context, self._share)

    def review(self) -> None:
        """The links, or what is configured for them, have changed."""
        traits = self._neighbors.traits
        wanted = [
            (n, a) for n, link in traits.links.items() for a in traits.settings(link).topology_peers
        ]
        for key in self._peers.keys() - set(wanted):
            self._te.database.replace(_source(key[1]), ())
        self._peers = {key: self._peers.get(key) or _Peer() for key in wanted}
        if self._peers:
            self._timer.start(0)
        else:
            self._timer.cancel()

    def receive(self, arrival: Arrival) -> None:
        """Raises MalformedError."""
        neighbor, database = arrival.neighbor, self._te.database
        if (peer := self._peers.get(neighbor.key)) is None:
            raise MalformedError("topology", "interface.topology_peers does not name its sender")
        try:
            border, wants_ours, links = summary.decode(
                find_topology(arrival.message.objects) or b""
            )
        except ValueError as error:
            raise MalformedError("topology", str(error)) from None
        if arrival.id and is_older(arrival.id, peer.heard_id):
            return
        peer.heard_at, peer.heard_id, peer.unanswered = self._context.now, arrival.id or 0, 0
        # It has no say in the links of our own domain.
        ours = {database.router_id, *(link.source for link in self._own_links())}
        rates = (UNLIMITED,) * PRIORITIES
        crossing = TeLink(database.router_id, border, neighbor.local, neighbor.address, 1, rates)
        crossing.learned, crossing.delay_us = (
            True,
            round(self._neighbors.traits.delay(neighbor.link) * 1e6),
        )
        links = [link for link in links if ours.isdisjoint((link.source, link.target))]
        database.replace(
            _source(neighbor.address), [crossing, *links] if border not in ours else ()
        )
        if wants_ours:
            peer.sent = b""
            self._timer.hasten(self._context.now + 0.1)

    def _own_links(self) -> list[TeLink]:
        return [link for link in self._te.database.links.values() if not link.learned]

    def _share(self) -> None:
        now, database, interval = (
            self._context.now,
            self._te.database,
            self._te.settings.share_interval,
        )
        self._timer.start(interval)
        with database.view():
            links = [link for link in self._own_links() if link.up]
            try:
                forms = [
                    summary.encode(database.router_id, wants, links) for wants in (False, True)
                ]
            except ValueError as error:
                self._context.warn_rarely("te", "summary", f"our links are not shared: {error}")
                forms = [summary.encode(database.router_id, wants, ()) for wants in (False, True)]
        for (index, address), peer in self._peers.items():
            if lacks := now > peer.heard_at + _LIFETIME:
                database.replace(_source(address), ())
            pause = min(interval * 2**peer.unanswered / 2, _REFRESH) if lacks else _REFRESH
            if peer.sent != forms[False] or now >= peer.sent_at + pause:
                peer.sent, peer.sent_at = forms[False], now
                peer.unanswered = min(peer.unanswered + lacks, 16)
                neighbor = self._neighbors.get(self._neighbors.traits.links[index], address)
                neighbor.send(MessageType.TOPOLOGY, Draft(pack_topology(forms[lacks]).encode()))


def _source(address: Address) -> str:
    return f"peer {format_address(address)}"
