"""A whole router without I/O: the cores, and what ties them to configuration and interfaces."""

from collections.abc import Callable
from collections.abc import Set as AbstractSet

from lsrd.core.context import Context
from lsrd.core.pool import Pool
from lsrd.daemon.config import Config
from lsrd.daemon.interface_states import RUNNING, link_of, obstacle, state_of
from lsrd.daemon.kernel_labels import KernelLabels
from lsrd.forwarding.tables import Tables
from lsrd.ldp.speaker import LdpSpeaker
from lsrd.mpls.fib import Fib
from lsrd.mpls.interfaces import Links
from lsrd.mpls.rib import NextHop, Rib
from lsrd.oam.responder import Responder
from lsrd.rsvp.speaker import RsvpSpeaker
from lsrd.sisap.manager import QidManager
from lsrd.sisap.queue import Holds
from lsrd.wire.address import Address, Prefix, to_address

__all__ = ["RUNNING", "Router"]


class Router:
    """Idle until `configure` is first called, so that the RIB can be filled before that."""

    def __init__(self, context: Context, config: Config, labels: Pool) -> None:
        router_id = to_address(config.router_id)
        self.context = context
        self.config = config
        self.labels = labels
        self.rib = Rib(context)
        self.fib = Fib()
        self.qids = QidManager(context, config.sisap, self)
        self.ldp = LdpSpeaker(context, router_id, self.rib, labels, self.fib, self.qids)
        self.rsvp = RsvpSpeaker(context, router_id, self.rib, labels, self.fib, self.qids)
        self.responder = Responder(context, self.rib, self.ldp, self.rsvp)
        movers = self.ldp.distribution.vacate, self.rsvp.vacate
        self.label_listener = KernelLabels(context, labels, self.fib, movers)
        self._faults: dict[str, str] = {}
        self.interface_states: dict[str, str] = {}
        """For each configured interface, `RUNNING` or what keeps it from that."""
        self.added_tunnels: set[str] = set()
        """The names of those in `config` that are not from the file."""
        self.engine = "none"
        self.engine_reason = ""
        self.installed: Tables | None = None
        """The running engine's tables, which have the counters."""
        self.on_interfaces: list[Callable[[], None]] = []
        self.running = False
        self.fib.on_terminal = self._identify

    @property
    def kernel_labels(self) -> AbstractSet[int]:
        """The incoming labels of the kernel's own MPLS routes. The set is kept up to date."""
        return self.labels.withheld

    def configure(self, config: Config) -> None:
        """Each core compares the new settings with its own, and acts on the difference alone."""
        old, self.config, self.running = self.config, config, True
        self.context.limits = config.limits
        self.rib.on_prefix = self._route_changed
        self.rib.on_interfaces = self._review_interfaces
        self.qids.configure(config.sisap)
        self.ldp.configure(config.ldp, {i.name: i.for_ldp for i in config.interfaces if i.ldp})
        self.rsvp.configure(config.rsvp, {i.name: i.for_rsvp for i in config.interfaces if i.rsvp})
        self.rsvp.configure_te(config.te)
        self.rsvp.set_tunnels(config.tunnels)
        if (old.sisap.classes, old.diffserv) != (config.sisap.classes, config.diffserv):
            self.rsvp.reconsider()
        self._review_interfaces()

    def set_faults(self, faults: dict[str, str]) -> None:
        """By name, every interface on which the engine cannot take labelled packets, and why."""
        if faults != self._faults:
            self._faults = dict(faults)
            self._review_interfaces()

    def shut_down(self) -> None:
        """Say goodbye. The QIDs are closed once `qids.ports` is empty."""
        self.running = False
        self.rsvp.shut_down()
        self.ldp.shut_down()
        self.qids.set_interfaces({})

    def unready(self) -> str | None:
        """What keeps the router from carrying traffic. A terrestrial link that is down does not."""
        if not self.running:
            return "lsrd is starting or stopping"
        for settings in self.config.interfaces:
            state, port = self.interface_states[settings.name], self.qids.ports.get(settings.name)
            if settings.satellite and state != RUNNING:
                return f"{settings.name}: {state}"
            if port and (port.outage or port.signalling.holds is not Holds.YES):
                return f"{settings.name}: the modem carries no signalling"
        return None if RUNNING in self.interface_states.values() else "no interface is up"

    def ports_changed(self) -> None:
        self._review_interfaces()

    def is_terminal(self, interface: str, address: Address) -> bool:
        indexes = (i.index for i in self.rib.interfaces.values() if i.name == interface)
        return any(NextHop(index, address) in self.fib.terminals for index in indexes)

    def forwarded_octets(self, qid: int) -> int:
        return self.installed.count_queue(qid).octets if self.installed else 0

    def _route_changed(self, prefix: Prefix) -> None:
        self.ldp.distribution.route_changed(prefix)
        self.rsvp.route_changed(prefix)
        self.fib.watcher.prefix_changed(prefix)

    def _identify(self, terminal: NextHop) -> None:
        if (name := self.rib.interface_name(terminal.interface)) and terminal.gateway:
            self.qids.identify(name, terminal.gateway)

    def _review_interfaces(self) -> None:
        if not self.running:
            return
        present = self.rib.interfaces_by_name()
        configured = self.config.interfaces
        modems = [i for i in configured if i.satellite and i.name in present]
        self.qids.set_interfaces({i.name: i.encapsulation == "udp" for i in modems})
        self.fib.treatments.configure(self.config.diffserv, self.qids.class_qids())
        barred = {
            i.name: why
            for i in configured
            if i.name in present
            and (why := obstacle(self.config, i, present[i.name], self._faults.get(i.name)))
        }
        states: dict[str, str] = {}
        ldp: Links = {}
        rsvp: Links = {}
        for settings in configured:
            name = settings.name
            lack = self.qids.hindrance(name)
            state = states[name] = state_of(settings, present.get(name), barred.get(name), lack)
            if state != self.interface_states.get(name):
                tell = self.context.warn if state == barred.get(name) else self.context.info
                tell("interface", f"{name}: {state}", "interface")
            if state == RUNNING:
                link = link_of(settings, present[name])
                if settings.ldp:
                    ldp[link.index] = link
                if settings.rsvp and link.address:
                    rsvp[link.index] = link
        self.interface_states = states
        self.rsvp.set_links(rsvp)
        self.ldp.distribution.set_addresses(self.rib.addresses)
        self.ldp.set_barred(frozenset(present[name].index for name in barred))
        self.ldp.set_links(ldp)
        outages = {name for name, port in self.qids.ports.items() if port.outage}
        self.ldp.distribution.economy.spans.set_outages(outages)
        self.rsvp.set_outages(outages)
        for listener in self.on_interfaces:
            listener()
