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
    QidCounters,
    QidLost,
    QueueCloseRequest,
    QueueConfirm,
    QueueModifyRequest,
    QueueOpenRequest,
    parse_duration,
)
from lsrd_sim.books import Books, bsm_id_of

_DEFAULT_DELAY = "20ms"
_LEASE_CHECK_PERIOD = 0.5


def _delay(options: Mapping[str, object]) -> float:
    return parse_duration(options.get("delay", _DEFAULT_DELAY))


class SimBackend(Backend):
    @classmethod
    def check(cls, options: Mapping[str, object]) -> None:
        for key in options:
            if key != "delay":
                raise ValueError(f'{key}: unknown key; the one option of sim is "delay"')
        try:
            _delay(options)
        except ValueError as error:
            raise ValueError(f"delay: {error}") from None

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
        # No packet passes through this modem, so its queues have sent nothing and hold nothing.
        return Counters(qids=dict.fromkeys(self.books.queues, QidCounters()))

    async def _allocate(self) -> float:
        """Wait as long as the network control centre would take; give the time after."""
        await asyncio.sleep(_delay(self.settings.options))
        return time.monotonic()

    async def _check_leases(self) -> None:
        while True:
            await asyncio.sleep(_LEASE_CHECK_PERIOD)
            for qid in self.books.expire(time.monotonic()):
                self.indicate(QidLost(qid=qid))
