"""The performance parameters of one satellite interface (TS 102 856-2, 7)."""

from collections.abc import Callable, Iterable
from functools import partial

from msgspec import Struct

from lsrd.core.context import Context
from lsrd.sisap.primitives import Counters, QidCounters


class Reading(Struct, frozen=True, gc=False):
    at: float
    sent_octets: int
    """QidOctetsCounter."""
    queued_octets: int
    """QidQOctetsLen."""
    rate_bps: float = 0.0
    """QidRate, since the reading before."""
    slack_s: float = 0.0
    """QidSlackTerm."""


class Meter:
    def __init__(self, context: Context, forwarded: Callable[[int], int]) -> None:
        """`forwarded` gives the octets sent toward a QID, for a backend that does not count."""
        self._context = context
        self._forwarded = forwarded
        self.readings: dict[int, Reading] = {}
        self.trans_delay_s: float | None = None
        """AllQidsTransDelay."""

    def record(self, qids: Iterable[int], counters: Counters) -> None:
        delays = (counters.trans_delay_s, *(each.trans_delay_s for each in counters.qids.values()))
        self.trans_delay_s = max((delay for delay in delays if delay is not None), default=None)
        self._context.for_each(qids, partial(self._read, counters, self._context.now))

    def opened(self, qid: int) -> None:
        self.readings[qid] = Reading(self._context.now, 0, 0)

    def _read(self, counters: Counters, now: float, qid: int) -> None:
        last = self.readings.get(qid)
        if last is None or now <= last.at:
            return
        own = counters.qids.get(qid) or QidCounters(sent_octets=self._forwarded(qid))
        sent, queued, period = own.sent_octets, own.queued_octets, now - last.at
        # A counter that has fallen was started again.
        rate = 8 * (sent - last.sent_octets if sent >= last.sent_octets else sent) / period
        if rate:
            slack = queued / (rate / 8)
        elif queued:  # The formula has no value. Say how long the queue has been stuck.
            slack = period + (0 if last.rate_bps else last.slack_s)
        else:
            slack = 0.0
        self.readings[qid] = Reading(now, sent, queued, rate, slack)
