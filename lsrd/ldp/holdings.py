"""Which of our labels one peer holds, and on which FECs it may be out of date."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import repeat, starmap

from lsrd.wire.address import Prefix


class Holdings:
    """An unsolicited peer soon holds all that we have, so only the exceptions take memory."""

    __slots__ = ("_exceptions", "_usual", "backlog", "promised")

    def __init__(self, usual: Mapping[Prefix, int]) -> None:
        """`usual` is our bindings, or for an on-demand peer nothing. Call `postpone` before one
        of them changes."""
        self._usual = usual
        self._exceptions: dict[Prefix, int | None] = {}
        self.backlog: dict[Prefix, int | None] = {}
        """The FECs to look at, and what it holds of each. This grows, and no buffer, if it stops
        reading."""
        self.promised: tuple[list[Prefix], list[int]] = ([], [])
        """The plain bindings that there were when its session began, as far as they are unsent.
        They count as held already, and so must go out before the backlog."""

    @property
    def due(self) -> bool:
        return bool(self.promised[0] or self.backlog)

    def get(self, fec: Prefix) -> int | None:
        if fec in self.backlog:
            return self.backlog[fec]
        return self._exceptions.get(fec, self._usual.get(fec))

    def set(self, fec: Prefix, label: int | None) -> None:
        if fec in self.backlog:
            self.backlog[fec] = label
        elif label == self._usual.get(fec):
            self._exceptions.pop(fec, None)
        else:
            self._exceptions[fec] = label

    def postpone(self, fec: Prefix) -> None:
        if fec not in self.backlog:
            self.backlog[fec] = self._exceptions.pop(fec, self._usual.get(fec))

    def postpone_new(self, fecs: Iterable[Prefix]) -> None:
        """For FECs that have had no binding until now."""
        fresh = dict.fromkeys(fecs)
        if not self.backlog.keys().isdisjoint(fresh):
            fresh = {fec: None for fec in fresh if fec not in self.backlog}
        self.backlog.update(fresh)

    def take(self, count: int) -> dict[Prefix, int | None]:
        """From the backlog. Each then counts as usual, until `set` says otherwise."""
        if len(self.backlog) <= count:
            taken, self.backlog = self.backlog, {}  # An emptied dict would keep its memory.
            return taken
        return dict(starmap(self.backlog.popitem, repeat((), count)))

    def items(self) -> Iterator[tuple[Prefix, int]]:
        for fec in list(self._usual.keys() | self._exceptions.keys() | self.backlog.keys()):
            if (label := self.get(fec)) is not None:
                yield fec, label
