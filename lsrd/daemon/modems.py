"""Joins the QID manager to the backends, each of which has a thread of its own."""

import asyncio
from collections import deque
from collections.abc import Callable

from lsrd.daemon.driver import Driver
from lsrd.daemon.hosting import BackendHost
from lsrd.daemon.plugins import load_backend
from lsrd.daemon.router import Router
from lsrd.sisap import BackendSettings, BsmId, Indication
from lsrd.sisap.calls import Announce, Answer, CallBackend
from lsrd.wire.address import Address, to_ip

_BATCH = 64


class Modems:
    """The methods that hosts call come by way of `post`, and so run in a turn."""

    def __init__(self, router: Router, driver: Driver) -> None:
        self._router = router
        self._driver = driver
        self._loop = asyncio.get_running_loop()
        self._hosts: dict[str, BackendHost] = {}
        self._running: dict[str, BackendSettings] = {}
        self._stopping = 0
        self._posted: deque[Callable[[], object]] = deque()
        self._collecting = False
        router.on_interfaces.append(self._reconfigure)

    @property
    def idle(self) -> bool:
        return not (self._running or self._stopping)

    def call(self, call: CallBackend) -> None:
        name, sisap = call.interface, self._router.config.sisap
        if name not in self._hosts:
            self._hosts[name] = BackendHost(name, load_backend(sisap.backend), self)
        if name not in self._running:
            self._running[name] = self._settings(name)
            link = self._router.rib.interfaces_by_name().get(name)
            self._hosts[name].addresses = link.addresses if link else ()
        self._hosts[name].call(call, self._running[name], sisap.timeout)

    def abandon(self, call: CallBackend) -> None:
        self._hosts[call.interface].abandon(call.id)

    def announce(self, news: Announce) -> None:
        self._hosts[news.interface].announce(news.address, news.bsm_id)

    def stop(self, interface: str) -> None:
        if self._running.pop(interface, None):
            self._stopping += 1
            self._hosts[interface].stop()

    async def stop_all(self, patience: float) -> None:
        for interface in list(self._running):
            self.stop(interface)
        deadline = self._loop.time() + patience
        while self._stopping and self._loop.time() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(0.01)

    def post(self, action: Callable[[], object]) -> None:
        """From any thread."""
        self._posted.append(action)
        if not self._collecting:
            self._collecting = True
            self._loop.call_soon_threadsafe(self._collect)

    def answered(self, call: CallBackend, answer: Answer) -> None:
        self._router.qids.answer(call, answer)

    def indicated(self, interface: str, indication: Indication) -> None:
        self._router.qids.indication(interface, indication)

    def failed(self, interface: str, what: str, error: str) -> None:
        text = f"{interface}: the backend failed in {what}: {error}"
        self._router.context.warn_rarely("sisap", f"backend {what}", text)

    def stopped(self) -> None:
        self._stopping -= 1

    def resolve(self, interface: str, address: Address) -> None:
        """The kernel asks by ARP, and the answer comes from the SI-SAP."""

        def done(answer: Answer) -> None:
            if isinstance(answer, BsmId):
                self._hosts[interface].announce(address, answer)

        if port := self._router.qids.ready_port(interface):
            port.resolver.resolve(address, done)

    def _collect(self) -> None:
        try:
            with self._driver.turn():
                for _ in range(min(len(self._posted), _BATCH)):
                    self._posted.popleft()()
                    self._router.context.settle()
        finally:
            self._collecting = False
            if self._posted:
                self._collecting = True
                self._loop.call_soon(self._collect)

    def _reconfigure(self) -> None:
        configured = {i.name for i in self._router.config.interfaces if i.satellite}
        present = self._router.rib.interfaces_by_name()
        for name in configured & self._running.keys() & present.keys():
            self._hosts[name].addresses = present[name].addresses
            if (settings := self._settings(name)) != self._running[name]:
                self._running[name] = settings
                self._hosts[name].reconfigure(settings)

    def _settings(self, name: str) -> BackendSettings:
        config, link = self._router.config, self._router.rib.interfaces_by_name().get(name)
        own = next((each for each in config.interfaces if each.name == name), None)
        capacity = own.capacity if own and own.capacity is not None else config.sisap.capacity
        owned = (*link.addresses, *link.ipv6_addresses) if link else ()
        return BackendSettings(
            interface=name,
            capacity_bps=int(capacity),
            options=config.sisap.options | (own.options if own else {}),
            link_address=BsmId(int.from_bytes(link.mac)) if link and link.mac else None,
            addresses=tuple(to_ip(each.address) for each in owned),
        )
