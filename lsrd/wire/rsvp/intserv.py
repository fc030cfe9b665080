"""SENDER_TSPEC, FLOWSPEC and ADSPEC (RFC 2210, section 3).

All three are a list of services, each a list of parameters, framed alike at every level.
"""

import math
import struct
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple, Self

from msgspec import Struct
from msgspec.structs import astuple

from lsrd.wire.rsvp.base import RsvpObject, rsvp_object

GENERAL = 1
GUARANTEED = 2
CONTROLLED_LOAD = 5
NULL_SERVICE = 6  # RFC 2997

_HOP_COUNT, _BANDWIDTH, _LATENCY, _MTU, _TOKEN_BUCKET, _RSPEC = 4, 6, 8, 10, 127, 130
_NULL_TSPEC = 128
_ERROR_TERMS = (133, 134, 135, 136)  # Ctot, Dtot, Csum and Dsum
_BREAK_BIT = 0x80
_HIGHEST_RATE = 40e12  # octets a second (RFC 2212)

_FRAME = struct.Struct("!BBH")
_BUCKET = struct.Struct("!fffII")
_RATE_AND_SLACK = struct.Struct("!fI")
_FLOAT = struct.Struct("!f")


class _Item(NamedTuple):
    """A service or a parameter."""

    number: int
    flags: int
    value: bytes


def _unpack(data: bytes) -> list[_Item]:
    items, offset = [], 0
    while offset < len(data):
        number, flags, words = _FRAME.unpack_from(data, offset)
        start = offset + _FRAME.size
        offset = start + 4 * words
        if offset > len(data):
            raise ValueError(f"IntServ item {number} outruns its object")
        items.append(_Item(number, flags, data[start:offset]))
    return items


