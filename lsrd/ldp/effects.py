"""What LDP asks of the sockets. A connection is known by a number that the speaker chooses."""

from lsrd.core.context import Effect
from lsrd.core.units import Secret
from lsrd.mpls.interfaces import Link
from lsrd.wire.address import Address


class ListenOn(Effect, frozen=True):
    """Hear Hellos of each family on its link, and no others. With no link, targeted ones."""

    channels: tuple[tuple[Link | None, int], ...]


class SendHello(Effect, frozen=True):
    link: Link | None
    pdu: bytes
    source: Address
    destination: Address
    dscp: int


class SetPassword(Effect, frozen=True):
    """For connections that come in from this address."""

    remote: Address
    password: Secret | None


class Connect(Effect, frozen=True):
    connection: int
    local: Address
    remote: Address
    dscp: int
    least_ttl: int
    password: Secret | None


class Mark(Effect, frozen=True):
    connection: int
    dscp: int
    least_ttl: int
    """Of the segments to accept (RFC 5082)."""


class Write(Effect, frozen=True):
    connection: int
    data: bytes


class Disconnect(Effect, frozen=True):
    """Close after what was written. The speaker wants no more news of this connection."""

    connection: int
