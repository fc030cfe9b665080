"""The books behind the backend interface, with an allocation delay."""

import asyncio
import time
from collections.abc import Mapping
from ipaddress import IPv4Address, IPv6Address

from lsrd.sisap import (
    Backend,
    BackendSettings,
    BsmId,
    CapacityChanged,
    Counters,
    QidLost,
    QueueCloseRequest,
    QueueConfirm,
    QueueModifyRequest,
    QueueOpenRequest,
    parse_duration,
)
from lsrd_sim.books import Books, bsm_id_of
from lsrd_sim.options import read, require_known, trans_delay

_LEASE_CHECK_PERIOD = 0.5


def _delay(options: Mapping[str, object]) -> float:
    return read(options, "delay", parse_duration, "20ms")


class SimBackend(Backend):
    @classmethod
    def check(cls, options: Mapping[str, object]) -> None:
        require_known(options, "sim", ["delay", "trans_delay"])
        _delay(options)
        trans_delay(options)

    async def start(self) -> None:
        self.books = Books(self.settings.capacity_bps)
        self._lease_checker = asyncio.create_task(self._check_leases())
        self.indicate(CapacityChanged(capacity_bps=self.books.capacity_bps))

    async def reconfigure(self, settings: BackendSettings) -> None:
        self.settings = settings
        if settings.capacity_bps != self.books.capacity_bps:
            self.books.capacity_bps = settings.capacity_bps
            self.indicate(CapacityChanged(capacity_bps=settings.capacity_bps))

    async def stop(self) -> None:
        self._lease_checker.cancel()

    async def queue_open(self, request: QueueOpenRequest) -> QueueConfirm:
        return QueueConfirm(cause=self.books.open(request, await self._allocate()))

    async def queue_modify(self, request: QueueModifyRequest) -> QueueConfirm:
        return QueueConfirm(cause=self.books.modify(request, await self._allocate()))

    async def queue_close(self, request: QueueCloseRequest) -> QueueConfirm:
        await self._allocate()
        return QueueConfirm(cause=self.books.close(request.qid))

    async def resolve(self, address: IPv4Address | IPv6Address) -> BsmId | None:
        return bsm_id_of(address)

    async def counters(self) -> Counters:
        # No packet passes through this modem, so it leaves the counting to lsrd's engine.
        return Counters(trans_delay_s=trans_delay(self.settings.options))

    async def _allocate(self) -> float:
        """Wait as long as the network control centre would take; give the time after."""
        await asyncio.sleep(_delay(self.settings.options))
        return time.monotonic()

    async def _check_leases(self) -> None:
        while True:
            await asyncio.sleep(_LEASE_CHECK_PERIOD)
            for qid in self.books.expire(time.monotonic()):
                self.indicate(QidLost(qid=qid))
