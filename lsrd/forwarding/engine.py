"""A running engine: everything that it has made on the host, and its sockets."""

import itertools
import socket
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, suppress
from functools import partial

from lsrd.core.agenda import Timer
from lsrd.core.context import Context
from lsrd.forwarding import steering
from lsrd.forwarding.ebpf import Ebpf
from lsrd.forwarding.hairpin import create_hairpin, find_hairpin, remove_hairpin
from lsrd.forwarding.model import Accelerator, Attachment, Framing
from lsrd.forwarding.ports import Ports
from lsrd.forwarding.reconciler import Reconciler
from lsrd.forwarding.switch import EchoListener, Switch
from lsrd.forwarding.tables import Tables
from lsrd.linux.filters import Filters
from lsrd.linux.neighbours import Neighbours
from lsrd.linux.netlink import Requests
from lsrd.mpls.fib import Fib, Nhlfe
from lsrd.mpls.rib import NextHop, Rib
from lsrd.wire.address import Address
from lsrd.wire.mpls import ETHERTYPE_IPV4, ETHERTYPE_IPV6, ETHERTYPE_MPLS

Turn = Callable[[], AbstractContextManager[None]]

_HEADER = 14
_IP = (ETHERTYPE_IPV4, ETHERTYPE_IPV6)
_TAKEOVER_STEP, _RESOLVE_TIME = 0.05, 2.0
_BORROWED_FOR, _MOST_UNSENT = 10.0, 256


def clear_host(requests: Requests) -> None:
    """Remove all that an engine makes, this run's or a killed one's. The rule goes first."""
    steering.remove_rules(requests)
    remove_hairpin(requests)
    steering.remove_routes(requests)
    filters = Filters(requests)
    filters.remove(filters.ours())


def is_still_switching(requests: Requests) -> bool:
    """Whether a killed run's eBPF engine is."""
    hairpin = find_hairpin(requests)
    return bool(hairpin and any(f.interface in hairpin for f in Filters(requests).ours()))


