"""Keeps our labels apart from those of the kernel's own MPLS routes, which always win."""

from collections.abc import Callable, Sequence
from collections.abc import Set as AbstractSet

from lsrd.core.agenda import Timer
from lsrd.core.context import Context
from lsrd.core.pool import Pool
from lsrd.mpls.fib import Fib
from lsrd.mpls.labels import FIRST_LABEL, FIRST_TERMINAL_LABEL

_GAP = 1.0  # between searches for the holders of labels, as each walks the tables
_MOST_NAMED = 5


class KernelLabels:
    def __init__(
        self,
        context: Context,
        pool: Pool,
        fib: Fib,
        movers: Sequence[Callable[[AbstractSet[int]], None]],
    ) -> None:
        """Each of `movers` gives other labels to whatever of its own has one of those."""
        self._context = context
        self._pool = pool
        self._fib = fib
        self._movers = movers
        self._contested: set[int] = set()
        self._timer = Timer(context, self._move)
        self._quiet_until = context.now

    def add(self, label: int) -> None:
        if label < FIRST_LABEL or label in self._pool.withheld:
            return
        if self._pool.withhold(label) or self._is_a_terminals(label):
            self._contested.add(label)
            self._timer.hasten(max(self._context.now, self._quiet_until))

    def discard(self, label: int) -> None:
        self._pool.readmit(label)
        self._contested.discard(label)

    def replace(self, labels: AbstractSet[int]) -> None:
        for label in self._pool.withheld - labels:
            self.discard(label)
        for label in labels - self._pool.withheld:
            self.add(label)

    def _is_a_terminals(self, label: int) -> bool:
        terminals = self._fib.terminals.values()
        return label >= FIRST_TERMINAL_LABEL and any(each.ilm.get(label) for each in terminals)

    def _move(self) -> None:
        labels, self._contested = self._contested, set()
        if not labels:
            return
        self._quiet_until = self._context.now + _GAP
        named = ", ".join(map(str, sorted(labels)[:_MOST_NAMED]))
        more = f" and {len(labels) - _MOST_NAMED} more" if len(labels) > _MOST_NAMED else ""
        self._context.warn(
            "netlink",
            f"the kernel's MPLS table has taken our label {named}{more}, so we move to another;"
            " set labels.range to labels that nothing else on this host gives out",
        )
        for move in self._movers:
            move(labels)
