"""Getting messages to one neighbour: in order, at a pace, bundled, and again if they are lost
(RFC 2961, sections 3, 4 and 6; RFC 8370, section 4).

A message is put together only as it leaves, so a state that changes twice while it waits is sent
once. It counts as lost when its time is up and either a later one has been acknowledged, or none
has: a slow queue in the modem is no reason to fill it further.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from lsrd.core.agenda import SLICE, Timer
from lsrd.core.context import Context
from lsrd.mpls.interfaces import Link
from lsrd.rsvp.integrity import LONGEST_OBJECT, Keyring
from lsrd.wire.address import Address
from lsrd.wire.rsvp.codes import MESSAGE_NAMES, MessageType
from lsrd.wire.rsvp.delivery import ACK_DESIRED, Ack, MessageId, Nack
from lsrd.wire.rsvp.message import HEADER_SIZE, frame

_RAPID_TRIES = 7
_MOST_TRIES = 30  # A tear that is given up leaves state for a long refresh period.
_SLOW_RETRY = 30.0  # uR
_WINDOW = 2048  # messages without an acknowledgement
_MOST_WAITING = 200_000
_BURST_SECONDS = 0.02
_GATHERING = 0.005  # Over a satellite, a fuller bundle is worth this wait.
_BEFORE_GREETING = 8
_IP_HEADER = 20
_ACK_SIZE = 12


class Draft(NamedTuple):
    body: bytes
    ends: tuple[Address, Address] | None = None
    """The addresses of a message that goes by Router Alert, and not to the neighbour's."""
    ttl: int = 255


class Parcel:
    """A message that waits to be sent, or to be acknowledged."""

    __slots__ = ("id", "kind", "queued", "tries")

    def __init__(self, kind: int) -> None:
        self.kind = kind
        self.id = 0
        """With its epoch. 0 for what needs no acknowledgement."""
        self.queued = False
        self.tries = 0


class Once(Parcel):
    """One that carries no state, and is given up in the end."""

    __slots__ = ("draft",)

    def __init__(self, kind: int, draft: Draft) -> None:
        super().__init__(kind)
        self.draft = draft


@dataclass(slots=True)
class Pace:
    """When a link, or a neighbour, will have taken what it was given."""

    free_at: float = -math.inf

    def spend(self, now: float, seconds: float) -> None:
        self.free_at = max(self.free_at, now) + seconds


class Host(Protocol):
    """What a channel needs from its neighbour."""

    link: Link
    link_pace: Pace
    keyring: Keyring

    @property
    def flags(self) -> int: ...
    @property
    def reduces(self) -> bool: ...
    @property
    def controls_flow(self) -> bool: ...
    @property
    def patience(self) -> float: ...
    def costs(self) -> tuple[float, float]:
        """The seconds that an octet takes of the link, and a message of the neighbour."""

    def draft(self, parcel: Parcel) -> Draft: ...
    def transmit(self, data: bytes, ends: tuple[Address, Address] | None, ttl: int) -> None: ...


