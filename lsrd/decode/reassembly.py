"""Putting TCP streams and IPv4 fragments together again. Each piece keeps a tag of its origin."""

import heapq
import itertools
from collections.abc import Hashable, Iterator
from typing import Generic, TypeVar

T = TypeVar("T")

_MOST_HELD = 1024  # segments beyond a gap, before we take it that the capture missed some
_MOST_DATAGRAMS = 1024
_WRAP = 1 << 32


class Stream(Generic[T]):
    """One direction of a connection. It gives each octet once, in order, and None for a gap."""

    def __init__(self, first: int) -> None:
        self.first = first
        self._next = first
        self._order = itertools.count()
        self._held: list[tuple[int, int, int, bytes, T]] = []

    def add(
        self, sequence: int, data: bytes, length: int, tag: T
    ) -> Iterator[tuple[T, bytes | None]]:
        """`length` exceeds that of `data` if the capture cut the segment short."""
        start = self._next + (sequence - self._next + _WRAP // 2) % _WRAP - _WRAP // 2
        heapq.heappush(self._held, (start, next(self._order), start + length, data, tag))
        return self.drain(_MOST_HELD)

    def drain(self, may_hold: int = 0) -> Iterator[tuple[T, bytes | None]]:
        while self._held and (self._held[0][0] <= self._next or len(self._held) > may_hold):
            start, _, end, data, tag = heapq.heappop(self._held)
            if start > self._next:
                self._next = start
                yield tag, None
            if end > self._next:
                yield tag, data[self._next - start :]
                self._next = end
                if start + len(data) < end:
                    yield tag, None


class Fragments(Generic[T]):
    def __init__(self) -> None:
        self._datagrams: dict[Hashable, dict[int, tuple[bytes, bool, T]]] = {}

    def add(self, key: Hashable, offset: int, data: bytes, more: bool, tag: T) -> bytes | None:
        """The whole payload, once this completes it."""
        pieces = self._datagrams.setdefault(key, {})
        pieces[offset] = data, more, tag
        if len(self._datagrams) > _MOST_DATAGRAMS:
            del self._datagrams[next(iter(self._datagrams))]
        whole = bytearray()
        while (piece := pieces.get(len(whole))) and piece[0]:
            whole += piece[0]
            if not piece[1]:
                del self._datagrams[key]
                return bytes(whole)
        return None

    def beginnings(self) -> list[tuple[T, bytes]]:
        """The first fragment of each datagram that is still incomplete."""
        return [(each[0][2], each[0][0]) for each in self._datagrams.values() if 0 in each]
