"""The ES-LSP state machine.

An ordinary LSP is withdrawn when its next hop fails, and set up again afterwards. An ES-LSP is
*blocked* instead: the two routers beside the failure keep their labels and tell nobody. The
upstream one forwards by IP, and the downstream one labels those packets again as it would any
others.

The upstream router runs one machine for each FEC. The downstream router has nothing to switch, so
it runs one for all that it advertised over the failed link. A state ignores any event that the
table does not list for it.
"""

from collections import OrderedDict
from collections.abc import Callable
from enum import StrEnum

from lsrd.core.agenda import SLICE, Timer
from lsrd.core.context import Context


class State(StrEnum):
    IDLE = "idle"
    """No label from a next hop, so nothing to protect: RFC 5036 applies."""
    UNBLOCKED = "unblocked"
    SUSPECT = "suspect"
    """The route has left the next hop. The IGP may have seen a failure before we did."""
    BLOCKED = "blocked"
    DAMPED = "damped"
    """The LSP is whole again, but over a link that has been flapping."""


class Event(StrEnum):
    MAPPED = "mapped"
    """The next hop's session and mapping are there."""
    FLAPPING = "flapping"
    """They are there, but the link failed again too recently."""
    UNMAPPED = "unmapped"
    REROUTED = "rerouted"
    """The mapping is there, but the route no longer leads to its giver."""
    HELLO = "hello"
    FAILURE = "failure"
    TIMEOUT = "timeout"
    CANCELLED = "cancelled"
    """The FEC is no longer economy, or is now attached here, or LDP was taken off the link."""


class Cause(StrEnum):
    CARRIER = "carrier"
    HELLO = "hello"
    SESSION = "session"
    MODEM = "modem"
    ROUTE = "route"


TRANSITIONS: dict[State, dict[Event, State]] = {
    State.IDLE: {
        Event.MAPPED: State.UNBLOCKED,
        Event.FLAPPING: State.UNBLOCKED,
    },
    State.UNBLOCKED: {
        Event.FAILURE: State.BLOCKED,
        Event.REROUTED: State.SUSPECT,
        Event.UNMAPPED: State.IDLE,
        Event.CANCELLED: State.IDLE,
    },
    State.SUSPECT: {
        Event.FAILURE: State.BLOCKED,
        Event.MAPPED: State.UNBLOCKED,
        Event.FLAPPING: State.UNBLOCKED,
        Event.HELLO: State.IDLE,
        Event.UNMAPPED: State.IDLE,
        Event.TIMEOUT: State.IDLE,
        Event.CANCELLED: State.IDLE,
    },
    State.BLOCKED: {
        Event.MAPPED: State.UNBLOCKED,
        Event.FLAPPING: State.DAMPED,
        Event.TIMEOUT: State.IDLE,
        Event.CANCELLED: State.IDLE,
    },
    State.DAMPED: {
        Event.MAPPED: State.UNBLOCKED,
        Event.FAILURE: State.BLOCKED,
        Event.UNMAPPED: State.BLOCKED,
        Event.TIMEOUT: State.IDLE,
        Event.CANCELLED: State.IDLE,
    },
}

_HELD = frozenset((State.SUSPECT, State.BLOCKED, State.DAMPED))


class Machine:
    __slots__ = ("since", "state")

    def __init__(self) -> None:
        self.state = State.IDLE
        self.since: float | None = None
        """When the block began. While there is one, labels stay as they are."""


class Machines:
    """Steps machines, and times all their blocks with one timer."""

    def __init__(self, context: Context, timed_out: Callable[[Machine], None]) -> None:
        self._context = context
        self._timed_out = timed_out
        self._held: OrderedDict[Machine, None] = OrderedDict()  # Oldest first.
        self._longest = 0.0
        self._timer = Timer(context, self._expire)
        self.timeouts = 0

    def set_longest(self, seconds: float) -> None:
        self._longest = seconds
        if self._held:
            self._timer.start(0)

    def step(self, machine: Machine, event: Event) -> None:
        machine.state = TRANSITIONS[machine.state].get(event, machine.state)
        if machine.state in _HELD and machine.since is None:
            machine.since = self._context.now
            self._held[machine] = None
            self._timer.hasten(machine.since + self._longest)
        elif machine.state not in _HELD and machine.since is not None:
            machine.since = None
            del self._held[machine]

    def _expire(self) -> None:
        for _ in range(SLICE):
            if (oldest := next(iter(self._held), None)) is None:
                return
            assert oldest.since is not None
            if oldest.since + self._longest > self._context.now:
                self._timer.start_at(oldest.since + self._longest)
                return
            self.step(oldest, Event.TIMEOUT)
            self.timeouts += 1
            self._timed_out(oldest)
        self._timer.start(0.001)
