"""SI-SAP address resolution, with its cache (TS 102 856-2, 6.3).

An entry that has aged is asked for again if it is in use, and else forgotten. It outlives a modem
that does not answer, but not one that says no. A failure is remembered for a moment, so that a
missing terminal does not cost a call for each LSP.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from lsrd.core.agenda import Timer
from lsrd.core.context import Context
from lsrd.sisap.calls import Answer, Request, ResolveRequest
from lsrd.sisap.primitives import BsmId, Cause
from lsrd.sisap.settings import SisapSettings
from lsrd.wire.address import Address

Done = Callable[[Answer], None]

_FAILURE_AGE = 2.0


class Host(Protocol):
    """What a resolver needs from its port."""

    context: Context
    settings: SisapSettings
    closing: bool

    def call(self, request: Request, done: Done) -> None: ...
    def uses(self, address: Address) -> bool: ...
    def moved(self, address: Address, old: BsmId, new: BsmId) -> None: ...


@dataclass(slots=True)
class _Entry:
    timer: Timer
    last: BsmId | None = None
    failure: Cause | None = None
    waiting: list[Done] | None = None
    """None unless the modem is being asked."""


class Resolver:
    def __init__(self, port: Host) -> None:
        self._port = port
        self._entries: dict[Address, _Entry] = {}
        self.cache: dict[Address, BsmId] = {}

    def resolve(self, address: Address, done: Done) -> None:
        """The modem is asked once, however many wait. `done` is never called from within."""
        context = self._port.context
        if address not in self._entries:
            self._entries[address] = _Entry(Timer(context, self._aged, address))
        entry = self._entries[address]
        if (known := self.cache.get(address, entry.failure)) is not None:
            context.soon(done, known)
        else:
            self._ask(address).append(done)

    def last_known(self, address: Address) -> BsmId | None:
        """Unlike the cache, this outlasts a doubt."""
        return entry.last if (entry := self._entries.get(address)) else None

    def peers(self) -> set[BsmId]:
        return {entry.last for entry in self._entries.values() if entry.last is not None}

    def doubt(self, address: Address) -> None:
        """What the modem said may no longer hold."""
        if entry := self._entries.get(address):
            self.cache.pop(address, None)
            entry.failure = None
            self._aged(address)

    def doubt_all(self) -> None:
        for address in list(self._entries):
            self.doubt(address)

    def close(self) -> None:
        for entry in self._entries.values():
            entry.timer.cancel()

    def _ask(self, address: Address) -> list[Done]:
        entry = self._entries[address]
        if entry.waiting is None:
            entry.waiting = []
            entry.timer.cancel()
            self._port.call(ResolveRequest(address), partial(self._answered, address))
        return entry.waiting

    def _answered(self, address: Address, answer: Answer) -> None:
        entry = self._entries[address]
        waiting, entry.waiting, entry.failure = entry.waiting or [], None, None
        if isinstance(answer, BsmId):
            old, entry.last = entry.last, answer
            self.cache[address] = answer
            entry.timer.start(self._port.settings.address_age)
            if old is not None and old != answer:
                self._port.moved(address, old, answer)
        elif isinstance(answer, Cause):
            entry.failure = answer
            entry.timer.start(_FAILURE_AGE)
            if answer is Cause.UNKNOWN_DESTINATION:
                self.cache.pop(address, None)
        for done in waiting:
            done(answer)

    def _aged(self, address: Address) -> None:
        entry = self._entries[address]
        entry.failure = None
        if entry.waiting is not None:
            return
        if self._port.uses(address) and not self._port.closing:
            self._ask(address)
        else:
            entry.timer.cancel()
            del self._entries[address]
            self.cache.pop(address, None)
