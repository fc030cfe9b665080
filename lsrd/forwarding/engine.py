"""A running engine: everything that it has made on the host, kept in place."""

import itertools
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack
from functools import partial

from lsrd.core.agenda import Timer
from lsrd.core.context import Context
from lsrd.forwarding import hairpin
from lsrd.forwarding.ebpf import Ebpf
from lsrd.forwarding.hooks import Hooks
from lsrd.forwarding.injector import Injector
from lsrd.forwarding.links import Links
from lsrd.forwarding.model import Accelerator, Attachment
from lsrd.forwarding.ports import Ports
from lsrd.forwarding.reconciler import Reconciler
from lsrd.forwarding.routes import KernelRoutes, remove_routes
from lsrd.forwarding.rules import remove_rules
from lsrd.forwarding.steering import Steering
from lsrd.forwarding.switch import EchoListener, Switch
from lsrd.forwarding.tables import Tables
from lsrd.linux.neighbours import Neighbours
from lsrd.linux.netlink import Requests
from lsrd.mpls.fib import Fib, Nhlfe
from lsrd.mpls.rib import NextHop, Rib
from lsrd.wire.mpls import ETHERTYPE_IPV4, ETHERTYPE_IPV6, ETHERTYPE_MPLS

Turn = Callable[[], AbstractContextManager[None]]

_TAKEOVER_STEP, _RESOLVE_TIME = 0.05, 2.0
_CHECK_PERIOD = 1.0


def clear_host(requests: Requests, hooks: Hooks | None = None) -> None:
    """Remove all that an engine makes, this run's or a killed one's. What diverts goes first."""
    remove_rules(requests)
    (hooks or Hooks(requests)).remove_all()
    hairpin.remove(requests)
    remove_routes(requests)


def is_still_switching(requests: Requests) -> bool:
    """Whether a killed run's eBPF engine is."""
    return any(map(Hooks(requests).is_on, hairpin.find(requests) or ()))


