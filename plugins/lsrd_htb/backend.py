"""The sim backend's books, with each queue that they admit made real in the kernel.

The books say what the kernel should hold. When someone else changes that, it is made again from
them, and lsrd's reservations stand. When it cannot be, the modem is unavailable until it can.
"""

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
    ModemAvailable,
    ModemUnavailable,
    QidCounters,
    QidLost,
    QueueCloseRequest,
    QueueConfirm,
    QueueModifyRequest,
    QueueOpenRequest,
    QueuesRestored,
)
from lsrd_htb.shaper import Request, RootTakenError, Shaper
from lsrd_sim.books import Books
from lsrd_sim.options import require_known, trans_delay

T = TypeVar("T")

_CHECK_PERIOD = 0.5
_LONGEST_WAIT = 2.0  # for someone else's changes to end
_RESOLVE_TIME, _RESOLVE_STEP = 3.0, 0.02


class HtbBackend(Backend):
    """The books and the shaper are touched only on one worker thread, so in the order of calls."""

    _shaper: Shaper
    _checker: asyncio.Task[None] | None = None
    _trouble: str | None = None
    _unavailable: str | None = None
    _touched_at: float | None = None
    """When we first saw a change that is not mended yet."""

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
        found = {} if self._unavailable else await self._do(lambda: self._shaper.counters())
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
        self._books = Books(self.settings.capacity_bps)
        self._shaper = Shaper(self.settings.interface)
        try:
            self._shaper.build(self._books.capacity_bps, ())
        except RootTakenError as error:
            self._give_up(str(error))
        except OSError:
            self._shaper.close()
            raise

    def _follow_capacity(self) -> None:
        if (capacity := self.settings.capacity_bps) == self._books.capacity_bps:
            return
        self._mend_now()
        self._books.capacity_bps = capacity
        self.indicate(CapacityChanged(capacity_bps=capacity))
        if not self._unavailable:
            self._shaper.set_capacity(capacity)
            for request, _ in self._books.queues.values():
                if not request.qidspec.rate_bps:  # Its buffer goes by the capacity.
                    self._shaper.set_queue(request, new=False)

    def _check(self) -> None:
        now, touched = time.monotonic(), self._shaper.was_touched()
        if touched and self._touched_at is None:
            self._touched_at = now
        # A script deletes the root and then adds its own, which would fail if ours were back.
        if touched and self._touched_at is not None and now < self._touched_at + _LONGEST_WAIT:
            return
        if self._touched_at is not None or self._unavailable or not self._shaper.has_root():
            self._rebuild()
        for qid in self._books.expire(time.monotonic()):
            self._shaper.remove_queue(qid)
            self.indicate(QidLost(qid=qid))

    def _mend_now(self) -> None:
        """Before a change of our own, which needs the rest to be as the books say."""
        if not self._unavailable and (self._shaper.was_touched() or self._touched_at is not None):
            self._rebuild()

    def _rebuild(self) -> None:
        self._touched_at = None
        queues = [entry.request for entry in self._books.queues.values()]
        try:
            self._shaper.build(self._books.capacity_bps, queues)
        except OSError as error:
            self._give_up(str(error))
            return
        if self._unavailable:
            self._unavailable = None
            self.indicate(ModemAvailable())
        else:
            self.indicate(QueuesRestored(reason="someone else changed or removed lsrd's qdisc"))

    def _give_up(self, reason: str) -> None:
        self._books = Books(self._books.capacity_bps)
        if reason != self._unavailable:
            self._unavailable = reason
            self.indicate(ModemUnavailable(reason=reason))

    def _set(self, request: Request) -> Cause:
        if not 0 < request.qid <= LAST_QID:
            return Cause.BAD_QIDSPEC
        self._mend_now()
        if self._unavailable:
            raise OSError(self._unavailable)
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
        self._mend_now()
        if qid in self._books.queues:
            self._shaper.remove_queue(qid)
        return self._books.close(qid)
