"""The QID manager: one port for each satellite interface."""

from collections import Counter
from collections.abc import Callable

from lsrd.core.context import Context
from lsrd.core.pool import Pool
from lsrd.mpls.fib import Egress
from lsrd.mpls.rib import NextHop
from lsrd.sisap.calls import Answer, CallBackend, Calls, QueueRequest, StopBackend
from lsrd.sisap.port import Port
from lsrd.sisap.primitives import CapacityChanged, Cause, Indication, ModemRestarted, QidLost
from lsrd.sisap.queue import Kind, Queue
from lsrd.sisap.settings import SisapSettings
from lsrd.wire.address import Address

_LAST_QID = 2**20 - 1  # A QID has 24 bits; one for each label is enough.
_INDICATION_NAMES = {
    CapacityChanged: "capacity_changed",
    QidLost: "qid_lost",
    ModemRestarted: "modem_restarted",
}


class QidManager:
    def __init__(
        self, context: Context, settings: SisapSettings, on_ready: Callable[[], None]
    ) -> None:
        self._context = context
        self._settings = settings
        self._on_ready = on_ready
        self._qids = Pool(1, _LAST_QID)
        self._wanted: set[str] = set()
        self.calls = Calls(context)
        self.ports: dict[str, Port] = {}
        self.indications: Counter[tuple[str, str]] = Counter()
        """By interface and kind."""

    def configure(self, settings: SisapSettings) -> None:
        self._settings = settings
        for port in self.ports.values():
            port.configure(settings)

    def set_interfaces(self, names: set[str]) -> None:
        """Run a port on each of these. One that is closing finishes before its heir starts."""
        self._wanted = names
        for name, port in self.ports.items():
            if name not in names and not port.closing:
                port.close()
        for name in sorted(names - self.ports.keys()):
            self.ports[name] = Port(
                name, self._context, self._settings, self.calls, self._qids, self._port_changed
            )

    def is_ready(self, interface: str) -> bool:
        port = self.ports.get(interface)
        return port is not None and port.ready and not port.closing

    def identify(self, interface: str, address: Address) -> None:
        """Learn the BSM_ID of a neighbour that sends to us."""
        if (port := self.ports.get(interface)) and address not in port.resolver.cache:
            port.resolver.resolve(address, lambda answer: None)

    def add_queue(self, interface: str, hop: NextHop, kind: Kind, name: str) -> Queue | None:
        """A queue toward `hop`, to be opened with `want`. None if there can be none now."""
        if not self.is_ready(interface):
            return None
        return self.ports[interface].add(kind, name, Egress(hop))

    def answer(self, call: CallBackend, answer: Answer) -> None:
        in_time = self.calls.finish(call.id, answer)
        port = self.ports.get(call.interface)
        if port and not in_time and answer is Cause.SUCCESS:
            assert isinstance(call.request, QueueRequest)
            port.carried_out_late(call.request.qid)

    def indication(self, interface: str, indication: Indication) -> None:
        name = next(n for kind, n in _INDICATION_NAMES.items() if isinstance(indication, kind))
        self.indications[interface, name] += 1
        if port := self.ports.get(interface):
            port.indication(indication)

    def _port_changed(self, port: Port) -> None:
        if port.queues:
            self._on_ready()
        elif self.ports.get(port.name) is port:
            del self.ports[port.name]
            self._context.emit(StopBackend(port.name))
            self.set_interfaces(self._wanted)
