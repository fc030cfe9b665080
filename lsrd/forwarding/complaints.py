"""The ICMP errors that the switch may send, and from which address."""

from collections.abc import Callable

from lsrd.core.limits import Allowance
from lsrd.mpls.interfaces import address_toward
from lsrd.mpls.rib import Rib
from lsrd.wire import icmp, ip
from lsrd.wire.address import Address, family
from lsrd.wire.mpls import split_stack

_EXPIRED_A_SECOND = 200
_TOO_BIG_A_SECOND = 2000  # Each new pair of hosts needs one, to learn the MTU of its LSP.
_REPEAT_GAP = 0.01


class Complaints:
    """Each takes the labelled packet as it was `received`, and gives the error, or None."""

    def __init__(self, rib: Rib, clock: Callable[[], float]) -> None:
        self._rib = rib
        self._clock = clock
        self._expiries = Allowance(_EXPIRED_A_SECOND)
        self._refusals = Allowance(_TOO_BIG_A_SECOND)
        self._last_refused: tuple[bytes, float] = b"", 0

    def expired(self, interface: int, received: bytes) -> bytes | None:
        stack, inner = split_stack(received)
        if (packet := ip.trimmed(inner)) and (own := self._own(interface, packet, self._expiries)):
            return icmp.time_exceeded(own, packet, stack)
        return None

    def too_big(self, interface: int, received: bytes, packet: bytes, room: int) -> bytes | None:
        if self._is_news(packet) and (own := self._own(interface, packet, self._refusals)):
            return icmp.too_big(own, packet, split_stack(received)[0], room)
        return None

    def as_if_returned(self, packet: bytes, room: int) -> bytes | None:
        """`too_big`, to come in from the link, for a source that only NAT knows the way back to.

        The kernel would refuse it there from an address of ours.
        """
        if self._is_news(packet) and icmp.may_answer(packet) and self._refusals.take(self._clock()):
            return icmp.too_big(ip.destination(packet), packet, b"", room)
        return None

    def _is_news(self, packet: bytes) -> bool:
        """A run of TCP is cut into many packets that are too big, and one error does for all."""
        protocol, payload = ip.transport(packet)
        flow = (packet[8:40] if ip.is_ipv6(packet) else packet[12:20]) + payload[:4]
        (last, until), now = self._last_refused, self._clock()
        if protocol == ip.TCP and flow == last and now < until:
            return False
        self._last_refused = flow, now + _REPEAT_GAP
        return True

    def _own(self, interface: int, packet: bytes, allowance: Allowance) -> Address | None:
        if not (icmp.may_answer(packet) and allowance.take(self._clock())):
            return None
        interfaces, sender = self._rib.interfaces, ip.source(packet)
        links = filter(None, (interfaces.get(interface), *interfaces.values()))
        owned = next(filter(None, (link.global_addresses(family(sender)) for link in links)), ())
        return address_toward(owned, sender) or (owned[0].address if owned else None)
