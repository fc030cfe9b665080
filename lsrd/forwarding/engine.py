"""A running engine: everything that it has made on the host, and its sockets."""

import socket
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from functools import partial

from lsrd.core.context import Context
from lsrd.forwarding import steering
from lsrd.forwarding.ebpf import Ebpf
from lsrd.forwarding.hairpin import create_hairpin, remove_hairpin
from lsrd.forwarding.model import Accelerator, Attachment, Framing
from lsrd.forwarding.ports import Ports
from lsrd.forwarding.reconciler import Reconciler
from lsrd.forwarding.switch import Switch
from lsrd.forwarding.tables import Tables
from lsrd.linux.filters import Filters
from lsrd.linux.neighbours import Neighbours
from lsrd.linux.netlink import Requests
from lsrd.mpls.fib import Fib
from lsrd.mpls.rib import NextHop, Rib
from lsrd.wire.address import Address
from lsrd.wire.mpls import ETHERTYPE_IPV4, ETHERTYPE_MPLS

Turn = Callable[[], AbstractContextManager[None]]

_HEADER = 14


def clear_host(requests: Requests) -> None:
    """Remove all that an engine makes, this run's or a killed one's. The rule goes first."""
    steering.remove_rule(requests)
    remove_hairpin(requests)
    steering.remove_routes(requests)
    Filters(requests).detach_all()


class Engine:
    def __init__(self, context: Context, fib: Fib, rib: Rib, turn: Turn, ebpf: Ebpf | None) -> None:
        """Takes `ebpf` over. Raises OSError, having left nothing behind."""
        self._context = context
        self._rib = rib
        self._turn = turn
        self._ebpf = ebpf
        self._attached: dict[int, Attachment] = {}
        self._present: set[int] = set()
        with ExitStack() as cleanup:
            if ebpf:
                cleanup.callback(ebpf.object.close)
            requests = Requests()
            cleanup.callback(requests.close)
            cleanup.callback(clear_host, requests)
            self._filters = Filters(requests)
            self._hairpin = near, far = create_hairpin(requests)
            neighbours = Neighbours(requests, self._resolved)
            cleanup.callback(neighbours.close)
            self._ports = Ports(near, far)
            cleanup.callback(self._ports.close)
            self.tables = Tables(fib, rib, neighbours, ebpf or Accelerator())
            self._switch = Switch(self.tables, self._ports, time.monotonic)
            self._ports.listen(far, ETHERTYPE_IPV4, socket.PACKET_OTHERHOST, self._steered)
            if ebpf:
                ebpf.connect(near, far)
                self._ports.listen(far, ETHERTYPE_MPLS, socket.PACKET_OTHERHOST, self._passed_up)
                self._filters.attach(far, ETHERTYPE_IPV4, ebpf.object.program("steered"))
                shortcut = ebpf.object.program("shortcut")
                self._filters.attach(near, ETHERTYPE_IPV4, shortcut, egress=True)
            self._reconciler = Reconciler(
                context, fib, self.tables, steering.Steering(requests, near)
            )
            self._reconciler.start()
            cleanup.callback(self._reconciler.stop)
            self.close = cleanup.pop_all().close

    @property
    def damaged(self) -> bool:
        """Whether someone has deleted the hairpin, or taken it down, and so the routes too."""
        ends = [self._rib.interfaces.get(index) for index in self._hairpin]
        return bool(self._present.intersection(self._hairpin)) and not all(e and e.up for e in ends)

    def set_interfaces(self, wanted: dict[int, Attachment]) -> None:
        """Switch labelled packets from these, and no others."""
        interfaces = self._rib.interfaces
        for index in self._present - interfaces.keys():
            self._ports.forget(index)
        self._present = {n for n, i in interfaces.items() if i.up or n not in self._hairpin}
        self._reconciler.interfaces_changed({n: wanted[n].framing for n in wanted})
        self._switch.satellites = frozenset(index for index in wanted if wanted[index].satellite)
        for index, attachment in list(self._attached.items()):
            if wanted.get(index) != attachment:
                del self._attached[index]
                self._detach(index)
        for index in wanted.keys() - self._attached.keys():
            try:
                self._attach(index, wanted[index])
            except OSError as error:
                text = f"{interfaces[index].name}: cannot take labelled packets: {error}"
                self._context.warn_rarely("forwarding", "attach", text)
            else:
                self._attached[index] = wanted[index]

    def _attach(self, index: int, attachment: Attachment) -> None:
        if attachment.framing is Framing.UDP:
            self._ports.listen_udp(index, partial(self._unwrapped, index))
        elif self._ebpf:
            name = "from_satellite" if attachment.satellite else "from_link"
            self._filters.attach(index, ETHERTYPE_MPLS, self._ebpf.object.program(name))
        else:
            handle = partial(self._labelled, index)
            self._ports.listen(index, ETHERTYPE_MPLS, socket.PACKET_HOST, handle)

    def _detach(self, index: int) -> None:
        self._ports.stop_listening(index, ETHERTYPE_MPLS)
        with suppress(OSError):  # It may be gone.
            self._filters.detach(index)

    def _labelled(self, interface: int, frame: bytes) -> None:
        self._switch.labelled(interface, frame[6:12], frame[_HEADER:])

    def _unwrapped(self, interface: int, source: Address, packet: bytes) -> None:
        terminal = self.tables.link_address(NextHop(interface, source))
        self._switch.labelled(interface, terminal or b"", packet)

    def _passed_up(self, frame: bytes) -> None:
        self._labelled(int.from_bytes(frame[:6]), frame)

    def _steered(self, frame: bytes) -> None:
        self._switch.steered(frame[_HEADER:])

    def _resolved(self, hop: NextHop, mac: bytes) -> None:
        with self._turn():
            self.tables.resolved(hop, mac)
