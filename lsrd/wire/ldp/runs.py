"""Runs of plain Label Mappings, read and written in bulk.

A table is mostly one message over and over: one Prefix element, one label, and nothing else. Those
whose prefixes take equally many octets have one layout, so they can be handled by the column.
"""

import re
import struct
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple

from lsrd.wire.address import FAMILY_OCTETS, IPV4_FAMILY, IPV6_FAMILY, IPV6_PREFIX, Prefix

_ID, _FAMILY, _LENGTH, _ADDRESS = 4, 14, 15, 16  # where they are in a message
_FIXED = 24  # octets of a message, less its prefix's
_LABEL_HEADER = b"\x02\x00\x00\x04"
_SHAPE = IPV6_PREFIX | 0xFF


class Run(NamedTuple):
    family: int
    fecs: list[Prefix]
    labels: list[int]
    end: int
    """The offset after it."""


def _template(family: int, length: int) -> bytes:
    size = (length + 7) // 8
    head = struct.pack("!HH4xHHBHB", 0x0400, _FIXED - 4 + size, 0x0100, 4 + size, 2, family, length)
    return head + bytes(size) + _LABEL_HEADER + bytes(4)


@cache
def _reader(family: int, size: int) -> tuple[re.Pattern[bytes], struct.Struct]:
    template = _template(family, 8 * size)
    lengths = re.escape(bytes(range(max(0, 8 * size - 7), 8 * size + 1)))
    pattern = b"(?:%b.{4}%b[%b].{%d}%b\0[\0-\x0f]..)++" % (
        *(re.escape(template[:_ID]), re.escape(template[_ID + 4 : _LENGTH])),
        *(lengths, size, _LABEL_HEADER),
    )
    return re.compile(pattern, re.DOTALL), struct.Struct(f"!{_LENGTH}xB{size}s4xI")


def read_run(body: bytes, offset: int) -> Run | None:
    """The plain mappings of one family that start here, if any do."""
    if len(body) - offset < _FIXED or (family := body[offset + _FAMILY]) not in FAMILY_OCTETS:
        return None
    width, tag = 8 * FAMILY_OCTETS[family], IPV6_PREFIX if family == IPV6_FAMILY else 0
    fecs: list[int] = []
    labels: list[int] = []
    from_bytes = int.from_bytes
    while offset + _FIXED <= len(body) and body[offset + _LENGTH] <= width:
        size = (body[offset + _LENGTH] + 7) // 8
        pattern, layout = _reader(family, size)
        if (found := pattern.match(body, offset)) is None:
            break
        rows, bits, top = list(layout.iter_unpack(found[0])), 8 * size, width + 8
        fecs += [from_bytes(octets) >> bits - n << top - n | n | tag for n, octets, _ in rows]
        labels += [row[2] for row in rows]
        offset = found.end()
    return Run(family, fecs, labels, offset) if fecs else None  # type: ignore[arg-type]


def write_runs(
    fecs: Sequence[Prefix], labels: Mapping[Prefix, int], first_id: int
) -> Iterator[tuple[bytearray, int]]:
    """Blocks of mappings that have consecutive IDs, and the size of each block's messages."""
    shapes: defaultdict[int, list[Prefix]] = defaultdict(list)
    for fec in fecs:
        shapes[fec & _SHAPE].append(fec)
    for shape, alike in shapes.items():
        family, count = IPV6_FAMILY if shape & IPV6_PREFIX else IPV4_FAMILY, len(alike)
        template = _template(family, shape & 0xFF)
        block, size, whole = bytearray(template * count), len(template), FAMILY_OCTETS[family] + 2
        words = struct.Struct(f"!{count}I")
        ids = words.pack(*range(first_id, first_id + count))
        values = words.pack(*map(labels.__getitem__, alike))
        prefixes = b"".join([fec.to_bytes(whole) for fec in alike])  # tag, address, length
        for octet in range(4):
            block[_ID + octet :: size] = ids[octet::4]
            block[size - 4 + octet :: size] = values[octet::4]
        for octet in range(size - _FIXED):
            block[_ADDRESS + octet :: size] = prefixes[1 + octet :: whole]
        first_id += count
        yield block, size
