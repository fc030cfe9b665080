"""From frames down to messages, through labels, tunnels, fragments and TCP."""

import struct
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from lsrd.decode.capture import Frame
from lsrd.decode.echo import read_echo
from lsrd.decode.found import Found, StreamReader
from lsrd.decode.ldp import LdpReader, read_ldp_datagram
from lsrd.decode.links import LINK_TYPES, bare_ip
from lsrd.decode.reassembly import Fragments, Stream
from lsrd.decode.rsvp import read_rsvp
from lsrd.decode.sisap import GREETING, SisapReader
from lsrd.wire import echo, ipv4, udp
from lsrd.wire.address import Address, unpack_address
from lsrd.wire.ldp.codes import PORT as LDP_PORT
from lsrd.wire.mpls import ETHERTYPE_IPV4, ETHERTYPE_IPV6, ETHERTYPE_MPLS, split_stack
from lsrd.wire.rsvp.codes import PROTOCOL as RSVP
from lsrd_remote.channel import DEFAULT_PORT as SISAP_PORT

_TCP, _UDP = 6, 17
_IPV6_OPTIONS = (0, 43, 60)
_SYN, _RST = 0x02, 0x04
_DEEPEST = 8  # packets within packets


class Place(NamedTuple):
    """Where a message was seen. One that spans frames is placed in the last."""

    frame: int
    time: float | None
    source: Address = Address(0)
    destination: Address = Address(0)
    labels: tuple[int, ...] = ()
    depth: int = 0


Sighting = tuple[Place, Found]
_Key = tuple[Address, Address, int, int]


@dataclass(slots=True)
class _Direction:
    stream: Stream[Place]
    reader: StreamReader
    place: Place


def dissect(frames: Iterable[Frame], warn: Callable[[str], None]) -> Iterator[Sighting]:
    dissector, unknown = _Dissector(), set()
    for frame in frames:
        if read_link := LINK_TYPES.get(frame.link_type):
            yield from dissector.packet(Place(frame.number, frame.time), *read_link(frame.data))
        elif frame.link_type not in unknown:
            unknown.add(frame.link_type)
            warn(f"frames of link type {frame.link_type} cannot be read, and are left out")
    yield from dissector.finish()


class _Dissector:
    def __init__(self) -> None:
        self._fragments = Fragments[tuple[Place, int]]()
        self._directions: dict[_Key, _Direction] = {}
        self._requests: dict[frozenset[tuple[Address, int]], dict[int, int]] = {}

    def packet(self, place: Place, ethertype: int, data: bytes) -> Iterator[Sighting]:
        if place.depth > _DEEPEST:
            return
        place = place._replace(depth=place.depth + 1)
        if ethertype == ETHERTYPE_MPLS:
            stack, carried = split_stack(data)
            labels = (int.from_bytes(stack[at : at + 3]) >> 4 for at in range(0, len(stack), 4))
            yield from self.packet(place._replace(labels=tuple(labels)), *bare_ip(carried))
        elif ethertype == ETHERTYPE_IPV4 and len(data) >= 20:
            yield from self._ipv4(place, data)
        elif ethertype == ETHERTYPE_IPV6 and len(data) >= 40:
            yield from self._ipv6(place, data)

    def finish(self) -> Iterator[Sighting]:
        for (place, protocol), start in self._fragments.beginnings():
            yield from self._transport(place, protocol, start, len(start))
        while self._directions:
            yield from self._close(next(iter(self._directions)), "the capture ends within it")

    def _ipv4(self, place: Place, data: bytes) -> Iterator[Sighting]:
        # A segment that is left to the interface to cut up may have no length yet.
        size, total = ipv4.header_size(data), int.from_bytes(data[2:4]) or len(data)
        place = place._replace(source=ipv4.source(data), destination=ipv4.destination(data))
        payload, length = data[size:total], total - size
        offset, more = ipv4.fragment_offset(data), bool(data[6] & 0x20)
        if offset or more:
            key = data[4:6], data[9], data[12:20]
            payload = self._fragments.add(key, offset, payload, more, (place, data[9])) or b""
            length = len(payload)
        if size >= 20 and payload:
            yield from self._transport(place, data[9], payload, length)

    def _ipv6(self, place: Place, data: bytes) -> Iterator[Sighting]:
        source, destination = unpack_address(data[8:24]), unpack_address(data[24:40])
        protocol, start, end = data[6], 40, 40 + int.from_bytes(data[4:6])
        while protocol in _IPV6_OPTIONS and start + 2 <= len(data):
            protocol, start = data[start], start + 8 + 8 * data[start + 1]
        place = place._replace(source=source, destination=destination)
        yield from self._transport(place, protocol, data[start:end], end - start)

    def _transport(
        self, place: Place, protocol: int, data: bytes, length: int
    ) -> Iterator[Sighting]:
        if protocol == RSVP:
            yield from self._placed(place, read_rsvp(data))
        elif protocol == _TCP and len(data) >= 20:
            yield from self._segment(place, data, length)
        elif protocol == _UDP and len(data) >= 8:
            ports, payload = struct.unpack_from("!HH", data), data[8:]
            if ports[1] == udp.PORT:
                yield from self.packet(place, ETHERTYPE_MPLS, payload)
            elif LDP_PORT in ports:
                yield from self._placed(place, read_ldp_datagram(payload))
            elif echo.PORT in ports:
                yield place, read_echo(payload)

    def _segment(self, place: Place, data: bytes, length: int) -> Iterator[Sighting]:
        own, other, sequence, size, flags = struct.unpack_from("!HHI4xBB", data)
        key, size = (place.source, place.destination, own, other), (size >> 4) * 4
        sequence += bool(flags & _SYN)
        known = self._directions.get(key)
        if flags & _SYN and known and known.stream.first != sequence:
            yield from self._close(key, "the connection ends within it")
        if flags & _RST or size < 20 or not (length > size or flags & _SYN):
            return
        if key not in self._directions:
            if (reader := self._reader(key, data[size:])) is None:
                return
            self._directions[key] = _Direction(Stream(sequence), reader, place)
        direction = self._directions[key]
        if length > size:
            pieces = list(direction.stream.add(sequence, data[size:], length - size, place))
            yield from self._read(direction, pieces)

    def _reader(self, key: _Key, first: bytes) -> StreamReader | None:
        source, destination, own, other = key
        if LDP_PORT in (own, other):
            return LdpReader()
        if SISAP_PORT in (own, other) or first.startswith(GREETING):
            ends = frozenset([(source, own), (destination, other)])
            return SisapReader(self._requests.setdefault(ends, {}))
        return None

    def _read(
        self, direction: _Direction, pieces: list[tuple[Place, bytes | None]]
    ) -> Iterator[Sighting]:
        reader, gap = direction.reader, "the capture lacks the rest of it"
        for direction.place, piece in pieces:
            found = reader.interrupt(gap) if piece is None else reader.feed(piece)
            yield from self._placed(direction.place, found)

    def _close(self, key: _Key, why: str) -> Iterator[Sighting]:
        direction = self._directions.pop(key)
        yield from self._read(direction, list(direction.stream.drain()))
        yield from self._placed(direction.place, direction.reader.interrupt(why))

    def _placed(self, place: Place, messages: Iterable[Found]) -> Iterator[Sighting]:
        for found in list(messages):
            yield place, found
            if found.carried:
                yield from self.packet(place._replace(labels=()), *found.carried)
