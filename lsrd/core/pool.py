"""A range of numbers to hand out: labels, QIDs, LSP IDs."""

from collections.abc import Callable


class Pool:
    """Goes round the whole range before it reuses a number.

    A late packet or answer that names a freed number then meets nothing, rather than its heir.
    """

    def __init__(self, first: int, last: int, start: int | None = None) -> None:
        self._first = first
        self._taken = bytearray(last - first + 1)
        self._cursor = 0 if start is None else start - first
        self.used = 0
        self.on_available: Callable[[], None] = lambda: None
        """Called when a full pool has room again."""

    @property
    def full(self) -> bool:
        return self.used == len(self._taken)

    def allocate(self) -> int | None:
        if self.full:
            return None
        offset = self._taken.find(0, self._cursor)
        if offset < 0:
            offset = self._taken.find(0)
        self._taken[offset] = 1
        self._cursor = offset + 1
        self.used += 1
        return self._first + offset

    def allocate_many(self, count: int) -> list[int]:
        """Fewer, if the pool runs out."""
        numbers: list[int] = []
        while len(numbers) < count and (first := self.allocate()) is not None:
            start = first - self._first
            limit = min(start + count - len(numbers), len(self._taken))
            end = self._taken.find(1, start + 1, limit)
            self._cursor = end = limit if end < 0 else end
            self._taken[start:end] = b"\x01" * (end - start)
            self.used += end - start - 1
            numbers += range(first, self._first + end)
        return numbers

    @property
    def next(self) -> int:
        """Where the search for a free number starts."""
        return self._first + self._cursor

    def skip_to(self, number: int) -> None:
        self._cursor = (number - self._first) % len(self._taken)

    def claim(self, number: int) -> bool:
        """Take one particular number, if it is free."""
        if self._taken[number - self._first]:
            return False
        self._taken[number - self._first] = 1
        self.used += 1
        return True

    def free(self, number: int) -> None:
        if not self._taken[number - self._first]:
            raise ValueError(f"{number} is freed twice")
        was_full = self.full
        self._taken[number - self._first] = 0
        self.used -= 1
        if was_full:
            self.on_available()
