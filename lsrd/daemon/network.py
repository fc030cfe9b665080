"""Joins the protocol cores to their sockets."""

import logging
from functools import partial

from msgspec.structs import astuple

from lsrd.core.context import Effect
from lsrd.daemon.config import Config
from lsrd.daemon.driver import Driver
from lsrd.daemon.router import Router
from lsrd.ldp import effects as ldp
from lsrd.linux.datagrams import HelloSockets, Ipv6HelloSockets, RsvpSockets
from lsrd.linux.sockets import ip_setting
from lsrd.linux.streams import Streams
from lsrd.mpls.interfaces import signalling_dscp
from lsrd.rsvp import effects as rsvp
from lsrd.wire.address import IPV4_FAMILY, IPV6_FAMILY, Address, family, format_address
from lsrd.wire.ipv4 import Datagram

log = logging.getLogger("lsrd.daemon")

_TRANSPORT_KEYS = {IPV4_FAMILY: "transport_address", IPV6_FAMILY: "ipv6_transport_address"}


class Network:
    def __init__(self, router: Router, driver: Driver) -> None:
        self._router = router
        self._driver = driver
        trouble = partial(self._trouble, "ldp")
        self._streams = Streams(router.ldp, driver.turn, trouble)
        kinds = {IPV4_FAMILY: HelloSockets, IPV6_FAMILY: Ipv6HelloSockets}
        self._hellos = {each: kind(self._hello, trouble) for each, kind in kinds.items()}
        self._rsvp = RsvpSockets(self._rsvp_datagram, lambda *why: self._trouble("rsvp", *why))

    @property
    def idle(self) -> bool:
        return not self._streams.closing

    async def acquire(self, config: Config) -> None:
        """Get what `config` needs from the host, or raise HostError."""
        if any(interface.rsvp for interface in config.interfaces):
            self._rsvp.check_privilege()
        for each in sorted(config.ldp_families):
            await self._streams.listen(each)

    def trim(self, config: Config) -> None:
        """Let go of what `config` does not need: without LDP, port 646 is free for FRR."""
        self._streams.listen_only_in(config.ldp_families)
        # A SYN is answered before we know its link. AF11 does no harm on a terrestrial one.
        self._streams.mark_handshakes(signalling_dscp(any(i.satellite for i in config.interfaces)))

    def warn_of_host(self, config: Config) -> None:
        transports = self._router.ldp.discovery.transports
        for each in (f for f, own in transports.items() if own not in self._router.rib.addresses):
            log.warning(
                "no LDP session can open until %(own)s is on an interface: "
                "`ip address add %(own)s dev lo`, or set ldp.%(key)s",
                {"own": format_address(transports[each]), "key": _TRANSPORT_KEYS[each]},
            )
        names = [i.name for i in config.interfaces if i.ldp or i.rsvp]
        # The kernel routes what we pop, and shows us a transit Path only on its way through.
        if len(names) > 1 and 0 in (ip_setting(4, name, "forwarding") for name in names):
            log.warning("no LSP can cross this router: `sysctl net.ipv4.ip_forward=1` allows it")
        if len(names) > 1 and IPV6_FAMILY in transports and ip_setting(6, "all", "forwarding") == 0:
            log.warning("no IPv6 LSP can end here: `sysctl net.ipv6.conf.all.forwarding=1`")

    def perform(self, effect: Effect) -> None:
        match effect:
            case ldp.Write():
                self._streams.write(effect.connection, effect.data)
            case rsvp.SendDatagram():
                self._rsvp.send(effect.interface, effect.next_hop, effect.datagram)
            case ldp.SendHello():
                index, rest = effect.link.index if effect.link else 0, astuple(effect)[1:]
                self._hellos[family(effect.destination)].send(index, *rest)
            case ldp.SetPassword():
                self._streams.set_password(effect.remote, effect.password)
            case ldp.Connect():
                self._streams.connect(*astuple(effect))
            case ldp.Mark():
                self._streams.mark(effect.connection, effect.dscp, effect.least_ttl)
            case ldp.Disconnect():
                self._streams.disconnect(effect.connection)
            case ldp.ListenOn():
                for each, sockets in self._hellos.items():
                    sockets.listen_on(link for link, kind in effect.channels if kind == each)
            case rsvp.ListenOn():
                self._rsvp.listen_on(effect.links)
            case _:
                raise TypeError(f"nothing carries out {effect!r}")

    def _hello(
        self, interface: int, source: Address, destination: Address, data: bytes, ttl: int
    ) -> None:
        with self._driver.turn():
            self._router.ldp.discovery.receive(interface, source, destination, data, ttl)

    def _rsvp_datagram(self, interface: int, datagram: Datagram) -> None:
        with self._driver.turn():
            self._router.rsvp.receive(interface, datagram)

    def _trouble(self, protocol: str, reason: str, detail: str) -> None:
        with self._driver.turn():
            self._router.context.drop(protocol, reason, detail)
