"""What LDP asks of the sockets. A connection is known by a number that the speaker chooses."""

from lsrd.core.context import Effect
from lsrd.mpls.interfaces import Link
from lsrd.wire.address import Address


class ListenOn(Effect, frozen=True):
    """Hear Hellos on these links and no others."""

    links: tuple[Link, ...]


class SendHello(Effect, frozen=True):
    link: Link
    pdu: bytes


class Connect(Effect, frozen=True):
    connection: int
    local: Address
    remote: Address
    dscp: int


class Mark(Effect, frozen=True):
    connection: int
    dscp: int


class Write(Effect, frozen=True):
    connection: int
    data: bytes


class Disconnect(Effect, frozen=True):
    """Close after what was written. The speaker wants no more news of this connection."""

    connection: int
