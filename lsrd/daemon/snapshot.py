"""One scrape's metric families, gathered and written out without holding up the loop."""

import asyncio
import itertools
from collections import Counter
from collections.abc import AsyncIterator, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

from prometheus_client import generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)

from lsrd.core.agenda import SLICE
from lsrd.core.histogram import BOUNDS, Histogram

T = TypeVar("T")
Key = TypeVar("Key", bound=tuple[str, ...])


@dataclass
class Snapshot:
    families: list[Metric] = field(default_factory=list)
    most_items: int = 0
    _items: Counter[str] = field(default_factory=Counter)

    def has_room(self, kind: str) -> bool:
        """Whether one more item of this kind may have series of its own."""
        self._items[kind] += 1
        return self._items[kind] <= self.most_items

    def omitted(self, kind: str) -> int:
        return max(0, self._items[kind] - self.most_items)

    def collect(self) -> Iterable[Metric]:
        return self.families

    async def write(self) -> bytes:
        parts = []
        for family in self.families:
            samples = family.samples
            for start in range(0, len(samples) or 1, SLICE):
                family.samples = samples[start : start + SLICE]
                text = generate_latest(Snapshot([family]))
                parts.append(text.split(b"\n", 2)[2] if start else text)  # HELP and TYPE come once.
                if len(samples) > SLICE:
                    await asyncio.sleep(0)
        return b"".join(parts)

    def family(
        self, name: str, text: str, labels: Iterable[str]
    ) -> CounterMetricFamily | GaugeMetricFamily:
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        self.families.append(family := kind(name, text, labels=list(labels)))
        return family

    def add(self, name: str, text: str, labels: str, values: Mapping[Key, float]) -> None:
        family = self.family(name, text, labels.split())
        for key, value in values.items():
            family.add_metric(key, value)

    def add_histograms(
        self, name: str, text: str, labels: str, values: Mapping[Key, Histogram]
    ) -> None:
        self.families.append(family := HistogramMetricFamily(name, text, labels=labels.split()))
        for key, histogram in values.items():
            totals = itertools.accumulate(histogram.counts)
            buckets = list(zip([*map(str, BOUNDS), "+Inf"], totals, strict=True))
            family.add_metric(key, buckets, histogram.total)


async def in_slices(items: Iterable[T]) -> AsyncIterator[T]:
    for number, item in enumerate(items, 1):
        yield item
        if number % SLICE == 0:
            await asyncio.sleep(0)
