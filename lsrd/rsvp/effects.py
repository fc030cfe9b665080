"""What RSVP asks of the sockets."""

from lsrd.core.context import Effect
from lsrd.mpls.fib import Nhlfe
from lsrd.mpls.interfaces import Link
from lsrd.wire.address import Address
from lsrd.wire.ipv4 import Datagram


class ListenOn(Effect, frozen=True):
    """Hear RSVP on these links and no others."""

    links: tuple[Link, ...]


class SendDatagram(Effect, frozen=True):
    """Hand `datagram` to `next_hop`, wherever the routes would take its destination.

    With an `interface` of 0, the routes choose the link.
    """

    interface: int
    next_hop: Address
    datagram: Datagram


class SendLabelled(Effect, frozen=True):
    """Send an IP packet of our own down an LSP."""

    nhlfe: Nhlfe
    packet: bytes
    ttl: int = 255
