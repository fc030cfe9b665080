"""One terminal's transmitter. Time is passed in.

A queue that is within its reserved rate goes first, signalling and EF ahead of the others. What is
left is shared equally.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from lsrd.sisap import QueueModifyRequest, QueueOpenRequest, UnitdataRequest

_SMALLEST_BUFFER, _SIGNALLING_BUFFER = 32_000, 1 << 20
_BUFFER_SECONDS = 0.5
_CREDIT_SECONDS = 0.05  # of its rate, which an idle queue may save up


@dataclass(slots=True, eq=False)
class Queue:
    label: str = ""
    rate_bps: int = 0
    packets: deque[UnitdataRequest] = field(default_factory=deque)
    queued_octets: int = 0
    sent_octets: int = 0
    dropped: int = 0
    entitled_at: float = -math.inf
    """When it is next within its rate."""
    borrowed: int = 0


class Uplink:
    def __init__(self, capacity_bps: int) -> None:
        self.capacity_bps = capacity_bps
        self.queues: dict[int, Queue] = {}
        self._backlogged: dict[Queue, None] = {}
        self._free_at = -math.inf
        self._borrowed = 0

    def set_queue(self, request: QueueOpenRequest | QueueModifyRequest) -> None:
        queue = self.queues.setdefault(request.qid, Queue())
        queue.label, queue.rate_bps = request.ip_queue_label, request.qidspec.rate_bps

    def remove_queue(self, qid: int) -> None:
        self._backlogged.pop(self.queues.pop(qid), None)

    def offer(self, unit: UnitdataRequest, now: float) -> None:
        """Call `transmit` first, so that the packet cannot leave before it came."""
        if (queue := self.queues.get(unit.qid)) is None:
            return
        room = max(_SMALLEST_BUFFER, (queue.rate_bps or self.capacity_bps) / 8 * _BUFFER_SECONDS)
        room = _SIGNALLING_BUFFER if queue.label == "signalling" else room
        if queue.queued_octets >= room or not self.capacity_bps or not unit.sdu:
            queue.dropped += 1
            return
        self._free_at = max(self._free_at, now)
        if not queue.packets:
            queue.borrowed = max(queue.borrowed, self._borrowed)
            self._backlogged[queue] = None
        queue.packets.append(unit)
        queue.queued_octets += len(unit.sdu)

    def set_capacity(self, capacity_bps: int, now: float) -> None:
        self.capacity_bps, self._free_at = capacity_bps, now

    def next_deadline(self) -> float | None:
        return self._free_at if self._backlogged and self.capacity_bps else None

    def transmit(self, now: float) -> Iterator[tuple[float, UnitdataRequest]]:
        """Each packet that has begun to leave, and when its last bit does."""
        while (start := self.next_deadline()) is not None and start <= now:
            queue = self._choose(start)
            unit = queue.packets.popleft()
            octets = len(unit.sdu)
            queue.queued_octets -= octets
            queue.sent_octets += octets
            if _is_entitled(queue, start):
                since = max(queue.entitled_at, start - _CREDIT_SECONDS)
                queue.entitled_at = since + 8 * octets / queue.rate_bps
            else:
                self._borrowed = queue.borrowed
                queue.borrowed += octets
            if not queue.packets:
                del self._backlogged[queue]
            self._free_at = start + 8 * octets / self.capacity_bps
            yield self._free_at, unit

    def _choose(self, now: float) -> Queue:
        if entitled := [queue for queue in self._backlogged if _is_entitled(queue, now)]:
            return min(entitled, key=lambda q: (q.label not in ("signalling", "ef"), q.entitled_at))
        return min(self._backlogged, key=lambda queue: queue.borrowed)


def _is_entitled(queue: Queue, now: float) -> bool:
    return queue.rate_bps > 0 and queue.entitled_at <= now
