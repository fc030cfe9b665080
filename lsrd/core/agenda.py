"""A router's one deadline queue, and its long work cut into slices.

Nothing here reads a clock. Whoever drives the router sets `now`, calls into a core, lets the
agenda `settle`, and comes back to `advance` at `next_deadline`.
"""

import heapq
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar, TypeVarTuple

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

SLICE = 256
"""How many items of a table one step of long work handles before others get a turn."""

BULK_SLICE = 4096
"""The same, for items that are handled in bulk."""

Job = Iterator[None]
"""Long work: a generator that yields wherever it may be interrupted."""


class Agenda:
    def __init__(self, now: float) -> None:
        self.now = now
        # Entries are [when, tie-break, timer]. A cancelled entry stays, with None for its timer.
        self._heap: list[list[Any]] = []
        self._cancelled = 0
        self._order = itertools.count()
        self._soon: deque[tuple[Callable[..., object], tuple[Any, ...]]] = deque()
        self._jobs: deque[Job] = deque()

    def soon(self, callback: Callable[[*Ts], object], *args: *Ts) -> None:
        """Call back once the current event is handled, so that no core is entered twice."""
        self._soon.append((callback, args))

    def spawn(self, job: Job) -> None:
        self._jobs.append(job)

    def for_each(self, items: Iterable[T], action: Callable[[T], object]) -> None:
        """Act on a snapshot of `items` in the background. Each may be stale when its turn comes."""

        def job(snapshot: list[T]) -> Job:
            for start in range(0, len(snapshot), SLICE):
                if start:
                    yield
                for item in snapshot[start : start + SLICE]:
                    action(item)

        if snapshot := list(items):
            self.spawn(job(snapshot))

    def settle(self) -> None:
        while self._soon:
            callback, args = self._soon.popleft()
            callback(*args)

    @property
    def busy(self) -> bool:
        return bool(self._jobs or self._soon)

    def next_deadline(self) -> float | None:
        if self.busy:
            return self.now
        while self._heap and self._heap[0][2] is None:
            heapq.heappop(self._heap)
            self._cancelled -= 1
        return self._heap[0][0] if self._heap else None

    def advance(self) -> None:
        """Do a bounded amount of what is due: timers first, then one slice of one job."""
        for _ in range(SLICE):
            if not self._heap or self._heap[0][0] > self.now:
                break
            timer = heapq.heappop(self._heap)[2]
            if timer is None:
                self._cancelled -= 1
            else:
                timer._reached()
                self.settle()
        if self._jobs:
            job = self._jobs.popleft()
            for _ in itertools.islice(job, 1):
                self._jobs.append(job)
        self.settle()

    def _push(self, when: float, timer: "Timer") -> list[Any]:
        entry = [when, next(self._order), timer]
        heapq.heappush(self._heap, entry)
        return entry

    def _discard(self, entry: list[Any]) -> None:
        entry[2] = None
        self._cancelled += 1
        if self._cancelled > max(SLICE, len(self._heap) // 2):
            self._heap = [live for live in self._heap if live[2] is not None]
            heapq.heapify(self._heap)
            self._cancelled = 0


class Timer:
    """A restartable deadline. Putting it off, as every refresh does, does not touch the queue."""

    __slots__ = ("_agenda", "_args", "_callback", "_entry", "deadline")

    def __init__(self, agenda: Agenda, callback: Callable[[*Ts], object], *args: *Ts) -> None:
        self._agenda = agenda
        self._callback: Callable[..., object] = callback
        self._args: tuple[Any, ...] = args
        self._entry: list[Any] | None = None
        self.deadline = 0.0

    @property
    def running(self) -> bool:
        return self._entry is not None

    def start(self, delay: float) -> None:
        self.start_at(self._agenda.now + delay)

    def start_at(self, deadline: float) -> None:
        self.deadline = deadline
        if self._entry is None or deadline < self._entry[0]:
            self.cancel()
            self._entry = self._agenda._push(deadline, self)

    def hasten(self, deadline: float) -> None:
        """Fire no later than `deadline`."""
        if not self.running or deadline < self.deadline:
            self.start_at(deadline)

    def cancel(self) -> None:
        if self._entry is not None:
            self._agenda._discard(self._entry)
            self._entry = None

    def _reached(self) -> None:
        if self.deadline > self._agenda.now:
            self._entry = self._agenda._push(self.deadline, self)
        else:
            self._entry = None
            self._callback(*self._args)


@dataclass(slots=True)
class Backoff:
    """Delays that double from `first` up to `longest`."""

    first: float
    longest: float
    _last: float = 0.0

    def next(self) -> float:
        self._last = min(max(self.first, 2 * self._last), self.longest)
        return self._last

    def reset(self) -> None:
        self._last = 0.0
