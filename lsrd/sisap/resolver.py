"""SI-SAP address resolution, with its cache (TS 102 856-2, 6.3)."""

from collections.abc import Callable
from functools import partial

from lsrd.sisap.calls import Answer, Request, ResolveRequest
from lsrd.sisap.primitives import BsmId
from lsrd.wire.address import Address

Done = Callable[[Answer], None]


class Resolver:
    def __init__(self, call: Callable[[Request, Done], None]) -> None:
        self._call = call
        self.cache: dict[Address, BsmId] = {}
        self._waiting: dict[Address, list[Done]] = {}

    def resolve(self, address: Address, done: Done) -> None:
        """Ask the modem, once however many wait for the answer."""
        if address not in self._waiting:
            self._waiting[address] = []
            self._call(ResolveRequest(address), partial(self._answered, address))
        self._waiting[address].append(done)

    def _answered(self, address: Address, answer: Answer) -> None:
        if isinstance(answer, BsmId):
            self.cache[address] = answer
        for done in self._waiting.pop(address):
            done(answer)
