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
        self._room = len(self._taken)
        self._strays: set[int] = set()  # in use, though outside the range or withheld
        self.range = range(first, last + 1)
        self.withheld: set[int] = set()
        """Somebody else's, inside the range or not."""
        self.used = 0
        self.on_available: Callable[[], None] = lambda: None
        """Called when a full pool has room again."""

    @property
    def full(self) -> bool:
        return not self._room

    @property
    def outside(self) -> list[int]:
        """Those in use that were claimed from beyond the range."""
        return [number for number in self._strays if number not in self.range]

    def allocate(self) -> int | None:
        if self.full:
            return None
        offset = self._taken.find(0, self._cursor)
        if offset < 0:
            offset = self._taken.find(0)
        self._taken[offset] = 1
        self._cursor = offset + 1
        self.used += 1
        self._room -= 1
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
            self._room -= end - start - 1
            numbers += range(first, self._first + end)
        return numbers

    @property
    def next(self) -> int:
        """Where the search for a free number starts."""
        return self._first + self._cursor

    def skip_to(self, number: int) -> None:
        self._cursor = (number - self._first) % len(self._taken)

    def claim(self, number: int) -> bool:
        """Take one particular number, if it is free. One from beyond the range never joins it."""
        if number in self.withheld or self._is_used(number):
            return False
        if number in self.range:
            self._take(number)
        else:
            self._strays.add(number)
        self.used += 1
        return True

    def free(self, number: int) -> None:
        if not self._is_used(number):
            raise ValueError(f"{number} is freed twice")
        self.used -= 1
        if number in self._strays:
            self._strays.remove(number)
        else:
            self._put_back(number)

    def withhold(self, number: int) -> bool:
        """Hand it out no more, until `readmit`. True if it is in use; it must still be freed."""
        if used := self._is_used(number):
            self._strays.add(number)
        elif number in self.range and number not in self.withheld:
            self._take(number)
        self.withheld.add(number)
        return used

    def readmit(self, number: int) -> None:
        if number in self.withheld:
            self.withheld.remove(number)
            if number in self.range and number in self._strays:
                self._strays.remove(number)
            elif number in self.range:
                self._put_back(number)

    def _is_used(self, number: int) -> bool:
        if number in self.withheld or number not in self.range:
            return number in self._strays
        return bool(self._taken[number - self._first])

    def _take(self, number: int) -> None:
        self._taken[number - self._first] = 1
        self._room -= 1

    def _put_back(self, number: int) -> None:
        self._taken[number - self._first] = 0
        self._room += 1
        if self._room == 1:
            self.on_available()
