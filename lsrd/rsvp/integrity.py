"""Signing and checking messages (RFC 2747).

Sequence numbers come from the time of day (3.2), so they go on rising over a restart. What a sender
has reached is learned by the handshake of 4.3, unless it says that it has none.
"""

import hmac
import math
from bisect import bisect_left
from dataclasses import dataclass, field

from lsrd.core.context import Context
from lsrd.core.limits import RateMeter
from lsrd.mpls.interfaces import Link, signalling_dscp
from lsrd.rsvp.effects import SendDatagram
from lsrd.rsvp.settings import KeySettings
from lsrd.wire.address import Address
from lsrd.wire.ipv4 import Datagram
from lsrd.wire.rsvp.codes import MESSAGE_NAMES, PROTOCOL, MalformedError, MessageType
from lsrd.wire.rsvp.delivery import HANDSHAKE, Challenge, Integrity
from lsrd.wire.rsvp.message import HEADER_SIZE, Message, frame

LONGEST_OBJECT = 52

_DIGEST_SIZES = {"hmac-md5": 16, "hmac-sha1": 20, "hmac-sha256": 32}
_DIGEST_AT = HEADER_SIZE + 20
_CLOCK_SKEW = 300.0  # A key is accepted for so long on either side of its lifetime.
_WINDOW = 128
_MOST_SENDERS = 16_384
_CHALLENGE_PERIOD = 0.4
_CHALLENGE_LIFE = 5.0
_RESPONSES_A_SECOND = 2000


@dataclass(slots=True)
class _Association:
    """With one sender, under one key."""

    floor: int | None = None
    """Nothing up to this is fresh. None until we know."""
    seen: list[int] = field(default_factory=list)
    challenge: Challenge | None = None
    made: float = -math.inf
    sent: float = -math.inf

    @property
    def highest(self) -> int | None:
        return self.seen[-1] if self.seen else self.floor

    def take(self, sequence: int) -> bool:
        at = bisect_left(self.seen, sequence)
        if self.floor is None or sequence <= self.floor or self.seen[at : at + 1] == [sequence]:
            return False
        self.seen.insert(at, sequence)
        if len(self.seen) > _WINDOW:
            self.floor = self.seen.pop(0)
        return True


