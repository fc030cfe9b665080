"""Following the routing table (RFC 2205, 3.6), which no refresh will do for us.

The head of a working LSP is first told that a better path exists, so that it can make before it
breaks. An LSP that is still here after that is moved where it stands.
"""

from collections.abc import Callable
from enum import Enum, auto

from lsrd.core.agenda import Timer
from lsrd.core.context import Context
from lsrd.rsvp.state import Lsp
from lsrd.wire.address import (
    IPV4_FAMILY,
    Address,
    Prefix,
    make_prefix,
    prefix_family,
    prefix_length,
)

_SETTLING = 0.2
_GRACE = 5.0
_MOST_LISTED = 1024


class Waiting(Enum):
    FOR_A_ROUTE = auto()
    FOR_THE_HEAD = auto()


class Rerouting:
    def __init__(self, context: Context, review: Callable[[Lsp, bool], Waiting | None]) -> None:
        """`review` takes an LSP and whether it may wait, and says for what it does."""
        self._context = context
        self._review = review
        self._routed: dict[Address, dict[Lsp, None]] = {}
        self._changed: set[Prefix] = set()
        self._settling = Timer(context, self._settled)
        self._warned: dict[Lsp, tuple[Waiting, Timer]] = {}

    def add(self, lsp: Lsp) -> None:
        if lsp.forward and lsp.forward.routed is not None:
            self._routed.setdefault(lsp.forward.routed, {})[lsp] = None

    def remove(self, lsp: Lsp) -> None:
        self._stop_waiting(lsp)
        target = lsp.forward.routed if lsp.forward else None
        if target is not None and (lsps := self._routed.get(target)):
            lsps.pop(lsp, None)
            if not lsps:
                del self._routed[target]

    def route_changed(self, prefix: Prefix) -> None:
        if self._routed and prefix_family(prefix) == IPV4_FAMILY:
            self._changed.add(prefix if len(self._changed) < _MOST_LISTED else Prefix(0))
            self._settling.hasten(self._context.now + _SETTLING)

    def check(self, lsp: Lsp) -> None:
        before, _ = self._warned.get(lsp, (None, None))
        if before is Waiting.FOR_THE_HEAD or (waiting := self._review(lsp, True)) is before:
            return
        self._stop_waiting(lsp)
        if waiting:
            self._warned[lsp] = waiting, (timer := Timer(self._context, self._move, lsp))
            timer.start(_GRACE)

    def _stop_waiting(self, lsp: Lsp) -> None:
        if lsp in self._warned:
            self._warned.pop(lsp)[1].cancel()

    def _settled(self) -> None:
        changed, self._changed = self._changed, set()
        lengths = set(map(prefix_length, changed))

        def look_at(target: Address) -> None:
            if any(make_prefix(target, length) in changed for length in lengths):
                self._context.for_each(self._routed.get(target, ()), self.check)

        self._context.for_each(self._routed, look_at)

    def _move(self, lsp: Lsp) -> None:
        del self._warned[lsp]
        self._review(lsp, False)
