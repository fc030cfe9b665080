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
