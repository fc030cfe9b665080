"""The sim backend's books, with each queue that they admit made real in the kernel."""

import asyncio
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from ipaddress import IPv4Address, IPv6Address
from typing import TypeVar

from lsrd.sisap import (
    LAST_QID,
    Backend,
    BackendSettings,
    BsmId,
    CapacityChanged,
    Cause,
    Counters,
    ModemRestarted,
    QidCounters,
    QidLost,
    QueueCloseRequest,
    QueueConfirm,
    QueueModifyRequest,
    QueueOpenRequest,
)
from lsrd_htb.shaper import Request, Shaper
from lsrd_sim.books import Books
from lsrd_sim.options import require_known, trans_delay

T = TypeVar("T")

_CHECK_PERIOD = 0.5
_RESOLVE_TIME, _RESOLVE_STEP = 3.0, 0.02


class HtbBackend(Backend):
    """The books and the shaper are touched only on one worker thread, so in the order of calls."""

    _shaper: Shaper
    _checker: asyncio.Task[None] | None = None
    _trouble: str | None = None

    @classmethod
    def check(cls, options: Mapping[str, object]) -> None:
        require_known(options, "htb", ["trans_delay"])
        trans_delay(options)

    async def start(self) -> None:
        self._worker = ThreadPoolExecutor(1)
        await self._do(self._set_up)
        self._checker = asyncio.create_task(self._keep_checking())
        self.indicate(CapacityChanged(capacity_bps=self.settings.capacity_bps))

    async def reconfigure(self, settings: BackendSettings) -> None:
        self.settings = settings
        await self._do(self._follow_capacity)

    async def stop(self) -> None:
        if self._checker:
            self._checker.cancel()
            await self._do(lambda: self._shaper.close())
        self._worker.shutdown(wait=False)

    async def queue_open(self, request: QueueOpenRequest) -> QueueConfirm:
        return QueueConfirm(cause=await self._do(lambda: self._set(request)))

    async def queue_modify(self, request: QueueModifyRequest) -> QueueConfirm:
        return QueueConfirm(cause=await self._do(lambda: self._set(request)))

    async def queue_close(self, request: QueueCloseRequest) -> QueueConfirm:
        return QueueConfirm(cause=await self._do(lambda: self._close(request.qid)))

    async def resolve(self, address: IPv4Address | IPv6Address) -> BsmId | None:
        deadline = time.monotonic() + _RESOLVE_TIME
        found = await self._do(lambda: self._shaper.neighbour(address, solicit=True))
        while found is None and time.monotonic() < deadline:
            await asyncio.sleep(_RESOLVE_STEP)
            found = await self._do(lambda: self._shaper.neighbour(address, solicit=False))
        return found

    async def counters(self) -> Counters:
        if self._trouble:  # So lsrd reports it.
            raise OSError(self._trouble)
        found = await self._do(lambda: self._shaper.counters())
        qids = {
            qid: QidCounters(sent_octets=sent, queued_octets=queued)
            for qid, (sent, queued) in found.items()
            if qid <= LAST_QID
        }
        return Counters(qids=qids, trans_delay_s=trans_delay(self.settings.options))

    async def _do(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._worker, work)

    async def _keep_checking(self) -> None:
        while True:
            await asyncio.sleep(_CHECK_PERIOD)
            try:
                await self._do(self._check)
            except Exception as error:
                self._trouble = str(error)
            else:
                self._trouble = None

    def _set_up(self) -> None:
        self._shaper = Shaper(self.settings.interface, self.settings.capacity_bps)
        self._books = Books(self.settings.capacity_bps)

    def _follow_capacity(self) -> None:
        if (capacity := self.settings.capacity_bps) != self._books.capacity_bps:
            self._shaper.set_capacity(capacity)
            self._books.capacity_bps = capacity
            self.indicate(CapacityChanged(capacity_bps=capacity))
            for request, _ in self._books.queues.values():
                if not request.qidspec.rate_bps:  # Its buffer goes by the capacity.
                    self._shaper.set_queue(request, new=False)

    def _check(self) -> None:
        if not self._shaper.is_intact():
            self._shaper.take_root()
            self._books = Books(self._books.capacity_bps)
            self.indicate(ModemRestarted())
        for qid in self._books.expire(time.monotonic()):
            self._shaper.remove_queue(qid)
            self.indicate(QidLost(qid=qid))

    def _set(self, request: Request) -> Cause:
        if not 0 < request.qid <= LAST_QID:
            return Cause.BAD_QIDSPEC
        before = self._books.queues.get(request.qid)
        cause = self._books.apply(request, time.monotonic())
        if cause is Cause.SUCCESS and not (before and before.request.qidspec == request.qidspec):
            try:
                self._shaper.set_queue(request, new=before is None)
            except OSError:
                self._close(request.qid)
                raise
        return cause

    def _close(self, qid: int) -> Cause:
        if qid in self._books.queues:
            self._shaper.remove_queue(qid)
        return self._books.close(qid)
