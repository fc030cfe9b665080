"""Runs a router's cores on the event loop: gives them the time, and carries out their effects."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from lsrd.core.context import Context, Effect
from lsrd.core.histogram import Histogram

log = logging.getLogger("lsrd.daemon")

_LAG_PERIOD = 0.1
_QUIET_SECONDS = 10.0


class Driver:
    def __init__(self, context: Context, perform: Callable[[Effect], None]) -> None:
        self._context = context
        context.unix_offset = time.time() - time.monotonic()
        self._perform = perform
        self._loop = asyncio.get_running_loop()
        self._wakeup: asyncio.Handle | None = None
        self._wakeup_at = 0.0
        self._in_turn = False
        self._quiet_until = 0.0
        self.faults = 0
        """Exceptions that reached the driver. Each is a bug in lsrd."""
        self.lag = Histogram()

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Every call into a core is made inside this. Whatever goes wrong there stays there."""
        if self._in_turn:  # An effect has led straight to an event, as a full buffer does.
            yield
            return
        self._in_turn = True
        self._context.now = time.monotonic()
        try:
            yield
        except Exception:
            self._fault()
        finally:
            self._finish_turn()
            self._in_turn = False

    async def measure_lag(self) -> None:
        while True:
            self._context.unix_offset = time.time() - time.monotonic()
            due = time.monotonic() + _LAG_PERIOD
            await asyncio.sleep(_LAG_PERIOD)
            self.lag.observe(max(0.0, time.monotonic() - due))

    def _finish_turn(self) -> None:
        context = self._context
        while True:
            try:
                context.settle()
            except Exception:
                self._fault()
                continue
            if not (effects := context.take_effects()):
                break
            for effect in effects:
                try:
                    self._perform(effect)
                except Exception:
                    self._fault()
        deadline = context.next_deadline()
        if deadline is not None and (self._wakeup is None or deadline < self._wakeup_at):
            if self._wakeup:
                self._wakeup.cancel()
            self._wakeup_at = deadline
            if deadline <= context.now:
                self._wakeup = self._loop.call_soon(self._wake)
            else:  # uvloop rounds to milliseconds, and we must not wake before the time.
                self._wakeup = self._loop.call_later(deadline - context.now + 0.001, self._wake)

    def _wake(self) -> None:
        self._wakeup = None
        with self.turn():
            self._context.advance()

    def _fault(self) -> None:
        self.faults += 1
        if self._context.now >= self._quiet_until:
            self._quiet_until = self._context.now + _QUIET_SECONDS
            log.exception("internal error; lsrd carries on, but please report this")
