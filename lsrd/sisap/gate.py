"""The order of one modem's calls.

Signalling opens first and closes last. A queue that grows waits until those that make room for it
have shrunk, as the modem would refuse it before that.
"""

from lsrd.core.agenda import Timer
from lsrd.core.context import Context
from lsrd.sisap.primitives import Cause
from lsrd.sisap.queue import Holds, Queue

_TRIES_TO_REOPEN = 4  # A reservation that is in force outlasts a few lost calls.


class Gate:
    def __init__(self, context: Context, signalling: Queue) -> None:
        self._context = context
        self._signalling = signalling
        self._waiting: dict[Queue, float] = {}  # until when
        self._patience = Timer(context, self._stop_waiting)
        self._opening = Timer(context, self._let_through)
        self.timeout = 0.0
        self.capacity_bps: int | None = None
        self.charged_bps = 0
        """The most that the modem can be holding for us."""

    def must_wait(self, queue: Queue) -> bool:
        """If so, the queue is stepped again later, or refused."""
        if not self._blocks(queue):
            self.forget(queue)
            return False
        patience = self.timeout * (_TRIES_TO_REOPEN if queue.granted else 1)
        self._patience.hasten(self._waiting.setdefault(queue, self._context.now + patience))
        return True

    def forget(self, queue: Queue) -> None:
        if self._waiting.pop(queue, None) is not None:
            self.review()

    def review(self) -> None:
        if self._waiting:
            self._opening.hasten(self._context.now)

    def close(self) -> None:
        self._patience.cancel()

    def _blocks(self, queue: Queue) -> bool:
        if queue.wanted is None:
            return False
        growth = queue.wanted.rate_bps - queue.charged_bps
        if self._signalling.holds is not Holds.YES:
            return growth > 0 or queue.holds is Holds.NO
        room = None if self.capacity_bps is None else self.capacity_bps - self.charged_bps
        return room is not None and growth > max(room, 0)

    def _let_through(self) -> None:
        self._context.for_each((q for q in self._waiting if not self._blocks(q)), self._retry)

    def _retry(self, queue: Queue) -> None:
        if queue in self._waiting and not self._blocks(queue):
            del self._waiting[queue]
            queue.step()

    def _stop_waiting(self) -> None:
        """LSPs must not wait for ever on a modem that will not even carry signalling."""
        now = self._context.now
        for queue, until in list(self._waiting.items()):
            if until > now:
                self._patience.hasten(until)
            elif queue.owner and not self._blocks(queue):
                self._retry(queue)
            elif queue.owner and self._waiting.pop(queue, None) is not None:
                queue.refuse(Cause.TIMEOUT)
