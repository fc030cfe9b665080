"""Putting TCP streams and IPv4 fragments together again."""

import heapq
from collections.abc import Hashable, Iterator

_MOST_HELD = 1024  # segments beyond a gap, before we take it that the capture missed some
_MOST_DATAGRAMS = 1024
_WRAP = 1 << 32


class Stream:
    """One direction of a connection. It gives each octet once, in order, and None for a gap."""

    def __init__(self, first: int) -> None:
        self.first = first
        self._next = first
        self._held: list[tuple[int, int, bytes]] = []

    def add(self, sequence: int, data: bytes, length: int) -> Iterator[bytes | None]:
        """`length` exceeds that of `data` if the capture cut the segment short."""
        start = self._next + (sequence - self._next + _WRAP // 2) % _WRAP - _WRAP // 2
        heapq.heappush(self._held, (start, start + length, data))
        return self.drain(_MOST_HELD)

    def drain(self, may_hold: int = 0) -> Iterator[bytes | None]:
        while self._held and (self._held[0][0] <= self._next or len(self._held) > may_hold):
            start, end, data = heapq.heappop(self._held)
            if start > self._next:
                self._next = start
                yield None
            if end > self._next:
                yield data[self._next - start :]
                self._next = end
                if start + len(data) < end:
                    yield None


class Fragments:
    def __init__(self) -> None:
        self._datagrams: dict[Hashable, dict[int, tuple[bytes, bool]]] = {}

    def add(self, key: Hashable, offset: int, data: bytes, more: bool) -> bytes | None:
        """The whole payload, once this completes it."""
        pieces = self._datagrams.setdefault(key, {})
        pieces[offset] = data, more
        if len(self._datagrams) > _MOST_DATAGRAMS:
            del self._datagrams[next(iter(self._datagrams))]
        whole = bytearray()
        while (piece := pieces.get(len(whole))) and piece[0]:
            whole += piece[0]
            if not piece[1]:
                del self._datagrams[key]
                return bytes(whole)
        return None
