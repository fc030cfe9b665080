"""Calls to backends that are under way: their timeouts, results and latency."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import NamedTuple

from msgspec import Struct

from lsrd.core.agenda import Timer
from lsrd.core.context import Context, Effect
from lsrd.core.histogram import Histogram
from lsrd.sisap.primitives import (
    BsmId,
    Cause,
    Counters,
    QueueCloseRequest,
    QueueModifyRequest,
    QueueOpenRequest,
)
from lsrd.wire.address import Address

_FAILING_FOR = 60.0


class ResolveRequest(Struct, frozen=True):
    address: Address


class CountersRequest(Struct, frozen=True):
    pass


QueueRequest = QueueOpenRequest | QueueModifyRequest | QueueCloseRequest
Request = QueueRequest | ResolveRequest | CountersRequest
Answer = Cause | BsmId | Counters

PRIMITIVE_NAMES = {
    QueueOpenRequest: "open",
    QueueModifyRequest: "modify",
    QueueCloseRequest: "close",
    ResolveRequest: "resolve",
    CountersRequest: "counters",
}


class CallBackend(Effect, frozen=True):
    id: int
    interface: str
    request: Request


class AbandonCall(Effect, frozen=True):
    call: CallBackend


class StopBackend(Effect, frozen=True):
    interface: str


class Announce(Effect, frozen=True):
    """A terminal has a new BSM_ID, which the host's own neighbour table should learn."""

    interface: str
    address: Address
    bsm_id: BsmId


class _Pending(NamedTuple):
    call: CallBackend
    started: float
    timer: Timer
    done: Callable[[Answer], None]


class Calls:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._ids = itertools.count(1)
        self._pending: dict[int, _Pending] = {}
        self.results: Counter[tuple[str, str, str]] = Counter()
        """By interface, primitive and cause."""
        self.latency: defaultdict[tuple[str, str], Histogram] = defaultdict(Histogram)
        """By interface and primitive."""
        self._failed_at: dict[tuple[str, str], float] = {}

    def failing(self, interface: str) -> list[str]:
        """The primitives whose last call raised or went unanswered, and not long ago."""
        since, failed_at = self._context.now - _FAILING_FOR, self._failed_at
        return [p for p in PRIMITIVE_NAMES.values() if failed_at.get((interface, p), since) > since]

    def make(
        self, interface: str, request: Request, timeout: float, done: Callable[[Answer], None]
    ) -> None:
        """`done` is called exactly once: with the answer, or with TIMEOUT."""
        call = CallBackend(next(self._ids), interface, request)
        timer = Timer(self._context, self._timed_out, call.id)
        timer.start(timeout)
        self._pending[call.id] = _Pending(call, self._context.now, timer, done)
        self._context.emit(call)

    def finish(self, call_id: int, answer: Answer) -> bool:
        """False if the call had already timed out."""
        if call_id not in self._pending:
            return False
        call, started, timer, done = self._pending.pop(call_id)
        timer.cancel()
        primitive = PRIMITIVE_NAMES[type(call.request)]
        cause = answer if isinstance(answer, Cause) else Cause.SUCCESS
        self.results[call.interface, primitive, cause.value] += 1
        if "sisap" in self._context.verbose and primitive != "counters":
            took = f"{cause} after {self._context.now - started:.3f} s"
            self._context.debug("sisap", f"{call.interface}: {call.request}: {took}")
        self.latency[call.interface, primitive].observe(self._context.now - started)
        if cause in (Cause.TIMEOUT, Cause.BACKEND_ERROR):
            self._failed_at[call.interface, primitive] = self._context.now
        else:
            self._failed_at.pop((call.interface, primitive), None)
        done(answer)
        return True

    def _timed_out(self, call_id: int) -> None:
        self._context.emit(AbandonCall(self._pending[call_id].call))
        self.finish(call_id, Cause.TIMEOUT)
