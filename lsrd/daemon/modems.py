"""Hosts the SI-SAP backends, and keeps whatever they do wrong away from the daemon."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

from lsrd.daemon.driver import Driver
from lsrd.daemon.plugins import load_backend
from lsrd.daemon.router import Router
from lsrd.sisap import (
    Backend,
    BackendSettings,
    BsmId,
    Cause,
    Counters,
    Indication,
    QueueCloseRequest,
    QueueConfirm,
    QueueModifyRequest,
    QueueOpenRequest,
)
from lsrd.sisap.calls import (
    PRIMITIVE_NAMES,
    Answer,
    CallBackend,
    CountersRequest,
    Request,
    ResolveRequest,
)
from lsrd.wire.address import to_ip

T = TypeVar("T")

_START_TIME = 60.0
# A plugin's sys.exit() would otherwise pass through asyncio and end the process.
_FAILURES = (Exception, SystemExit)
# Only calls are ever cancelled by us. Anywhere else, it leaked from a task of the plugin's own.
_CHORE_FAILURES = (*_FAILURES, asyncio.CancelledError)


class Modems:
    def __init__(self, router: Router, driver: Driver) -> None:
        self._router = router
        self._driver = driver
        self._backends: dict[str, asyncio.Task[Backend | None]] = {}
        """Each is started at its first call. A start that fails is tried again at the next."""
        self._calls: dict[int, asyncio.Task[None]] = {}
        self._stopping: dict[str, asyncio.Task[None]] = {}
        self._chores: set[asyncio.Task[None]] = set()
        self._configuring = asyncio.Lock()

    @property
    def idle(self) -> bool:
        return not self._backends and all(task.done() for task in self._stopping.values())

    def call(self, call: CallBackend) -> None:
        if call.interface not in self._backends:
            self._backends[call.interface] = asyncio.create_task(self._start(call.interface))
        self._calls[call.id] = asyncio.create_task(self._call(call, self._backends[call.interface]))
        self._calls[call.id].add_done_callback(lambda _: self._calls.pop(call.id))

    def abandon(self, call_id: int) -> None:
        if task := self._calls.get(call_id):
            task.cancel()

    def reconfigure(self) -> None:
        for interface, starting in self._backends.items():
            chore = asyncio.create_task(self._reconfigure(interface, starting))
            self._chores.add(chore)
            chore.add_done_callback(self._chores.discard)

    def stop(self, interface: str) -> None:
        if starting := self._backends.pop(interface, None):
            self._stopping[interface] = asyncio.create_task(self._stop(interface, starting))

    def _settings(self, interface: str) -> BackendSettings:
        sisap = self._router.config.sisap
        return BackendSettings(
            interface=interface, capacity_bps=int(sisap.capacity), options=dict(sisap.options)
        )

    async def _start(self, interface: str) -> Backend | None:
        loop, this_start, backend = asyncio.get_running_loop(), asyncio.current_task(), None

        def deliver(indication: object) -> None:
            if not isinstance(indication, Indication):
                self._complain(interface, "indicate", TypeError(f"{indication!r}"))
            elif self._backends.get(interface) is this_start:
                with self._driver.turn():
                    self._router.qids.indication(interface, indication)

        def indicate(indication: Indication) -> None:
            loop.call_soon_threadsafe(deliver, indication)

        if predecessor := self._stopping.get(interface):
            await predecessor
        try:
            plugin = load_backend(self._router.config.sisap.backend)
            backend = plugin(self._settings(interface), indicate)
            async with asyncio.timeout(_START_TIME):
                await backend.start()
        except _CHORE_FAILURES as error:
            self._complain(interface, "start", error)
            if backend:
                await self._attempt(interface, "stop", backend.stop)
            if self._backends.get(interface) is this_start:
                del self._backends[interface]
            return None
        return backend

    async def _call(self, call: CallBackend, starting: asyncio.Task[Backend | None]) -> None:
        answer: Answer = Cause.BACKEND_ERROR
        try:
            if backend := await asyncio.shield(starting):
                answer = await _invoke(backend, call.request)
        except _FAILURES as error:
            self._complain(call.interface, PRIMITIVE_NAMES[type(call.request)], error)
        # Not at once: an indication that the backend gave before its answer must be heard first.
        asyncio.get_running_loop().call_soon(self._answer, call, answer)

    def _answer(self, call: CallBackend, answer: Answer) -> None:
        with self._driver.turn():
            self._router.qids.answer(call, answer)

    async def _reconfigure(self, interface: str, starting: asyncio.Task[Backend | None]) -> None:
        if backend := await asyncio.shield(starting):
            async with self._configuring:
                settings = self._settings(interface)
                await self._attempt(interface, "reconfigure", lambda: backend.reconfigure(settings))

    async def _stop(self, interface: str, starting: asyncio.Task[Backend | None]) -> None:
        if backend := await starting:
            await self._attempt(interface, "stop", backend.stop)

    async def _attempt(
        self, interface: str, what: str, action: Callable[[], Awaitable[None]]
    ) -> None:
        try:
            async with asyncio.timeout(self._router.config.sisap.timeout):
                await action()
        except _CHORE_FAILURES as error:
            self._complain(interface, what, error)

    def _complain(self, interface: str, what: str, error: BaseException) -> None:
        with self._driver.turn():
            text = f"{interface}: the backend failed in {what}: {error!r}"
            self._router.context.warn_rarely("sisap", f"backend {what}", text)


async def _invoke(backend: Backend, request: Request) -> Answer:
    match request:
        case QueueOpenRequest():
            return Cause(_expect(QueueConfirm, await backend.queue_open(request)).cause)
        case QueueModifyRequest():
            return Cause(_expect(QueueConfirm, await backend.queue_modify(request)).cause)
        case QueueCloseRequest():
            return Cause(_expect(QueueConfirm, await backend.queue_close(request)).cause)
        case ResolveRequest():
            found = await backend.resolve(to_ip(request.address))
            return Cause.UNKNOWN_DESTINATION if found is None else BsmId(_expect(int, found))
        case CountersRequest():
            return Counters(qids=dict(_expect(Counters, await backend.counters()).qids))


def _expect(kind: type[T], answer: object) -> T:
    if not isinstance(answer, kind):
        raise TypeError(f"it returned {answer!r}, not a {kind.__name__}")
    return answer
