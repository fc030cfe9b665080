"""The QID manager: one port for each satellite interface."""

from collections import Counter
from typing import Protocol

from lsrd.core.context import Context
from lsrd.core.pool import Pool
from lsrd.sisap.calls import Answer, CallBackend, Calls, QueueRequest, StopBackend
from lsrd.sisap.port import WAITING, Port
from lsrd.sisap.primitives import (
    AddressChanged,
    CapacityChanged,
    Cause,
    Indication,
    ModemAvailable,
    ModemRestarted,
    ModemUnavailable,
    QidLost,
    QueuesRestored,
)
from lsrd.sisap.settings import SisapSettings
from lsrd.wire.address import Address
from lsrd.wire.mpls import LAST_QID

_INDICATION_NAMES = {
    CapacityChanged: "capacity_changed",
    QidLost: "qid_lost",
    ModemRestarted: "modem_restarted",
    ModemUnavailable: "modem_unavailable",
    ModemAvailable: "modem_available",
    QueuesRestored: "queues_restored",
    AddressChanged: "address_changed",
}


class Host(Protocol):
    """What the manager needs from its router."""

    def ports_changed(self) -> None: ...

    def is_terminal(self, interface: str, address: Address) -> bool:
        """Whether labelled packets are expected from it."""

    def forwarded_octets(self, qid: int) -> int: ...


class QidManager:
    def __init__(self, context: Context, settings: SisapSettings, host: Host) -> None:
        self.context = context
        self._settings = settings
        self._host = host
        self._wanted: dict[str, bool] = {}
        self.is_terminal = host.is_terminal
        self.forwarded_octets = host.forwarded_octets
        self.qids = Pool(1, LAST_QID)
        self.calls = Calls(context)
        self.ports: dict[str, Port] = {}
        self.indications: Counter[tuple[str, str]] = Counter()
        """By interface and kind."""

    def configure(self, settings: SisapSettings) -> None:
        self._settings = settings
        for port in self.ports.values():
            port.configure(settings)

    def set_interfaces(self, wanted: dict[str, bool]) -> None:
        """Run a port on each of these. True marks one that carries only IP.

        A port that is closing finishes before its heir starts.
        """
        self._wanted = wanted
        for name, port in self.ports.items():
            if wanted.get(name) != port.ip_only and not port.closing:
                port.close()
        for name in sorted(wanted.keys() - self.ports.keys()):
            self.ports[name] = Port(self, name, self._settings, wanted[name])

    def class_qids(self) -> dict[str, dict[int, int]]:
        """The static QIDs of the behaviour aggregates, by interface and PSC."""
        return {
            name: {psc: share.queue.qid for psc, share in port.policy.classes.items()}
            for name, port in self.ports.items()
            if not port.closing
        }

    def ready_port(self, interface: str) -> Port | None:
        port = self.ports.get(interface)
        return port if port and port.ready and not port.closing else None

    def hindrance(self, interface: str) -> str | None:
        """What keeps the protocols off a satellite interface, in words for its state."""
        port = self.ports.get(interface)
        return port.hindrance if port and not port.closing else WAITING

    def identify(self, interface: str, address: Address) -> None:
        """Learn the BSM_ID of a neighbour that sends to us."""
        if port := self.ready_port(interface):
            port.resolver.resolve(address, lambda answer: None)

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

    def port_changed(self, port: Port) -> None:
        if port.queues:
            self._host.ports_changed()
        elif self.ports.get(port.name) is port:
            del self.ports[port.name]
            self.context.emit(StopBackend(port.name))
            self.set_interfaces(self._wanted)