class Engine:
    def __init__(
        self,
        context: Context,
        fib: Fib,
        rib: Rib,
        turn: Turn,
        ebpf: Ebpf | None,
        inherit: bool,
        on_echo: EchoListener,
        on_checked: Callable[[], None],
    ) -> None:
        """Takes `ebpf` over. Raises OSError, having left nothing behind.

        With `inherit`, a killed run's programs go on switching until our tables are filled.
        """
        self._context = context
        self._rib = rib
        self._turn = turn
        self._ebpf = ebpf
        self._inheriting = inherit
        self._on_echo = on_echo
        self._on_checked = on_checked
        self._present: set[int] = set()
        with ExitStack() as cleanup:
            if ebpf:
                cleanup.callback(ebpf.close)
            requests = Requests()
            cleanup.callback(requests.close)
            self._hooks = Hooks(requests, ebpf.hooked if ebpf else ())
            cleanup.callback(clear_host, requests, self._hooks)
            found = hairpin.find(requests) if inherit else None
            self._hairpin = near, far = found or hairpin.create(requests)
            neighbours = Neighbours(requests, self._resolved)
            cleanup.callback(neighbours.close)
            self._ports = Ports(near, far, marked=ebpf is not None)
            cleanup.callback(self._ports.close)
            on_new_exit = partial(context.soon, self._check_links)
            self.tables = Tables(fib, rib, neighbours, ebpf or Accelerator(), on_new_exit)
            self.tables.seed = context.random.getrandbits(32)
            self._switch = Switch(self.tables, self._ports, time.monotonic, self._echo)
            for ethertype in (ETHERTYPE_IPV4, ETHERTYPE_IPV6, ETHERTYPE_MPLS):
                self._ports.listen(far, ethertype, socket.PACKET_OTHERHOST, self._crossed)
            if ebpf:
                ebpf.connect(near, far, self.tables.seed)
                self._hooks.sign()
                if not inherit:
                    self._hook_hairpin(ebpf)
            self._routes = KernelRoutes(requests, near, ebpf, self._refused)
            self.transparent = self._routes.transparent
            """Whether netfilter sees the real interface of every packet."""
            self.steering = Steering(context, self.tables, self._routes, self.transparent)
            self._reconciler = Reconciler(context, fib, self.tables, self.steering)
            accelerated = (ebpf, self._hooks) if ebpf else None
            self.links = Links(context, self.tables, self._switch, self._ports, accelerated)
            self.injector = Injector(context, self.tables.hops, self._switch)
            self._takeover = Timer(context, self._take_over, itertools.count())
            self._check = Timer(context, self._check_host)
            self._check.start(_CHECK_PERIOD)
            self._reconciler.start()
            for stop in (self._takeover.cancel, self._check.cancel, self.injector.stop):
                cleanup.callback(stop)
            cleanup.callback(self._reconciler.stop)
            cleanup.callback(self.links.by_index.clear)  # A check of them may be due.
            self.close = cleanup.pop_all().close

    @property
    def damaged(self) -> bool:
        """Whether someone has deleted the hairpin, or taken it down."""
        ends = [self._rib.interfaces.get(index) for index in self._hairpin]
        return bool(self._present.intersection(self._hairpin)) and not all(e and e.up for e in ends)

    def set_interfaces(self, wanted: dict[int, Attachment]) -> None:
        """Switch labelled packets from these, and no others."""
        interfaces = self._rib.interfaces
        for index in self._present - interfaces.keys():
            self._ports.forget(index)
            self.tables.exits.discard(index)
        self._present = {n for n, i in interfaces.items() if i.up or n not in self._hairpin}
        self._reconciler.interfaces_changed({n: wanted[n].framing for n in wanted})
        self.links.set(wanted)
        if self._inheriting:
            self._takeover.hasten(self._context.now + _TAKEOVER_STEP)
        self._check_links()

    def _check_links(self) -> None:
        if not self._inheriting:
            self.links.check()
        # With a map full, the program cannot tell which packets are of a FEC.
        overflowed = self._ebpf is not None and self._ebpf.incomplete
        self._reconciler.follow(frozenset() if overflowed else self.links.followed)

    def _check_host(self) -> None:
        self._check.start(_CHECK_PERIOD)
        if self._inheriting or self.damaged:
            return
        self._check_links()
        try:
            removed, doubtful = self._routes.mend()
            removed |= self._hook_hairpin(self._ebpf) if self._ebpf else False
            hairpin.enable_ipv6()
        except OSError as error:
            self._refused(error)
            return
        if removed:
            text = "something removed our rules, routes or filters; putting them back"
            self._context.warn_rarely("forwarding", "removed", text)
        if doubtful:
            self._reconciler.divert_again()
        self._on_checked()

    def _hook_hairpin(self, ebpf: Ebpf) -> bool:
        near, far = self._hairpin
        at_far = self._hooks.keep(far, False, ebpf.in_hairpin)
        return self._hooks.keep(near, True, ebpf.in_hairpin) or at_far

    def _take_over(self, tries: Iterator[int]) -> None:
        assert self._ebpf
        unresolved = not all(each.header for each in self.tables.hops.adjacencies.values())
        if self._context.busy or (unresolved and next(tries) * _TAKEOVER_STEP < _RESOLVE_TIME):
            self._takeover.start(_TAKEOVER_STEP)
            return
        self._inheriting = False
        self._hook_hairpin(self._ebpf)
        self._check_links()
        self._hooks.remove_earlier()
        self._routes.drop_inherited()
        self._context.info("forwarding", "took over from the programs of the last run")

    def _refused(self, error: OSError) -> None:
        text = f"the kernel refused a route or rule, whose packets go as IP: {error.strerror}"
        self._context.warn_rarely("forwarding", "route", text)

    def _echo(
        self, interface: int, label: int | None, nhlfe: Nhlfe | None, packet: bytes, depth: int
    ) -> None:
        with self._turn():
            self._on_echo(interface, label, nhlfe, packet, depth)

    def _crossed(self, frame: bytes) -> None:
        envelope, packet = hairpin.open_envelope(frame)
        if envelope.errand is not hairpin.Errand.TO_PYTHON:
            self._switch.steered(packet, envelope.path, envelope.matched)
        elif not envelope.labelled:
            self._echo(envelope.interface, None, None, packet, 1)
        elif not self._switch.labelled(envelope.interface, envelope.source, packet):
            self._ports.give_back(envelope.interface, envelope.source, packet)

    def _resolved(self, hop: NextHop, mac: bytes) -> None:
        with self._turn():
            self.tables.resolved(hop, mac)
            self.injector.resolved(hop)
