"""Runs one interface's backend on a thread and an event loop of its own.

So whatever it does wrong, be that raising, exiting or blocking, costs that interface alone.
"""

import asyncio
import threading
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from functools import partial
from typing import Protocol, TypeVar

import uvloop

from lsrd.daemon.logs import log_stray_error
from lsrd.daemon.userplane import UserPlane
from lsrd.mpls.interfaces import InterfaceAddress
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
    UnitdataIndication,
)
from lsrd.sisap.calls import (
    PRIMITIVE_NAMES,
    Answer,
    CallBackend,
    CountersRequest,
    Request,
    ResolveRequest,
)
from lsrd.wire.address import Address, to_ip

T = TypeVar("T")

_START_TIME = 60.0
_FAILURES = (Exception, SystemExit)
# Only calls are ever cancelled by us. Anywhere else, it leaked from a task of the plugin's own.
_CHORE_FAILURES = (*_FAILURES, asyncio.CancelledError)


class Listener(Protocol):
    """It lives on the daemon's thread: only `post` may be called from another."""

    def post(self, action: Callable[[], object]) -> None: ...
    def answered(self, call: CallBackend, answer: Answer) -> None: ...
    def indicated(self, interface: str, indication: Indication) -> None: ...
    def failed(self, interface: str, what: str, error: str) -> None: ...
    def stopped(self) -> None: ...
    def resolve(self, interface: str, address: Address) -> None: ...


class BackendHost:
    """The public methods are for the daemon's thread, and return at once."""

    def __init__(self, interface: str, plugin: type[Backend], listener: Listener) -> None:
        self._interface = interface
        self._plugin = plugin
        self._listener = listener
        self._timeout = 0.0
        self._starting: asyncio.Task[Backend | None] | None = None
        """A backend is started at its first call. A start that fails is tried again at the next."""
        self._calls: dict[int, asyncio.Task[None]] = {}
        self._outgoing: list[tuple[CallBackend, BackendSettings]] = []
        self._last_chore: asyncio.Task[None] | None = None
        self._plane: UserPlane | None = None
        self.addresses: tuple[InterfaceAddress, ...] = ()
        """The interface's, of IPv4. Replaced whole, as the backend's thread reads them."""
        self._loop = uvloop.new_event_loop()
        self._loop.set_exception_handler(log_stray_error)
        threading.Thread(target=self._run, name=f"backend {interface}", daemon=True).start()

    def call(self, call: CallBackend, settings: BackendSettings, timeout: float) -> None:
        self._timeout = timeout
        # Waking the thread for each call would have the two fight over the interpreter.
        if not self._outgoing:
            asyncio.get_running_loop().call_soon(self._hand_over)
        self._outgoing.append((call, settings))

    def _hand_over(self) -> None:
        if calls := self._outgoing:
            self._outgoing = []
            self._loop.call_soon_threadsafe(self._begin_all, calls)

    def abandon(self, call_id: int) -> None:
        self._loop.call_soon_threadsafe(self._cancel, call_id)

    def announce(self, address: Address, bsm_id: BsmId) -> None:
        self._loop.call_soon_threadsafe(
            lambda: self._plane.announce(address, bsm_id) if self._plane else None
        )

    def reconfigure(self, settings: BackendSettings) -> None:
        self._hand_over()
        self._loop.call_soon_threadsafe(
            lambda: self._add_chore(self._reconfigure(self._starting, settings))
        )

    def stop(self) -> None:
        self._hand_over()
        self._loop.call_soon_threadsafe(self._begin_stop)

    def _run(self) -> None:
        while True:
            with suppress(SystemExit, KeyboardInterrupt):  # From a task that the backend started.
                self._loop.run_forever()

    def _begin_all(self, calls: list[tuple[CallBackend, BackendSettings]]) -> None:
        for call, settings in calls:
            self._begin(call, settings)

    def _begin(self, call: CallBackend, settings: BackendSettings) -> None:
        if self._starting is None:
            self._starting = asyncio.create_task(self._start(settings, self._last_chore))
        self._calls[call.id] = asyncio.create_task(self._call(call, self._starting))
        self._calls[call.id].add_done_callback(lambda _: self._calls.pop(call.id))

    def _cancel(self, call_id: int) -> None:
        if task := self._calls.get(call_id):
            task.cancel()

    def _begin_stop(self) -> None:
        starting, self._starting = self._starting, None
        self._add_chore(self._stop(starting))

    def _add_chore(self, chore: Coroutine[None, None, None]) -> None:
        async def in_order(before: asyncio.Task[None] | None) -> None:
            if before:
                await before
            await chore

        self._last_chore = asyncio.create_task(in_order(self._last_chore))

    async def _start(
        self, settings: BackendSettings, before: asyncio.Task[None] | None
    ) -> Backend | None:
        this_start, backend = asyncio.current_task(), None

        def indicate(indication: object) -> None:
            if self._starting is not this_start:
                return
            if isinstance(indication, UnitdataIndication):
                if plane := self._plane:
                    plane.deliver(indication)
            elif isinstance(indication, Indication):
                self._listener.post(partial(self._listener.indicated, self._interface, indication))
            else:
                self._complain("indicate", TypeError(f"{indication!r}"))

        if before:
            await before
        try:
            backend = self._plugin(settings, indicate)
            async with asyncio.timeout(_START_TIME):
                await backend.start()
            if backend.carries_packets:
                self._plane = UserPlane(
                    self._interface, backend, self._resolve, self._complain, lambda: self.addresses
                )
        except _CHORE_FAILURES as error:
            self._complain("start", error)
            if backend:
                await self._attempt("stop", backend.stop)
            if self._starting is this_start:
                self._starting = None
            return None
        return backend

    async def _call(self, call: CallBackend, starting: asyncio.Task[Backend | None]) -> None:
        answer: Answer = Cause.BACKEND_ERROR
        try:
            if backend := starting.result() if starting.done() else await asyncio.shield(starting):
                answer = await _invoke(backend, call.request)
        except _FAILURES as error:
            self._complain(PRIMITIVE_NAMES[type(call.request)], error)
        if self._plane:
            self._plane.follow(call.request, answer)
        self._listener.post(partial(self._listener.answered, call, answer))

    async def _reconfigure(
        self, starting: asyncio.Task[Backend | None] | None, settings: BackendSettings
    ) -> None:
        if starting and (backend := await starting):
            await self._attempt("reconfigure", lambda: backend.reconfigure(settings))

    async def _stop(self, starting: asyncio.Task[Backend | None] | None) -> None:
        if starting and (backend := await starting):
            if plane := self._plane:
                self._plane = None
                plane.close()
            await self._attempt("stop", backend.stop)
        self._listener.post(self._listener.stopped)

    async def _attempt(self, what: str, action: Callable[[], Awaitable[None]]) -> None:
        try:
            async with asyncio.timeout(self._timeout):
                await action()
        except _CHORE_FAILURES as error:
            self._complain(what, error)

    def _resolve(self, address: Address) -> None:
        self._listener.post(partial(self._listener.resolve, self._interface, address))

    def _complain(self, what: str, error: BaseException) -> None:
        words = str(error) if isinstance(error, OSError) and str(error) else repr(error)
        self._listener.post(partial(self._listener.failed, self._interface, what, words))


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
            counters = _expect(Counters, await backend.counters())
            return Counters(qids=dict(counters.qids), trans_delay_s=counters.trans_delay_s)


def _expect(kind: type[T], answer: object) -> T:
    if not isinstance(answer, kind):
        raise TypeError(f"it returned {answer!r}, not a {kind.__name__}")
    return answer
