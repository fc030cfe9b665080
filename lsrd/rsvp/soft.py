"""The soft state that we share with one neighbour (RFC 2205, 3.7; RFC 2961, section 5).

What we have told it is refreshed in one of two ways. A neighbour that reduces refreshes gets a list
of identifiers, and its states have no timers. Any other gets each message again.
"""

import math
from collections.abc import Hashable
from typing import TYPE_CHECKING

from lsrd.core.agenda import BULK_SLICE, Job, Timer
from lsrd.core.context import Context
from lsrd.rsvp.channel import Draft, Once, Parcel
from lsrd.wire.rsvp.codes import MessageType
from lsrd.wire.rsvp.delivery import MessageIdList, is_older

if TYPE_CHECKING:
    from lsrd.rsvp.neighbor import Neighbor
    from lsrd.rsvp.state import Lsp

LIFETIME = (3 + 0.5) * 1.5  # in refresh periods, with K = 3
_SLEW = 1.3
_EARLY = 0.4  # No refresh comes sooner than half a period, so what does is a repetition.
_TORN_FOR, _MOST_TORN = 10.0, 65_536
_IDENTIFIER = 0xFFFF_FFFF


class Told(Parcel):
    """A Path or a Resv that we keep alive at the neighbour."""

    __slots__ = ("held", "lsp", "neighbor", "period", "retry", "timer")

    def __init__(self, neighbor: "Neighbor", kind: int, lsp: "Lsp") -> None:
        super().__init__(kind)
        self.neighbor = neighbor
        self.lsp = lsp
        self.held = False
        """Whether the neighbour may have it."""
        self.period = math.inf
        """The R that we last announced."""
        self.retry: float | None = None
        """While a new or changed Path is unanswered, how soon to repeat it."""
        self.timer: Timer | None = None


class Heard:
    """One that the neighbour keeps alive here."""

    __slots__ = ("at", "id", "lsp", "neighbor", "period", "twin")

    def __init__(self, neighbor: "Neighbor", lsp: "Lsp") -> None:
        self.neighbor = neighbor
        self.twin: Heard | None = None
        """The next with its identifier: one Resv may be for several senders."""
        self.lsp = lsp
        self.id: int | None = None
        self.period = 0.0
        self.at = -math.inf

    @property
    def expires(self) -> float:
        return self.at + LIFETIME * self.period

    def is_repeated(self, identifier: int | None, now: float) -> bool:
        """The same content again, and not as a refresh: the sender lacks our answer."""
        if identifier is None:
            return now - self.at < _EARLY * self.period
        return identifier != self.id


class Refresher:
    def __init__(self, context: Context, neighbor: "Neighbor") -> None:
        self._context = context
        self._neighbor = neighbor
        self._summary = Timer(context, self._summarise)
        self._retelling = Timer(context, self._retell_all)
        self._retold_at = -math.inf
        self._retell_to = 0
        self.states: dict[int, Told] = {}
        """By identifier."""

    def tell(self, told: Told) -> None:
        """It is new, or has changed."""
        neighbor = self._neighbor
        if not told.queued or told.tries:
            self._unlist(told)
            told.id = neighbor.next_id()
            self.states[told.id] = told
            neighbor.wanted()
        neighbor.channel.send(told)

    def withdraw(self, told: Told) -> None:
        self._unlist(told)
        told.queued = False
        if told.timer:
            told.timer.cancel()
            told.timer = None
        if not self.states:
            self._summary.cancel()

    def leaving(self, told: Told) -> None:
        """Settle its period, and how it will be refreshed."""
        neighbor, told.held = self._neighbor, True
        if neighbor.reduces:
            told.period = neighbor.period
            if told.timer:
                told.timer.cancel()
                told.timer = None
            if not self._summary.running:
                self._schedule_summary()
            return
        told.period = min(neighbor.period, _SLEW * told.period)
        delay = self._jittered(told.period)
        if told.retry is not None:  # RFC 2205, 3.7, point 6
            delay = min(delay, told.retry)
            told.retry = min(2 * told.retry, 2 * told.period)
        told.timer = told.timer or Timer(self._context, neighbor.channel.send, told)
        told.timer.start(delay)

    def answered(self, told: Told) -> None:
        if told.retry is not None:
            told.retry = None
            if told.timer:
                told.timer.start(self._jittered(told.period))

    def refused(self, identifier: int) -> None:
        """A NACK."""
        if (told := self.states.get(identifier)) and not told.queued:
            self.tell(told)

    def retell(self) -> None:
        """The neighbour may have lost what it was told, or must have it on other terms."""
        self._summary.cancel()
        if self.states:
            self._retell_to = self._neighbor.next_id()
            self._retelling.hasten(max(self._context.now, self._retold_at + 1))

    def _retell_all(self) -> None:
        def retell(told: Told) -> None:
            if told.held and self.states.get(told.id) is told and is_older(told.id, limit):
                self.tell(told)

        self._retold_at, limit = self._context.now, self._retell_to
        self._context.for_each(self.states.values(), retell)

    def _unlist(self, told: Told) -> None:
        if self.states.pop(told.id, None):
            self._neighbor.channel.recall(told)

    def _jittered(self, period: float) -> float:
        return period * self._context.random.uniform(0.5, 1.5)

    def _schedule_summary(self) -> None:
        self._summary.start(self._neighbor.period * self._context.random.uniform(0.8, 1))

    def _summarise(self) -> None:
        neighbor = self._neighbor
        if not neighbor.reduces or not self.states:
            return
        self._schedule_summary()
        ids = [n for n, told in self.states.items() if told.held and not told.queued]
        step = neighbor.channel.room // 4 - 2
        for start in range(0, len(ids), step):
            part = tuple([n & _IDENTIFIER for n in ids[start : start + step]])
            body = MessageIdList(ids[start] >> 32, part).encode()
            neighbor.channel.send(Once(MessageType.SREFRESH, Draft(body)))


