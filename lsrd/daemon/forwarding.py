"""Chooses the forwarding engine, says why, and keeps it on the configured interfaces."""

import errno
import logging
import socket
from contextlib import closing, suppress

from lsrd.daemon.config import InterfaceSettings
from lsrd.daemon.driver import Driver
from lsrd.daemon.plugins import load_backend
from lsrd.daemon.router import Router
from lsrd.daemon.survey import Survey
from lsrd.forwarding.ebpf import Ebpf
from lsrd.forwarding.engine import Engine, clear_host, is_still_switching
from lsrd.forwarding.hairpin import FAR, NEAR
from lsrd.forwarding.model import Attachment, Framing
from lsrd.linux.errors import HostError
from lsrd.linux.netlink import Requests
from lsrd.rsvp.effects import SendLabelled

log = logging.getLogger("lsrd.forwarding")

_LOCK = "\0lsrd-forwarding"  # An abstract socket: one for each network namespace, gone with us.
_PRIVILEGES = {
    "ebpf": "root outside a user namespace, or CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN and CAP_NET_RAW",
    "userspace": "root, or CAP_NET_ADMIN and CAP_NET_RAW",
}
_MISSING = "the kernel needs veth, policy routing, packet sockets and, for ebpf, clsact and cls_bpf"


class Forwarding:
    def __init__(self, router: Router, driver: Driver) -> None:
        self._router = router
        self._driver = driver
        self._lock = socket.socket(socket.AF_UNIX)
        self._survey = Survey(router)
        self._engine: Engine | None = None

    def start(self, inherit: bool) -> bool:
        """Raises HostError if the engine that was asked for by name cannot run.

        With `inherit`, takes over from a killed run's engine if it can, and says whether it will.
        """
        asked = self._router.config.forwarding.engine
        try:
            self._lock.bind(_LOCK)
        except OSError:
            problems, inherit = ["another lsrd forwards in this network namespace"], False
        else:
            with suppress(OSError), closing(Requests()) as requests:
                wanted, inherit = inherit and asked in ("auto", "ebpf"), False
                inherit = wanted and is_still_switching(requests) and not self._try(("ebpf",), True)
                if not inherit:
                    clear_host(requests)
            names = {"auto": ("ebpf", "userspace"), "none": ()}.get(asked, (asked,))
            problems = [] if inherit else self._try(names)
        if self._engine is None:
            self._lock.close()
            if asked not in ("auto", "none"):
                raise HostError(f"forwarding.engine: {problems[0]}")
        if asked == "auto":
            self._announce("; ".join(problems) or "its program loads here")
        else:
            self._announce("the configuration says so")
        self._router.on_interfaces.append(self._interfaces_changed)
        self._router.ldp.preserves_forwarding = self._router.engine == "ebpf"
        return inherit

    def stop(self) -> None:
        if engine := self._engine:
            self._engine = self._router.installed = None
            self._router.engine = "none"
            try:
                engine.close()
            except OSError as error:
                log.error("cannot remove all that the engine made: %s", error)

    def inject(self, effect: SendLabelled) -> None:
        if self._engine:
            self._engine.injector.inject(effect.nhlfe, effect.packet, effect.ttl)

    def _try(self, names: tuple[str, ...], inherit: bool = False) -> list[str]:
        """Start the first of them that can run. Returns what stopped those before it."""
        router, problems = self._router, []
        for name in names:
            try:
                entries = router.config.forwarding.entries
                ebpf = Ebpf(entries, self._overflowed) if name == "ebpf" else None
                tables = router.context, router.fib, router.rib
                listeners = router.responder.receive, self._checked
                engine = Engine(*tables, self._driver.turn, ebpf, inherit, *listeners)
            except OSError as error:
                problems.append(_explain(name, error))
            else:
                self._engine, router.engine, router.installed = engine, name, engine.tables
                break
        return problems

    def _announce(self, reason: str) -> None:
        router = self._router
        router.engine_reason = reason
        if self._engine or router.config.forwarding.engine == "none":
            log.info("engine: %s, as %s", router.engine, reason)
        else:
            log.warning("engine: none, so labelled packets are lost, as %s", reason)

    def _interfaces_changed(self) -> None:
        if self._engine and self._engine.damaged:
            log.warning("%s was deleted or taken down; making it again", NEAR.name)
            name = self._router.engine
            self.stop()
            for problem in self._try((name,)):
                self._announce(problem)
        if self._engine is None:
            return
        present = self._router.rib.interfaces_by_name()
        wanted = {}
        for settings in self._router.config.interfaces:
            interface, framing = present.get(settings.name), self._framing(settings)
            if interface is None or interface.vrf or not (settings.ldp or settings.rsvp):
                continue
            if interface.carries_labels or framing is Framing.UDP:
                wanted[interface.index] = Attachment(settings.satellite, framing)
        self._engine.set_interfaces(wanted)
        self._checked()

    def _checked(self) -> None:
        if self._engine:
            self._survey.review(self._engine)
            links = self._engine.links.by_index.values()
            faults = {link.name: link.fault for link in links if link.fault}
            self._router.context.soon(self._router.set_faults, faults)

    def _framing(self, settings: InterfaceSettings) -> Framing:
        if settings.encapsulation == "udp":
            return Framing.UDP
        carried = load_backend(self._router.config.sisap.backend).carries_packets
        return Framing.TAGGED if settings.satellite and carried else Framing.ETHERNET

    def _overflowed(self, error: OSError) -> None:
        self._router.context.warn_rarely(
            "forwarding",
            "full",
            f"an eBPF map took no more ({error.strerror}), so Python switches packets, slowly;"
            " raise forwarding.entries and restart",
        )


def _explain(engine: str, error: OSError) -> str:
    if error.errno in (errno.EPERM, errno.EACCES):
        return f"{engine} needs {_PRIVILEGES[engine]}"
    if error.errno == errno.EEXIST:
        return f"{engine} needs the interface names {NEAR.name} and {FAR.name}, and one is taken"
    if error.errno:
        return f"{engine} cannot start ({error.strerror}): {_MISSING}"
    return f"{engine} cannot start: {error}"
