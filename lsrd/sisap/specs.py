"""Arithmetic on QIDSPECs (RFC 2211, section 8; RFC 2212, "Ordering and Merging").

A peak rate of None is infinite. Any other field that is None asks for nothing.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from lsrd.sisap.primitives import QidSpec
from lsrd.wire.diffserv import EF

T = TypeVar("T", int, float)

_EF_SLACK = 0.05


def least_common(specs: Sequence[QidSpec]) -> QidSpec:
    """What serves any one of the flows."""
    if len(specs) == 1:
        return specs[0]
    peaks = [spec.peak_rate_bps for spec in specs]
    return QidSpec(
        rate_bps=max(spec.rate_bps for spec in specs),
        slack_s=_extreme(min, (spec.slack_s for spec in specs)),
        token_rate_bps=_extreme(max, (spec.token_rate_bps for spec in specs)),
        bucket_octets=_extreme(max, (spec.bucket_octets for spec in specs)),
        peak_rate_bps=None if None in peaks else _extreme(max, peaks),
        min_policed_octets=_extreme(min, (spec.min_policed_octets for spec in specs)),
        max_packet_octets=_extreme(max, (spec.max_packet_octets for spec in specs)),
    )


def serves(spec: QidSpec, other: QidSpec) -> bool:
    return least_common([spec, other]) == spec


def for_class(spec: QidSpec, psc: int | None) -> QidSpec:
    """The parameters that TS 102 856-2, table 1, gives a queue of this PSC, or of several."""
    if psc != EF:
        return QidSpec(rate_bps=spec.rate_bps, slack_s=spec.slack_s)
    return QidSpec(
        rate_bps=spec.rate_bps,
        slack_s=_EF_SLACK if spec.slack_s is None else spec.slack_s,
        token_rate_bps=spec.token_rate_bps,
        bucket_octets=spec.bucket_octets,
    )


class Sum:
    """What serves all the flows at once. Each comes and goes at a cost that is its own."""

    def __init__(self) -> None:
        self._rate = self._token_rate = self._bucket = self._peak = self._infinite_peaks = 0
        self._limits: Counter[tuple[float | None, int | None, int | None]] = Counter()

    def add(self, spec: QidSpec, times: int) -> None:
        self._rate += times * spec.rate_bps
        self._token_rate += times * (spec.token_rate_bps or 0)
        self._bucket += times * (spec.bucket_octets or 0)
        self._peak += times * (spec.peak_rate_bps or 0)
        self._infinite_peaks += times * (spec.peak_rate_bps is None)
        limits = (spec.slack_s, spec.min_policed_octets, spec.max_packet_octets)
        self._limits[limits] += times
        if not self._limits[limits]:
            del self._limits[limits]

    def total_with(self, spec: QidSpec, instead_of: QidSpec | None) -> QidSpec:
        changes = [(spec, +1), *([(instead_of, -1)] if instead_of else [])]
        for each, times in changes:
            self.add(each, times)
        total = self.total()
        for each, times in reversed(changes):
            self.add(each, -times)
        return total

    def total(self) -> QidSpec:
        return QidSpec(
            rate_bps=self._rate,
            slack_s=_extreme(min, (limits[0] for limits in self._limits)),
            token_rate_bps=self._token_rate or None,
            bucket_octets=self._bucket or None,
            peak_rate_bps=None if self._infinite_peaks else self._peak,
            min_policed_octets=_extreme(min, (limits[1] for limits in self._limits)),
            max_packet_octets=_extreme(max, (limits[2] for limits in self._limits)),
        )


def _extreme(pick: Callable[[list[T]], T], values: Iterable[T | None]) -> T | None:
    given = [value for value in values if value is not None]
    return pick(given) if given else None
