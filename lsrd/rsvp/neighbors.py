"""The neighbours, and the part of each message that concerns one hop alone."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

from msgspec.structs import replace

from lsrd.core.context import Context
from lsrd.core.limits import RateMeter
from lsrd.mpls.interfaces import Link, Links, lost_links
from lsrd.rsvp.channel import Pace
from lsrd.rsvp.effects import ListenOn, SendDatagram
from lsrd.rsvp.integrity import Keyring
from lsrd.rsvp.links import LinkTraits
from lsrd.rsvp.neighbor import DistantNeighbor, Listener, Neighbor
from lsrd.rsvp.settings import RsvpSettings
from lsrd.wire.address import Address, format_address, is_unicast
from lsrd.wire.ipv4 import Datagram
from lsrd.wire.rsvp import codes
from lsrd.wire.rsvp.base import RsvpObject
from lsrd.wire.rsvp.codes import MESSAGE_NAMES, MalformedError, MessageType
from lsrd.wire.rsvp.delivery import Ack, Capability, Hello, MessageId, MessageIdList, Nack
from lsrd.wire.rsvp.message import HEADER_SIZE, REDUCES_REFRESHES, Message, is_bundle, unbundle
from lsrd.wire.rsvp.objects import Hop, Session

_LONGEST_MESSAGE = 65_000  # With what we add in passing it on, it still fits a datagram.


class Arrival(NamedTuple):
    """A message about LSPs, and how it came."""

    neighbor: Neighbor
    message: Message
    first: dict[int, RsvpObject]
    """The first object of each class."""
    id: int | None
    ttl: int
    size: int


class Neighbors:
    listener: Listener
    deliver: Callable[[Arrival], None]
    """Raises MalformedError."""

    def __init__(
        self,
        context: Context,
        router_id: Address,
        traits: LinkTraits,
        is_local: Callable[[Address], bool],
    ) -> None:
        self.router_id = router_id
        self._is_local = is_local
        self._epoch = context.random.randrange(1, 1 << 24) << 32
        self._identifiers = itertools.count(1)
        self._instance = context.random.randrange(1, 1 << 32)
        self._paces: dict[int, Pace] = {}
        self._rates = RateMeter()
        self.context = context
        self.traits = traits
        self.settings = RsvpSettings()
        self.keyring = Keyring(context)
        self.table: dict[tuple[int, Address], Neighbor] = {}

    def configure(self, settings: RsvpSettings) -> None:
        self.settings, self.keyring.keys = settings, settings.keys
        self.keyring.flags = REDUCES_REFRESHES if settings.refresh_reduction else 0
        for neighbor in self.table.values():
            neighbor.configure()

    def set_links(self, links: Links) -> None:
        old, self.traits.links = self.traits.links, links
        lost = lost_links(old, links)
        self.context.emit(ListenOn(tuple(links.values())))
        self._paces = {index: self._paces.get(index) or Pace() for index in links}
        if lost:  # Our neighbours there may not have noticed.
            self.next_instance()
        for (index, _), neighbor in list(self.table.items()):
            if index and index not in lost:
                before = neighbor.local, old[index].mtu
                neighbor.link = links[index]
                neighbor.local = _still_known_as(neighbor, old[index])
                if before != (neighbor.local, links[index].mtu):
                    neighbor.told.retell()
            elif index or not links:
                self.forget(neighbor)
                self.listener.neighbor_lost(neighbor, codes.NO_ROUTE)

    def get(self, link: Link, address: Address) -> Neighbor:
        if (neighbor := self.table.get((link.index, address))) is None:
            neighbor = Neighbor(self, link, address, self._paces[link.index], self._instance)
            self.table[link.index, address] = neighbor
        return neighbor

    def distant(self, link: Link, address: Address) -> DistantNeighbor:
        """`link` says which keys to sign with."""
        if not isinstance(neighbor := self.table.get((0, address)), DistantNeighbor):
            neighbor = self.table[0, address] = DistantNeighbor(self, link, address, self.router_id)
        neighbor.link = link
        return neighbor

    def forget(self, neighbor: Neighbor) -> None:
        del self.table[neighbor.key]
        neighbor.close()

    def next_id(self) -> int:
        return self._epoch | next(self._identifiers) & 0xFFFF_FFFF

    def next_instance(self) -> int:
        """A neighbour that is forgotten and met again gets the latest, so it cannot go back."""
        self._instance = self._instance % 0xFFFF_FFFF + 1
        return self._instance

    def receive(self, interface: int, datagram: Datagram) -> None:
        data = datagram.payload
        try:
            if (link := self.traits.links.get(interface)) is None:
                raise MalformedError("wrong_interface", "RSVP is not running on its interface")
            sent = self._rates.count(
                (interface, datagram.source), self.context.now, 1 + len(data) // 256
            )
            if sent > self.context.limits.message_rate:
                self.context.over_limit("rsvp", "message_rate", f"a message on {link.name}")
                return
            if len(data) > _LONGEST_MESSAGE:
                raise MalformedError("too_long", f"a message of {len(data)} octets")
            if not is_bundle(data):
                self._take(link, datagram, data, bundled=False)
                return
            self.context.messages["rsvp", "in", "bundle"] += 1
            for each in unbundle(data):
                try:
                    self._take(link, datagram, each, bundled=True)
                except MalformedError as error:
                    self._drop(datagram, error)
        except MalformedError as error:
            self._drop(datagram, error)

    def _drop(self, datagram: Datagram, error: MalformedError) -> None:
        self.context.drop("rsvp", error.reason, f"from {format_address(datagram.source)}: {error}")

    def _take(self, link: Link, datagram: Datagram, data: bytes, bundled: bool) -> None:
        if not bundled and not self._is_local(datagram.destination) and _is_foreign(data):
            self._pass_on(datagram)
            return
        message = Message.decode(data)
        self.context.messages["rsvp", "in", MESSAGE_NAMES.get(message.kind, "unknown")] += 1
        first = {item.CLASS: item for item in reversed(message.objects)}
        hop = first.get(Hop.CLASS)
        sender = hop.address if isinstance(hop, Hop) else datagram.source
        if not is_unicast(sender) or self._is_local(sender):
            raise MalformedError("bad_object", f"no neighbour can be {format_address(sender)}")
        limits, known = self.context.limits, self.table.get((link.index, sender))
        if len(self.table) >= limits.neighbors and not (known or (0, sender) in self.table):
            self.context.over_limit("rsvp", "neighbors", f"a newcomer on {link.name}")
            return
        if not self.keyring.check(link, sender, message, data):
            return
        neighbor = known
        if "rsvp" in self.context.verbose:
            name = MESSAGE_NAMES.get(message.kind, "unknown")
            self.context.debug("rsvp", f"{name} from {format_address(sender)} on {link.name}")
        if message.kind != MessageType.HELLO and not (neighbor and neighbor.in_use):
            neighbor = self.table.get((0, sender), neighbor)
        neighbor = neighbor or self.get(link, sender)
        neighbor.spoke(message.flags)
        if Ack.CLASS in first or MessageIdList.CLASS in first:
            self._take_lists(neighbor, message)
        given = first.get(MessageId.CLASS)
        numbered = given if isinstance(given, MessageId) else None
        if message.kind == MessageType.HELLO:
            self._take_hello(neighbor, message, datagram.destination)
        elif message.kind not in (MessageType.ACK, MessageType.SREFRESH):
            ttl = message.send_ttl if bundled else datagram.ttl
            self.deliver(
                Arrival(neighbor, message, first, numbered.id if numbered else None, ttl, len(data))
            )
        if numbered and numbered.ack_desired:
            neighbor.channel.answer(numbered.id, known=True)

    def _take_lists(self, neighbor: Neighbor, message: Message) -> None:
        for item in message.objects:
            if isinstance(item, Ack):
                neighbor.channel.acknowledged(item.id)
            elif isinstance(item, Nack):
                neighbor.told.refused(item.id)
            elif isinstance(item, MessageIdList):
                neighbor.heard.summarised(item)

    def _take_hello(self, neighbor: Neighbor, message: Message, to: Address) -> None:
        if to != neighbor.local and self._is_local(to) and not neighbor.in_use:
            neighbor.local = to
        # To answer from two addresses would have its messages acknowledged by a stranger.
        if to == neighbor.local:
            neighbor.greeted(message.require(Hello), message.find(Capability))

    def _pass_on(self, datagram: Datagram) -> None:
        """As a router without RSVP would (RFC 2205, 2.9)."""
        if datagram.ttl > 1 and is_unicast(datagram.destination):
            onward = replace(datagram, ttl=datagram.ttl - 1)
            self.context.emit(SendDatagram(0, datagram.destination, onward))
            self.context.messages["rsvp", "out", "passed_through"] += 1


def _still_known_as(neighbor: Neighbor, old: Link) -> Address:
    """Addresses that come and go in other subnets are nothing to it."""
    link, local = neighbor.link, neighbor.local
    had, has = ({own.address for own in each.addresses} for each in (old, link))
    toward = link.address_toward(neighbor.address)
    return toward if toward != old.address_toward(neighbor.address) or local in had - has else local


def _is_foreign(data: bytes) -> bool:
    """Whether its session is not an LSP tunnel. Nothing else of it is read."""
    offset = HEADER_SIZE
    while offset + 4 <= len(data):
        if data[offset + 2] == Session.CLASS:
            return data[offset + 3] != Session.C_TYPE
        offset += max(data[offset] << 8 | data[offset + 1], 4)
    return False
