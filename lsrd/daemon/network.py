"""Joins the protocol cores to their sockets."""

import logging

from lsrd.core.context import Effect
from lsrd.daemon.config import Config
from lsrd.daemon.driver import Driver
from lsrd.daemon.router import Router
from lsrd.ldp import effects as ldp
from lsrd.linux.datagrams import HelloSockets, RsvpSockets
from lsrd.linux.sockets import ipv4_setting
from lsrd.linux.streams import Streams
from lsrd.mpls.interfaces import signalling_dscp
from lsrd.rsvp import outbox as rsvp
from lsrd.wire.address import Address, format_address
from lsrd.wire.ipv4 import Datagram

log = logging.getLogger("lsrd.daemon")


class Network:
    def __init__(self, router: Router, driver: Driver) -> None:
        self._router = router
        self._driver = driver
        self._streams = Streams(router.ldp, driver.turn)
        self._hellos = HelloSockets(self._hello, lambda *why: self._trouble("ldp", *why))
        self._rsvp = RsvpSockets(self._rsvp_datagram, lambda *why: self._trouble("rsvp", *why))

    @property
    def idle(self) -> bool:
        return not self._streams.closing

    async def acquire(self, config: Config) -> None:
        """Get what `config` needs from the host, or raise HostError."""
        if any(interface.rsvp for interface in config.interfaces):
            self._rsvp.check_privilege()
        if any(interface.ldp for interface in config.interfaces):
            await self._streams.listen()

    def trim(self, config: Config) -> None:
        """Let go of what `config` does not need: without LDP, port 646 is free for FRR."""
        links = [interface for interface in config.interfaces if interface.ldp]
        if not links:
            self._streams.stop_listening()
        # A SYN is answered before we know its link. AF11 does no harm on a terrestrial one.
        self._streams.mark_handshakes(signalling_dscp(any(link.satellite for link in links)))

    def warn_of_host(self, config: Config) -> None:
        transport = self._router.ldp.discovery.transport
        if any(i.ldp for i in config.interfaces) and transport not in self._router.rib.addresses:
            log.warning(
                "no LDP session can open until %(own)s is on an interface: "
                "`ip address add %(own)s/32 dev lo`, or set ldp.transport_address",
                {"own": format_address(transport)},
            )
        names = [i.name for i in config.interfaces if i.ldp or i.rsvp]
        # The kernel routes what we pop, and shows us a transit Path only on its way through.
        if len(names) > 1 and 0 in (ipv4_setting(name, "forwarding") for name in names):
            log.warning("no LSP can cross this router: `sysctl net.ipv4.ip_forward=1` allows it")

    def perform(self, effect: Effect) -> None:
        match effect:
            case ldp.Write():
                self._streams.write(effect.connection, effect.data)
            case rsvp.SendDatagram():
                self._rsvp.send(effect.interface, effect.next_hop, effect.datagram)
            case ldp.SendHello():
                self._hellos.send(effect.link, effect.pdu)
            case ldp.Connect():
                self._streams.connect(effect.connection, effect.local, effect.remote, effect.dscp)
            case ldp.Mark():
                self._streams.mark(effect.connection, effect.dscp)
            case ldp.Disconnect():
                self._streams.disconnect(effect.connection)
            case ldp.ListenOn():
                self._hellos.listen_on(effect.links)
            case rsvp.ListenOn():
                self._rsvp.listen_on(effect.links)
            case _:
                raise TypeError(f"nothing carries out {effect!r}")

    def _hello(self, interface: int, source: Address, destination: Address, data: bytes) -> None:
        with self._driver.turn():
            self._router.ldp.discovery.receive(interface, source, destination, data)

    def _rsvp_datagram(self, interface: int, datagram: Datagram) -> None:
        with self._driver.turn():
            self._router.rsvp.inbox.receive(interface, datagram)

    def _trouble(self, protocol: str, reason: str, detail: str) -> None:
        with self._driver.turn():
            self._router.context.drop(protocol, reason, detail)
