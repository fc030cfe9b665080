"""A modem's books: capacity, admission and leases. Time is passed in."""

import math
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from lsrd.sisap import BsmId, Cause, QueueModifyRequest, QueueOpenRequest

_LOCALLY_ADMINISTERED = 0x02 << 40


class Entry(NamedTuple):
    request: QueueOpenRequest | QueueModifyRequest
    expires: float


class Books:
    def __init__(self, capacity_bps: int) -> None:
        self.capacity_bps = capacity_bps
        self.booked_bps = 0
        self.queues: dict[int, Entry] = {}

    def apply(self, request: QueueOpenRequest | QueueModifyRequest, now: float) -> Cause:
        if isinstance(request, QueueOpenRequest):
            return self.open(request, now)
        return self.modify(request, now)

    def open(self, request: QueueOpenRequest, now: float) -> Cause:
        if request.qid in self.queues:
            return Cause.QID_IN_USE
        return self._admit(request, 0, now)

    def modify(self, request: QueueModifyRequest, now: float) -> Cause:
        if request.qid not in self.queues:
            return Cause.UNKNOWN_QID
        return self._admit(request, self.queues[request.qid].request.qidspec.rate_bps, now)

    def close(self, qid: int) -> Cause:
        if qid not in self.queues:
            return Cause.UNKNOWN_QID
        self.booked_bps -= self.queues.pop(qid).request.qidspec.rate_bps
        return Cause.SUCCESS

    def expire(self, now: float) -> list[int]:
        """Close the queues whose lease has run out, and name them."""
        expired = [qid for qid, entry in self.queues.items() if entry.expires <= now]
        for qid in expired:
            self.close(qid)
        return expired

    def _admit(
        self, request: QueueOpenRequest | QueueModifyRequest, old_bps: int, now: float
    ) -> Cause:
        growth = request.qidspec.rate_bps - old_bps
        # After a fade the books may be overdrawn: renewing and shrinking must still work.
        if growth > 0 and self.booked_bps + growth > self.capacity_bps:
            return Cause.NO_CAPACITY
        self.booked_bps += growth
        self.queues[request.qid] = Entry(request, now + (request.lease_s or math.inf))
        return Cause.SUCCESS


def bsm_id_of(address: IPv4Address | IPv6Address) -> BsmId:
    """02:00, then the last four octets of the address."""
    return BsmId(_LOCALLY_ADMINISTERED | int(address) & 0xFFFF_FFFF)