class Engine:
    def __init__(
        self, context: Context, fib: Fib, rib: Rib, turn: Turn, ebpf: Ebpf | None, inherit: bool
    ) -> None:
        """Takes `ebpf` over. Raises OSError, having left nothing behind.

        With `inherit`, a killed run's programs go on switching until our tables are filled.
        """
        self._context = context
        self._rib = rib
        self._turn = turn
        self._ebpf = ebpf
        self._borrowed: dict[NextHop, Timer] = {}
        self._unsent: deque[tuple[Nhlfe, bytes, int]] = deque(maxlen=_MOST_UNSENT)
        self.on_echo: EchoListener = lambda *_: None
        self._attached: dict[int, Attachment] = {}
        self._wanted: dict[int, Attachment] = {}
        self._present: set[int] = set()
        with ExitStack() as cleanup:
            if ebpf:
                cleanup.callback(ebpf.object.close)
            requests = Requests()
            cleanup.callback(requests.close)
            cleanup.callback(clear_host, requests)
            self._filters = Filters(requests)
            self._inherited = self._filters.ours() if inherit else []
            self._hairpin = near, far = (inherit and find_hairpin(requests)) or create_hairpin(
                requests
            )
            neighbours = Neighbours(requests, self._resolved)
            cleanup.callback(neighbours.close)
            self._ports = Ports(near, far)
            cleanup.callback(self._ports.close)
            self.tables = Tables(fib, rib, neighbours, ebpf or Accelerator())
            self._switch = Switch(self.tables, self._ports, time.monotonic)
            self._switch.on_echo = self._echo
            self.tables.seed = context.random.getrandbits(32)
            for ethertype in _IP:
                self._ports.listen(far, ethertype, socket.PACKET_OTHERHOST, self._steered)
            if ebpf:
                ebpf.connect(near, far, self.tables.seed)
                self._ports.listen(far, ETHERTYPE_MPLS, socket.PACKET_OTHERHOST, self._passed_up)
            self._steering = steering.Steering(requests, near, inherit)
            self._reconciler = Reconciler(context, fib, self.tables, self._steering)
            self._takeover = Timer(context, self._take_over, itertools.count())
            cleanup.callback(self._takeover.cancel)
            if not self._inherited:
                self._attach_hairpin()
            self._reconciler.start()
            cleanup.callback(self._reconciler.stop)
            cleanup.callback(self._stop_borrowing)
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
        self._wanted = wanted
        if self._inherited:
            self._takeover.hasten(self._context.now + _TAKEOVER_STEP)
        else:
            self._attach_wanted()

    def inject(self, nhlfe: Nhlfe, packet: bytes, ttl: int) -> None:
        """Send a packet of our own down an LSP, which need have no entry in the tables."""
        if (hop := nhlfe.egress.hop) not in self._borrowed:
            self.tables.hops.hold_hop(hop)
            self._borrowed[hop] = Timer(self._context, self._give_back, hop)
        self._borrowed[hop].start(_BORROWED_FOR)
        if not self._switch.inject(nhlfe, packet, ttl):
            self._unsent.append((nhlfe, packet, ttl))

    def _give_back(self, hop: NextHop) -> None:
        del self._borrowed[hop]
        self._take_unsent(hop)
        self.tables.hops.release_hop(hop)

    def _stop_borrowing(self) -> None:
        for timer in self._borrowed.values():
            timer.cancel()

    def _take_unsent(self, hop: NextHop) -> list[tuple[Nhlfe, bytes, int]]:
        waiting = list(self._unsent)
        self._unsent.clear()
        self._unsent.extend(each for each in waiting if each[0].egress.hop != hop)
        return [each for each in waiting if each[0].egress.hop == hop]

    def _echo(
        self, interface: int, label: int | None, nhlfe: Nhlfe | None, packet: bytes, depth: int
    ) -> None:
        with self._turn():
            self.on_echo(interface, label, nhlfe, packet, depth)

    def _bare_echo(self, interface: int, frame: bytes) -> None:
        """After penultimate-hop popping. The kernel drops it, as it is for 127.0.0.0/8."""
        self._echo(interface, None, None, frame[_HEADER:], 1)

    def _take_over(self, tries: Iterator[int]) -> None:
        unresolved = not all(each.header for each in self.tables.hops.adjacencies.values())
        if self._context.busy or (unresolved and next(tries) * _TAKEOVER_STEP < _RESOLVE_TIME):
            self._takeover.start(_TAKEOVER_STEP)
            return
        inherited, self._inherited = self._inherited, []
        self._attach_hairpin()
        self._attach_wanted()
        self._filters.remove(inherited)
        self._steering.drop_inherited()
        self._context.info("forwarding", "took over from the programs of the last run")

    def _attach_hairpin(self) -> None:
        if ebpf := self._ebpf:
            near, far = self._hairpin
            for ethertype in _IP:
                self._filters.attach(far, ethertype, ebpf.object.program("steered"))
                self._filters.attach(near, ethertype, ebpf.object.program("shortcut"), egress=True)

    def _attach_wanted(self) -> None:
        wanted, interfaces = self._wanted, self._rib.interfaces
        for index in wanted.keys() - self._attached.keys():
            try:
                self._attach(index, wanted[index])
            except OSError as error:
                text = f"{interfaces[index].name}: cannot take labelled packets: {error}"
                self._context.warn_rarely("forwarding", "attach", text)
            else:
                self._attached[index] = wanted[index]

    def _attach(self, index: int, attachment: Attachment) -> None:
        self._ports.listen_for_echoes(index, partial(self._bare_echo, index))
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
        self._ports.stop_listening(index, ETHERTYPE_IPV4)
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
            for each in self._take_unsent(hop) if hop in self._borrowed else ():
                self._switch.inject(*each)