class Channel:
    def __init__(self, context: Context, host: Host) -> None:
        self._context = context
        self._host = host
        self._timer = Timer(context, self.flush)
        self._queue: deque[Parcel] = deque()
        self._sift_at = _WINDOW
        self._answers: list[bytes] = []
        self._pace = Pace()
        self._bundle: list[tuple[bytes, Draft]] = []
        self._bundled = 0
        self._unacknowledged: dict[int, tuple[Parcel, int, float]] = {}  # and its serial and time
        self._by_tries: dict[int, deque[tuple[Parcel, int, float]]] = {}
        self._serial = self._acknowledged_serial = 0
        self._acknowledged_at = -math.inf
        self._held_until = -math.inf
        self._allowance = 0
        self.round_trip: float | None = None
        self.retransmissions = 0

    @property
    def waiting(self) -> int:
        return len(self._queue)

    @property
    def unacknowledged(self) -> int:
        return len(self._unacknowledged)

    def send(self, parcel: Parcel) -> None:
        if len(self._queue) > self._sift_at:  # What was withdrawn waits too, unless it is sifted.
            live = [each for each in dict.fromkeys(self._queue) if each.queued]
            self._queue.clear()
            self._queue += live
            self._sift_at = max(_WINDOW, 2 * len(self._queue))
        weight = 1 + len(parcel.draft.body) // 256 if isinstance(parcel, Once) else 0
        if weight * (len(self._queue) + len(self._unacknowledged)) >= _MOST_WAITING:
            self._context.drop("rsvp", "backlog", f"too much waits for {self._host.link.name}")
        elif not parcel.queued:
            parcel.queued = True
            self._queue.append(parcel)
            self._wake()

    def recall(self, parcel: Parcel) -> None:
        """Its identifier is void: do not send it again."""
        self._unacknowledged.pop(parcel.id, None)
        parcel.tries = 0

    def send_now(self, kind: int, draft: Draft) -> None:
        self._add(kind, draft, 0)
        self._ship()

    def answer(self, identifier: int, known: bool) -> None:
        if not self._answers:
            self._wake()
        self._answers.append((Ack if known else Nack)(identifier).encode())

    def acknowledged(self, identifier: int) -> None:
        if (entry := self._unacknowledged.pop(identifier, None)) is None:
            return
        parcel, serial, sent_at = entry
        now = self._acknowledged_at = self._context.now
        if parcel.tries == 1:  # Else we cannot tell which copy is meant.
            self._acknowledged_serial = max(self._acknowledged_serial, serial)
            self.round_trip = (7 * (self.round_trip or now - sent_at) + now - sent_at) / 8
        parcel.queued = False
        self._timer.hasten(now)

    def hold(self, seconds: float) -> None:
        """Send only a few until we know what the neighbour can do, or all would go twice."""
        self._held_until, self._allowance = self._context.now + seconds, _BEFORE_GREETING

    def release(self) -> None:
        if self._held_until > self._context.now:
            self._held_until = -math.inf
            self._wake()

    def clear(self) -> None:
        for parcel in self._queue:
            parcel.queued = False
        for each in (self._queue, self._answers, self._unacknowledged, self._by_tries):
            each.clear()
        self._timer.cancel()

    def flush(self, everything: bool = False) -> None:
        now, host, queue = self._context.now, self._host, self._queue
        octet_cost, message_cost = host.costs()
        reliable, window = host.reduces, _WINDOW if host.controls_flow else math.inf
        self._send_answers()
        due = self._queue_lost() if self._by_tries else math.inf
        # A burst starts only once the last has nearly gone, so that its bundles are full.
        burst = max(_BURST_SECONDS, host.link.mtu * octet_cost)
        ahead = burst / 8
        for _ in range(len(queue) if everything else min(len(queue), SLICE)):
            parcel = queue[0]
            if parcel.queued and not everything:
                if (free_at := max(host.link_pace.free_at, self._pace.free_at)) > now + ahead:
                    due = min(due, max(free_at - burst / 16, now))
                    break
                if self._held_until > now and not self._allowance:
                    due = min(due, self._held_until)
                    break
                ahead = 0.8 * burst
                if not parcel.tries and len(self._unacknowledged) >= window:
                    break
            if not queue.popleft().queued:
                continue
            parcel.queued = False
            self._allowance -= self._allowance > 0
            size = self._add(parcel.kind, host.draft(parcel), parcel.id if reliable else 0)
            host.link_pace.spend(now, size * octet_cost)
            self._pace.spend(now, message_cost)
            if reliable and parcel.id:
                due = min(due, self._await(parcel))
            elif parcel.tries:
                self.recall(parcel)
        else:
            due = min(due, now) if queue else due
        self._ship()
        if due < math.inf:
            self._timer.hasten(due)

    def _wake(self) -> None:
        host = self._host
        wait = _GATHERING if host.link.satellite and host.reduces else 0
        self._timer.hasten(self._context.now + wait)

    def _await(self, parcel: Parcel) -> float:
        self.retransmissions += parcel.tries > 0
        parcel.tries += 1
        tries = min(parcel.tries, _RAPID_TRIES)
        self._serial += 1
        entry = self._unacknowledged[parcel.id] = parcel, self._serial, self._context.now
        if tries not in self._by_tries:
            self._by_tries[tries] = deque()
        self._by_tries[tries].append(entry)
        return self._context.now + self._timeout(tries)

    def _timeout(self, tries: int) -> float:
        first = max(self._host.patience, 1.5 * (self.round_trip or 0))
        return _SLOW_RETRY if tries == _RAPID_TRIES else min(first * (1 << tries - 1), _SLOW_RETRY)

    def _queue_lost(self) -> float:
        """Returns when the next would count as lost."""
        soonest, lost = math.inf, []
        for tries, entries in list(self._by_tries.items()):
            timeout = self._timeout(tries)
            while entries:
                parcel, serial, sent_at = entry = entries[0]
                if self._unacknowledged.get(parcel.id) is entry:
                    overtaken = serial < self._acknowledged_serial
                    due = (sent_at if overtaken else max(sent_at, self._acknowledged_at)) + timeout
                    if due > self._context.now:
                        soonest = min(soonest, due)
                        break
                    if parcel.tries >= _MOST_TRIES and isinstance(parcel, Once):
                        self.recall(parcel)
                    else:
                        parcel.queued = True
                        lost.append(parcel)
                entries.popleft()
            if not entries:
                del self._by_tries[tries]
        self._queue.extendleft(reversed(lost))
        return soonest

    def _send_answers(self) -> None:
        answers, self._answers = self._answers, []
        step = self.room // _ACK_SIZE
        for start in range(0, len(answers), step):
            self._add(MessageType.ACK, Draft(b"".join(answers[start : start + step])), 0)

    @property
    def room(self) -> int:
        """For the objects of one message."""
        return max(self._host.link.mtu - _IP_HEADER - 2 * HEADER_SIZE - LONGEST_OBJECT, 64)

    def _add(self, kind: int, draft: Draft, identifier: int) -> int:
        host = self._host
        body = draft.body
        if identifier:
            body = MessageId(ACK_DESIRED << 56 | identifier).encode() + body
        if key := host.keyring.sending_key(host.link):
            data = host.keyring.sign(key, kind, body, draft.ttl, host.flags)
        else:
            data = frame(kind, body, draft.ttl, host.flags)
        if not host.reduces or self._bundled + len(data) > host.link.mtu - _IP_HEADER - HEADER_SIZE:
            self._ship()
        self._bundle.append((data, draft))
        self._bundled += len(data)
        self._context.messages["rsvp", "out", MESSAGE_NAMES[kind]] += 1
        if "rsvp" in self._context.verbose:
            self._context.debug("rsvp", f"{MESSAGE_NAMES[kind]} to {host}")
        return len(data)

    def _ship(self) -> None:
        bundle, self._bundle, self._bundled = self._bundle, [], 0
        if len(bundle) == 1:
            ((data, draft),) = bundle
            self._host.transmit(data, draft.ends, draft.ttl)
        elif bundle:
            body = b"".join([data for data, _ in bundle])
            self._host.transmit(frame(MessageType.BUNDLE, body, 255, self._host.flags), None, 255)
            self._context.messages["rsvp", "out", "bundle"] += 1
