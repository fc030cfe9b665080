"""What RSVP knows of its links, from the kernel, the configuration and the modems."""

from collections.abc import Mapping

from lsrd.mpls.interfaces import Link, Links
from lsrd.rsvp.settings import RsvpInterface
from lsrd.sisap.manager import QidManager
from lsrd.sisap.port import Port
from lsrd.wire.rsvp.intserv import HopTraits

_UNCONFIGURED = RsvpInterface()
_GEOSTATIONARY_DELAY = 0.3


class LinkTraits:
    def __init__(self, qids: QidManager) -> None:
        self._qids = qids
        self.links: Links = {}
        self.interfaces: Mapping[str, RsvpInterface] = {}

    def settings(self, link: Link) -> RsvpInterface:
        return self.interfaces.get(link.name, _UNCONFIGURED)

    def port(self, link: Link | None) -> Port | None:
        return self._qids.ready_port(link.name) if link and link.satellite else None

    def delay(self, link: Link) -> float:
        """One way: as configured, or else as the modem says."""
        if (configured := self.settings(link).delay) is not None:
            return configured
        port = self.port(link)
        measured = port.meter.trans_delay_s if port else None
        return measured or (_GEOSTATIONARY_DELAY if link.satellite else 0)

    def capacity_bps(self, link: Link) -> int | None:
        port = self.port(link)
        return port.capacity_bps if port else self.settings(link).bandwidth

    def signalling_bps(self, link: Link) -> int | None:
        """The signalling QID borrows what is idle, but a burst should leave room for others."""
        if (port := self.port(link)) is None or port.capacity_bps is None:
            return None
        return max(port.capacity_bps // 2, port.settings.signalling_rate)

    def for_adspec(self, link: Link) -> HopTraits:
        latency_us = round(self.delay(link) * 1e6)
        return HopTraits(link.mtu, latency_us, self.capacity_bps(link), link.satellite)
