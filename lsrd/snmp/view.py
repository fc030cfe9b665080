"""Tables in the order of their OIDs, and searches through them (RFC 2741, 7.2.3)."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from lsrd.wire.agentx import Binding, Oid, Range, Search, Syntax

R = TypeVar("R")
Column = tuple[Syntax, Callable[[R], int | bytes | Oid]]

_MOST_BINDINGS = 1000


@dataclass(frozen=True, slots=True)
class Table(Generic[R]):
    """A row is any record. Its index and its cells are worked out only when they are asked for."""

    entry: Oid
    rows: Sequence[R]
    """In the order of their indexes."""
    index: Callable[[R], Oid]
    columns: Mapping[int, Column[R]]


def scalars(parent: Oid, values: Mapping[int, tuple[Syntax, int | bytes]]) -> Table[None]:
    def column(syntax: Syntax, value: int | bytes) -> Column[None]:
        return syntax, lambda _: value

    return Table(parent, [None], lambda _: (0,), {n: column(*v) for n, v in values.items()})


class View:
    def __init__(self, tables: Sequence[Table[Any]]) -> None:
        columns = (((*table.entry, number), table) for table in tables for number in table.columns)
        self._columns = sorted(columns, key=lambda column: column[0])

    def get(self, name: Oid) -> Binding:
        found = self.next(Range(name, True, ()))
        if found.name == name and found.syntax is not Syntax.END_OF_MIB_VIEW:
            return found
        known = any(name[: len(column)] == column for column, _ in self._columns)
        return Binding(name, Syntax.NO_SUCH_INSTANCE if known else Syntax.NO_SUCH_OBJECT)

    def next(self, wanted: Range) -> Binding:
        start, inclusive, end = wanted
        for column, table in self._columns:
            if column < (head := start[: len(column)]):
                continue
            seek = bisect_left if inclusive else bisect_right
            at = seek(table.rows, start[len(column) :], key=table.index) if column == head else 0
            if at < len(table.rows):
                name = column + table.index(table.rows[at])
                if end and name >= end:
                    break
                syntax, read = table.columns[column[-1]]
                return Binding(name, syntax, read(table.rows[at]))
        return Binding(start, Syntax.END_OF_MIB_VIEW)

    def walk(self, search: Search) -> list[Binding]:
        """A GetNext, or a GetBulk."""
        found = list(map(self.next, search.ranges[: search.non_repeaters]))
        ranges = search.ranges[search.non_repeaters :]
        for _ in range(search.repetitions):
            found += (row := list(map(self.next, ranges)))
            if len(found) > _MOST_BINDINGS or all(b.syntax is Syntax.END_OF_MIB_VIEW for b in row):
                break
            ranges = [Range(b.name, False, r.end) for b, r in zip(row, ranges, strict=True)]
        return found
