"""What the cores of one router share: its agenda, its outgoing effects and its counters."""

import logging
from collections import Counter
from collections.abc import Collection
from random import Random

from msgspec import Struct

from lsrd.core.agenda import Agenda
from lsrd.core.limits import Limits

_QUIET_SECONDS = 10.0


class Effect(Struct, frozen=True):
    """Something that a core wants done outside itself."""


class Log(Effect, frozen=True):
    level: int
    source: str
    text: str
    event: str | None = None
    """Its name in `lsrd events`, if scripts may want to tell it from others."""


class Context(Agenda):
    def __init__(self, now: float, random: Random) -> None:
        super().__init__(now)
        self.random = random
        self.unix_offset = 0.0
        self.messages: Counter[tuple[str, str, str]] = Counter()
        """By protocol, direction and message type."""
        self.drops: Counter[tuple[str, str]] = Counter()
        """By protocol and reason."""
        self.verbose: Collection[str] = ()
        """The sources whose `debug` lines somebody reads. Hot paths look here first."""
        self.limits = Limits()
        self._effects: list[Effect] = []
        self._quiet_until: dict[tuple[str, str], float] = {}

    @property
    def time_of_day(self) -> float:
        """Only keys, and stamps for other routers, go by this."""
        return self.now + self.unix_offset

    def emit(self, effect: Effect) -> None:
        self._effects.append(effect)

    def take_effects(self) -> list[Effect]:
        effects, self._effects = self._effects, []
        return effects

    def debug(self, source: str, text: str) -> None:
        self.emit(Log(logging.DEBUG, source, text))

    def info(self, source: str, text: str, event: str | None = None) -> None:
        self.emit(Log(logging.INFO, source, text, event))

    def warn(self, source: str, text: str, event: str | None = None) -> None:
        self.emit(Log(logging.WARNING, source, text, event))

    def warn_rarely(self, source: str, topic: str, text: str) -> None:
        """Warn of something that a peer can repeat at will. Topics must be a fixed set."""
        if self.now >= self._quiet_until.get((source, topic), self.now):
            self._quiet_until[source, topic] = self.now + _QUIET_SECONDS
            self.warn(source, text)

    def drop(self, protocol: str, reason: str, detail: str) -> None:
        """Count a message that was not acted on, and say why."""
        self.drops[protocol, reason] += 1
        self.warn_rarely(protocol, reason, f"dropped ({reason}): {detail}")

    def over_limit(self, protocol: str, key: str, what: str) -> None:
        """Count what was refused because of the limit with that key."""
        detail = f"{what}, as limits.{key} is {getattr(self.limits, key)}"
        self.drop(protocol, f"limit_{key}", detail)