class Keeper:
    def __init__(self, context: Context, neighbor: "Neighbor") -> None:
        self._context = context
        self._neighbor = neighbor
        self._expiry = Timer(context, lambda: context.spawn(self._sweep()))
        self._torn: list[dict[Hashable, int]] = [{}, {}]
        self._forgetting = Timer(context, self._forget_torn)
        self.states: dict[int | Heard, Heard] = {}
        """By identifier, if it has one."""
        self.count = 0
        """Twins included."""

    def is_late(self, heard: Heard | None, name: Hashable, identifier: int | None) -> bool:
        """Whether a message has been overtaken by a later one for that state (RFC 2961, 4.5)."""
        if heard is not None and heard.neighbor is self._neighbor:
            last = heard.id
        elif self._forgetting.running:
            last = self._torn[0].get(name) or self._torn[1].get(name)
        else:
            return False
        if last is None:
            return False
        # Such a neighbour numbers every message, once it knows that we are one too.
        return self._neighbor.independent if identifier is None else is_older(identifier, last)

    def torn(self, name: Hashable, identifier: int | None) -> None:
        """Else a Path that its tear has overtaken would live for a long refresh period."""
        if identifier is not None and len(self._torn[0]) < _MOST_TORN:
            self._torn[0][name] = identifier
            if not self._forgetting.running:
                self._forgetting.start(_TORN_FOR)

    def keep(self, heard: Heard, identifier: int | None, period: float) -> None:
        if identifier != heard.id or not heard.period:
            self.drop(heard)
            heard.id, name = identifier, heard if identifier is None else identifier
            heard.twin, self.states[name] = self.states.get(name), heard
            self.count += 1
            self._neighbor.wanted()
        heard.period, heard.at = period, self._context.now
        self._expiry.hasten(heard.expires)

    def drop(self, heard: Heard) -> None:
        name = heard if heard.id is None else heard.id
        if (before := self.states.get(name)) is heard:
            del self.states[name]
            self.count -= 1
            if heard.twin:
                self.states[name] = heard.twin
        while before and before.twin is not heard:
            before = before.twin
        if before:
            before.twin = heard.twin
            self.count -= 1
        heard.id = heard.twin = None
        if not self.states:
            self._expiry.cancel()

    def doubt(self, heard: Heard, period: float) -> None:
        """Have it sent again if the neighbour has it, and let it lapse soon if not."""
        if heard.id is not None and heard.period > period:
            self._neighbor.channel.answer(heard.id, known=False)
            self.keep(heard, heard.id, period)

    def summarised(self, listed: MessageIdList) -> None:
        now, epoch = self._context.now, listed.epoch << 32
        for identifier in dict.fromkeys(listed.identifiers):
            if (heard := self.states.get(epoch | identifier)) is None:
                self._neighbor.channel.answer(epoch | identifier, known=False)
            while heard:
                heard.at, heard = now, heard.twin

    def all(self) -> list[Heard]:
        found = list(self.states.values())
        for heard in found:
            if heard.twin:
                found.append(heard.twin)
        return found

    def close(self) -> None:
        self._forgetting.cancel()

    def _forget_torn(self) -> None:
        self._torn = [{}, self._torn[0]]
        if self._torn[1]:
            self._forgetting.start(_TORN_FOR)

    def _sweep(self) -> Job:
        soonest, states, work = math.inf, self.all(), 0
        for heard in states:
            work += 1
            if heard.expires > self._context.now:
                soonest = min(soonest, heard.expires)
            elif heard.at > -math.inf:  # Else its neighbour was lost, which is being dealt with.
                self._neighbor.expired(heard)
                work += 32
            if work >= BULK_SLICE:
                work = 0
                yield
        if self.states and soonest < math.inf:  # A large table is swept less often.
            self._expiry.hasten(max(soonest, self._context.now + 1e-4 * len(states)))