class Keyring:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._sequence = 0
        self._senders: dict[tuple[int, Address], dict[int, _Association]] = {}
        self._responses = RateMeter()
        self.flags = 0
        """For the header of a challenge or a response."""
        self.keys: tuple[KeySettings, ...] = ()

    def sending_key(self, link: Link) -> KeySettings | None:
        """The newest that has started. The last one outlives its end (5.3)."""
        if not self.keys or not (keys := self._keys_of(link)):
            return None
        now = self._context.time_of_day
        if valid := [key for key in keys if _is_valid(key, now, 0)]:
            return max(valid, key=lambda key: key.start or 0)
        text = f"no key of {link.name} is within its lifetime; using the nearest"
        self._context.warn_rarely("rsvp", "key", text)
        ended = [key for key in keys if key.end is not None and key.end <= now]
        if ended:
            return max(ended, key=lambda key: key.end or 0)
        return min(keys, key=lambda key: key.start or 0)

    def sign(self, key: KeySettings, kind: int, body: bytes, send_ttl: int, flags: int) -> bytes:
        """The whole message."""
        now = self._context.time_of_day
        self._sequence = max(self._sequence + 1, int(now * 2**32)) % 2**64
        blank = Integrity(HANDSHAKE, key.id, self._sequence, bytes(_DIGEST_SIZES[key.algorithm]))
        digest = _digest(key, frame(kind, blank.encode() + body, send_ttl, flags, summed=False))
        signed = Integrity(HANDSHAKE, key.id, self._sequence, digest)
        return frame(kind, signed.encode() + body, send_ttl, flags)

    def check(self, link: Link, sender: Address, message: Message, data: bytes) -> bool:
        """False for what only the handshake needs. Raises MalformedError."""
        if not self.keys or not (keys := self._keys_of(link)):
            return True
        if message.kind == MessageType.INTEGRITY_CHALLENGE:
            self._respond(link, sender, message.require(Challenge), keys)
            return False
        key, sequence, shakes_hands = self._verify(link, keys, message, data)
        if (link.index, sender) not in self._senders and len(self._senders) >= _MOST_SENDERS:
            del self._senders[next(iter(self._senders))]
        associations = self._senders.setdefault((link.index, sender), {})
        association = associations.setdefault(key.id, _Association())
        if message.kind == MessageType.INTEGRITY_RESPONSE:
            if message.require(Challenge) == association.challenge:
                association.challenge = None
                if association.floor is None or sequence <= association.floor:
                    association.floor, association.seen = sequence, []
            return False
        if association.floor is None:
            # A new key that goes on from the old one's numbers needs no pause.
            known = [each.highest for each in associations.values() if each.highest is not None]
            if not shakes_hands or (known and sequence > max(known)):
                association.floor = max([n for n in known if n < sequence], default=sequence - 1)
        if association.take(sequence):
            return True
        if shakes_hands and (association.floor is None or sequence <= association.floor):
            self._challenge(link, sender, key, association)  # Its clock may have gone back.
        if association.floor is None:
            self._context.drops["rsvp", "handshake"] += 1
            return False
        raise MalformedError("replay", "its sequence number is not new")

    def _keys_of(self, link: Link) -> list[KeySettings]:
        return [key for key in self.keys if key.interfaces is None or link.name in key.interfaces]

    def _verify(
        self, link: Link, keys: list[KeySettings], message: Message, data: bytes
    ) -> tuple[KeySettings, int, bool]:
        if not message.objects or not isinstance(given := message.objects[0], Integrity):
            raise MalformedError("no_integrity", f"{link.name} has keys, and it is not signed")
        now = self._context.time_of_day
        key = next((key for key in keys if key.id == given.key_id), None)
        if key is None:
            raise MalformedError("unknown_key", f"{link.name} has no key {given.key_id}")
        if not _is_valid(key, now, _CLOCK_SKEW) and key is not self.sending_key(link):
            raise MalformedError("unknown_key", f"key {key.id} is outside its lifetime")
        end = _DIGEST_AT + len(given.digest)
        blank = data[:2] + bytes(2) + data[4:_DIGEST_AT] + bytes(len(given.digest)) + data[end:]
        if not hmac.compare_digest(_digest(key, blank), given.digest):
            raise MalformedError("bad_digest", f"its secret or algorithm for key {key.id} differs")
        return key, given.sequence, bool(given.flags & HANDSHAKE)

    def _challenge(self, link: Link, to: Address, key: KeySettings, asked: _Association) -> None:
        context = self._context
        if asked.challenge is None or context.now > asked.made + _CHALLENGE_LIFE:
            seed = context.random.randbytes(16) + repr(context.time_of_day).encode()
            asked.challenge = Challenge(key.id, int.from_bytes(_digest(key, seed)[:8]))
            asked.made = context.now
        if context.now >= asked.sent + _CHALLENGE_PERIOD:
            asked.sent = context.now
            body = asked.challenge.encode()
            self._send(link, to, frame(MessageType.INTEGRITY_CHALLENGE, body, 255, self.flags))

    def _respond(self, link: Link, to: Address, asked: Challenge, keys: list[KeySettings]) -> None:
        if self._responses.count(None, self._context.now) > _RESPONSES_A_SECOND:
            return
        for key in keys:
            if key.id == asked.key_id:
                kind = MessageType.INTEGRITY_RESPONSE
                self._send(link, to, self.sign(key, kind, asked.encode(), 255, self.flags))

    def _send(self, link: Link, to: Address, data: bytes) -> None:
        dscp = signalling_dscp(link.satellite)
        datagram = Datagram(link.address_toward(to), to, PROTOCOL, 255, dscp, False, data)
        self._context.emit(SendDatagram(link.index, to, datagram))
        self._context.messages["rsvp", "out", MESSAGE_NAMES[data[1]]] += 1


def _is_valid(key: KeySettings, now: float, margin: float) -> bool:
    started = key.start is None or now >= key.start - margin
    return started and (key.end is None or now < key.end + margin)


def _digest(key: KeySettings, data: bytes) -> bytes:
    return hmac.digest(key.secret.octets, data, key.algorithm.removeprefix("hmac-"))
