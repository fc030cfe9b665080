"""Keeps the engine on the interfaces that carry labels, whatever else is done to them.

Where an eBPF program cannot be the first to see a link's packets, there is another way: a socket
takes the labelled ones that arrive, and routes bring the engine those that leave.
"""

import socket
from dataclasses import dataclass, field
from functools import partial

from lsrd.core.context import Context
from lsrd.forwarding import offloads
from lsrd.forwarding.ebpf import Ebpf
from lsrd.forwarding.hooks import Hooks
from lsrd.forwarding.model import NO_ADDRESS, Attachment, Framing, Outcome, sender_in_udp
from lsrd.forwarding.ports import Ports
from lsrd.forwarding.switch import Switch
from lsrd.forwarding.tables import Tables
from lsrd.linux.bpf import Program
from lsrd.linux.sockets import takes_mpls
from lsrd.mpls.interfaces import Interface
from lsrd.mpls.rib import NextHop, is_attached
from lsrd.wire import echo
from lsrd.wire.address import Address
from lsrd.wire.mpls import ETHERTYPE_IPV4, ETHERTYPE_MPLS

_HEADER = 14


@dataclass(slots=True)
class Link:
    attachment: Attachment
    name: str
    swaps_in_python: str | None = None
    """Under eBPF, what keeps its program from the link's ingress."""
    needs_routes: str | None = None
    """Likewise from its egress."""
    fault: str | None = None
    """Why no labelled packet can be taken from it."""
    hooked: set[bool] = field(default_factory=set)


class Links:
    def __init__(
        self,
        context: Context,
        tables: Tables,
        switch: Switch,
        ports: Ports,
        ebpf: tuple[Ebpf, Hooks] | None,
    ) -> None:
        self._context = context
        self._tables = tables
        self._switch = switch
        self._ports = ports
        self._ebpf = ebpf
        self.by_index: dict[int, Link] = {}

    @property
    def followed(self) -> frozenset[int]:
        """Those whose FECs need no routes. That takes both programs, as the one at the ingress
        stands in for the MTU that a route would give TCP."""
        links = self.by_index.items() if self._ebpf else ()
        return frozenset(n for n, link in links if not (link.needs_routes or link.swaps_in_python))

    def set(self, wanted: dict[int, Attachment]) -> None:
        for index, link in list(self.by_index.items()):
            if wanted.get(index) != link.attachment:
                self._drop(index)
        for index, attachment in wanted.items():
            self.by_index.setdefault(index, Link(attachment, ""))
        self._switch.satellites = frozenset(n for n, each in wanted.items() if each.satellite)

    def check(self) -> None:
        """Attach what is not attached, and read again what the host may have changed."""
        shared = set()
        for index, link in self.by_index.items():
            interface = self._tables.rib.interfaces[index]
            link.name = interface.name
            if takes_mpls(interface.name):
                shared.add(index)
            if self._ebpf:
                self._ebpf[0].set_link(index, (interface, link.attachment, index in shared))
                self._hook(index, link, *self._ebpf)
            try:
                self._listen(interface, link)
            except OSError as error:
                link.fault = f"cannot take labelled packets: {error.strerror or error}"
            else:
                link.fault = None
        self._switch.shared = frozenset(shared)

    def _hook(self, index: int, link: Link, ebpf: Ebpf, hooks: Hooks) -> None:
        def keep(egress: bool, program: Program) -> str | None:
            try:
                if hooks.keep(index, egress, program) and egress in link.hooked:
                    text = f"{link.name}: something removed or displaced our program; it is back"
                    self._context.warn_rarely("forwarding", "displaced", text)
            except OSError as error:
                return error.strerror or str(error)
            link.hooked.add(egress)
            return None

        link.swaps_in_python = keep(False, ebpf.arriving)
        if index in self._tables.exits:  # Else the program would only slow the link's packets.
            link.needs_routes = keep(True, ebpf.leaving)

    def _listen(self, interface: Interface, link: Link) -> None:
        ports, index, start = self._ports, interface.index, _HEADER * (interface.mac is not None)
        in_python = self._ebpf is None or link.swaps_in_python is not None
        if in_python:
            ports.listen_for_echoes(index, partial(self._echo, index, start))
        else:
            ports.stop_listening(index, ETHERTYPE_IPV4)
        if link.attachment.framing is Framing.UDP:
            ports.listen_udp(index, partial(self._unwrapped, index))
        elif in_python:
            handle = partial(self._labelled, index, start)
            ports.listen(index, ETHERTYPE_MPLS, socket.PACKET_HOST, handle, offloads=True)
        else:
            ports.stop_listening(index, ETHERTYPE_MPLS)

    def _drop(self, index: int) -> None:
        del self.by_index[index]
        self._ports.stop_listening(index, ETHERTYPE_MPLS)
        self._ports.stop_listening(index, ETHERTYPE_IPV4)
        if self._ebpf:
            self._ebpf[0].set_link(index, None)
            self._ebpf[1].detach(index)

    def _labelled(self, index: int, start: int, received: bytes) -> None:
        """The kernel has a copy of its own, so nothing need be given back to it."""
        for frame in offloads.finish(received, start):
            self._switch.labelled(index, frame[6:12] if start else NO_ADDRESS, frame[start:])

    def _echo(self, index: int, start: int, frame: bytes) -> None:
        """After penultimate-hop popping. The kernel drops it, as it is for 127.0.0.0/8."""
        if echo.is_request(frame[start:]):
            self._switch.on_echo(index, None, None, frame[start:], 1)

    def _unwrapped(self, index: int, source: Address, packet: bytes) -> None:
        """Any host could have sent it, so it must come from the link itself."""
        rib = self._tables.rib
        _, hops = rib.lookup(source) or (None, ())
        is_near = is_attached(hops) and any(hop.interface == index for hop in hops)
        if is_near or index in self._switch.satellites or rib.prefixes_via(NextHop(index, source)):
            self._switch.labelled(index, sender_in_udp(source), packet)
        else:
            self._tables.outcomes[Outcome.UNKNOWN_SOURCE] += 1