def _pack(*items: _Item) -> bytes:
    return b"".join([_FRAME.pack(n, flags, len(value) // 4) + value for n, flags, value in items])


def _unpack_services(body: bytes) -> list[_Item]:
    match _unpack(body):
        case [_Item(0, _, services)]:
            return _unpack(services)
    raise ValueError("not one IntServ message of version 0")


def _pack_services(*services: _Item) -> bytes:
    return _pack(_Item(0, 0, _pack(*services)))


def _only_service(body: bytes) -> tuple[int, dict[int, bytes]]:
    """The service number and parameters of a TSpec or flowspec; 0 if it has several or none."""
    match _unpack_services(body):
        case [_Item(service, _, value)]:
            return service, {item.number: item.value for item in _unpack(value)}
    return 0, {}


def as_sent(value: float) -> float:
    """`value` as a peer will read it: rates travel in single precision."""
    return float(_FLOAT.unpack(_FLOAT.pack(value))[0])


class TokenBucket(Struct, frozen=True):
    """r, b, p, m and M. Rates are in octets a second."""

    rate: float
    size: float
    peak: float
    min_policed_unit: int
    max_packet_size: int

    @property
    def valid(self) -> bool:
        in_range = 0 <= self.rate <= _HIGHEST_RATE and 0 <= self.size < math.inf
        return in_range and self.peak >= 0

    def parameter(self) -> _Item:
        return _Item(_TOKEN_BUCKET, 0, _BUCKET.pack(*astuple(self)))


def _null_bucket(service: int, parameters: dict[int, bytes]) -> TokenBucket | None:
    if service != NULL_SERVICE or len(parameters.get(_NULL_TSPEC, b"")) != 4:
        return None
    return TokenBucket(0, 0, 0, 0, int.from_bytes(parameters[_NULL_TSPEC]))


def _pack_null(bucket: TokenBucket) -> bytes:
    largest = _Item(_NULL_TSPEC, 0, bucket.max_packet_size.to_bytes(4))
    return _pack_services(_Item(NULL_SERVICE, 0, _pack(largest)))


@rsvp_object(12, 2, common=True)
class SenderTspec(RsvpObject, frozen=True):
    bucket: TokenBucket
    null: bool = False
    """The Null Service, which reserves nothing."""

    @classmethod
    def decode_body(cls, body: bytes) -> Self | None:
        service, parameters = _only_service(body)
        if bucket := _null_bucket(service, parameters):
            return cls(bucket, null=True)
        if service != GENERAL or _TOKEN_BUCKET not in parameters:
            return None
        return cls(TokenBucket(*_BUCKET.unpack(parameters[_TOKEN_BUCKET])))

    def encode_body(self) -> bytes:
        if self.null:
            return _pack_null(self.bucket)
        return _pack_services(_Item(GENERAL, 0, _pack(self.bucket.parameter())))


@rsvp_object(9, 2, common=True)
class Flowspec(RsvpObject, frozen=True):
    bucket: TokenBucket
    rspec: tuple[float, int] | None = None
    """Guaranteed Service's R, in octets a second, and S, in microseconds; else Controlled Load."""
    null: bool = False

    @property
    def rate(self) -> float:
        """What to reserve, in octets a second."""
        return self.rspec[0] if self.rspec else self.bucket.rate

    @property
    def valid(self) -> bool:
        return self.bucket.valid and self.bucket.rate <= self.rate <= _HIGHEST_RATE

    @classmethod
    def decode_body(cls, body: bytes) -> Self | None:
        service, parameters = _only_service(body)
        if empty := _null_bucket(service, parameters):
            return cls(empty, null=True)
        if _TOKEN_BUCKET not in parameters:
            return None
        bucket = TokenBucket(*_BUCKET.unpack(parameters[_TOKEN_BUCKET]))
        if service == GUARANTEED and _RSPEC in parameters:
            rate, slack = _RATE_AND_SLACK.unpack(parameters[_RSPEC])
            return cls(bucket, (rate, slack))
        return cls(bucket) if service == CONTROLLED_LOAD else None

    def encode_body(self) -> bytes:
        if self.null:
            return _pack_null(self.bucket)
        if self.rspec is None:
            return _pack_services(_Item(CONTROLLED_LOAD, 0, _pack(self.bucket.parameter())))
        rspec = _Item(_RSPEC, 0, _RATE_AND_SLACK.pack(*self.rspec))
        return _pack_services(_Item(GUARANTEED, 0, _pack(self.bucket.parameter(), rspec)))


@rsvp_object(13, 2, common=True)
class Adspec(RsvpObject, frozen=True):
    """The default general parameters, and the other services' fragments as they came."""

    hop_count: int = 0
    bandwidth: float = math.inf
    latency_us: int = 0
    mtu: int = 0xFFFF_FFFF
    flags: int = 0
    fragments: tuple[_Item, ...] = (_Item(CONTROLLED_LOAD, 0, b""),)

    @classmethod
    def guaranteed(cls) -> Self:
        """That of a sender which offers Guaranteed Service alone."""
        terms = (_Item(number, 0, bytes(4)) for number in _ERROR_TERMS)
        return cls(fragments=(_Item(GUARANTEED, 0, _pack(*terms)),))

    @property
    def services(self) -> set[int]:
        return {item.number for item in self.fragments}

    @classmethod
    def decode_body(cls, body: bytes) -> Self | None:
        services = _unpack_services(body)
        if not services or services[0].number != GENERAL:
            return None
        general = {item.number: item.value for item in _unpack(services[0].value)}
        values = b"".join(general.get(n, b"") for n in (_HOP_COUNT, _BANDWIDTH, _LATENCY, _MTU))
        if len(values) != 16:
            return None
        hops, bandwidth, latency, mtu = struct.unpack("!IfII", values)
        return cls(hops, bandwidth, latency, mtu, services[0].flags, tuple(services[1:]))

    def encode_body(self) -> bytes:
        # freeRtr reads these by position, so the order is fixed.
        general = _pack(
            _Item(_HOP_COUNT, 0, self.hop_count.to_bytes(4)),
            _Item(_BANDWIDTH, 0, _FLOAT.pack(self.bandwidth)),
            _Item(_LATENCY, 0, self.latency_us.to_bytes(4)),
            _Item(_MTU, 0, self.mtu.to_bytes(4)),
        )
        return _pack_services(_Item(GENERAL, self.flags, general), *self.fragments)


class HopTraits(NamedTuple):
    mtu: int
    latency_us: int = 0
    capacity_bps: int | None = None
    schedules: bool = False
    """Only a hop that schedules, at a known rate, can guarantee."""


@lru_cache(1024)
def compose(adspec: Adspec, hop: HopTraits) -> Adspec:
    """Add one hop (RFC 2210, 3.3)."""
    scheduled_bps = hop.capacity_bps if hop.schedules else None
    return Adspec(
        min(adspec.hop_count + 1, 255),
        min(adspec.bandwidth, as_sent(hop.capacity_bps / 8) if hop.capacity_bps else math.inf),
        min(adspec.latency_us + hop.latency_us, 2**32 - 1),
        min(adspec.mtu, hop.mtu),
        adspec.flags,
        tuple(_after_hop(item, hop.mtu, scheduled_bps) for item in adspec.fragments),
    )


def _after_hop(service: _Item, mtu: int, scheduled_bps: int | None) -> _Item:
    if service.number in (CONTROLLED_LOAD, NULL_SERVICE):
        return service
    if service.number == GUARANTEED and scheduled_bps:
        # A packet-by-packet scheduler's error terms (RFC 2212, "Examples of Implementation").
        added = dict(zip(_ERROR_TERMS, (mtu, 8_000_000 * mtu // scheduled_bps) * 2, strict=True))
        with suppress(ValueError, struct.error):
            terms = [_add(term, added.get(term.number)) for term in _unpack(service.value)]
            return service._replace(value=_pack(*terms))
    return service._replace(flags=service.flags | _BREAK_BIT)


def _add(term: _Item, amount: int | None) -> _Item:
    if amount is None:
        return term
    return term._replace(value=min(int.from_bytes(term.value) + amount, 2**32 - 1).to_bytes(4))
