"""The Hello session with one neighbour (RFC 3209, section 5).

Our instance changes when we have lost the neighbour, but not when it is the neighbour's that has
changed: it knows of that loss already, and two routers could otherwise reset each other for ever.
"""

import math
from collections import deque
from typing import Protocol

from lsrd.core.agenda import Backoff, Timer
from lsrd.core.context import Context
from lsrd.wire.rsvp.delivery import Hello, HelloAck, HelloRequest

_MISSED = 3.5
_LATEST = 30.0  # that a Hello of a former instance can arrive
_LONGEST_PAUSE = 60.0  # between requests to a neighbour that ignores them


class Host(Protocol):
    """What a session needs from its neighbour."""

    @property
    def hello_interval(self) -> float: ...
    @property
    def patience(self) -> float: ...
    @property
    def in_use(self) -> bool: ...
    def send_hello(self, hello: Hello) -> None: ...
    def hello_established(self) -> None: ...
    def hello_restarted(self) -> None: ...
    def hello_lost(self) -> None: ...


class HelloSession:
    def __init__(self, context: Context, host: Host, instance: int) -> None:
        self._context = context
        self._host = host
        self._asking = Timer(context, self._ask)
        self._dead = Timer(context, self._lost)
        self._backoff = Backoff(0, _LONGEST_PAUSE)
        self._asked_at = -math.inf
        self._former: deque[tuple[int, float]] = deque(maxlen=4)  # its instances, and their ends
        self.instance = instance
        self.theirs = 0
        self.up_since: float | None = None
        """From when it first showed that it hears us."""

    def start(self) -> bool:
        """Ask now, unless that is in hand. True if it did."""
        if self._asking.running:
            return False
        self._backoff.reset()
        self._ask()
        return self._asking.running

    def stop(self) -> None:
        self._asking.cancel()
        self._dead.cancel()
        self.theirs, self.up_since = 0, None

    def retime(self) -> None:
        """The interval has changed."""
        self._asking.cancel()
        if self._dead.running:
            self._dead.start(_MISSED * self._host.hello_interval + self._host.patience)
        self.start()

    def is_stale(self, hello: Hello) -> bool:
        since = self._context.now - _LATEST
        return any(hello.source == former and end > since for former, end in self._former)

    def receive(self, hello: Hello) -> None:
        host, interval = self._host, self._host.hello_interval
        if self.theirs and hello.source != self.theirs:
            self._former.append((self.theirs, self._context.now))
            self.stop()
            host.hello_restarted()
        if not hello.source:
            return
        first, self.theirs = not self.theirs, hello.source
        request = isinstance(hello, HelloRequest)
        if request:
            host.send_hello(HelloAck(self.instance, hello.source))
        if not interval:  # We only answer, as it may rely on that, and on our seeing its restart.
            return
        if hello.destination == self.instance:
            self._dead.start(_MISSED * interval)
            if request:  # While it asks, we need not.
                self._asking.start(interval + min(2 * host.patience, interval))
            else:
                self._asking.start_at(max(self._asked_at + interval, self._context.now))
            if self.up_since is None:
                self.up_since = self._context.now
                host.hello_established()
        elif first:
            self._dead.start(_MISSED * interval + host.patience)
            self._ask(always=True)

    def _ask(self, always: bool = False) -> None:
        host = self._host
        if host.hello_interval and (always or host.in_use):
            host.send_hello(HelloRequest(self.instance, self.theirs))
            self._asked_at, self._backoff.first = self._context.now, host.patience
            # A request that goes unanswered is repeated, so that a lossy link is not a dead one.
            again = min(host.hello_interval, host.patience)
            self._asking.start(again if self.theirs else self._backoff.next())

    def _lost(self) -> None:
        self.stop()
        self._host.hello_lost()
