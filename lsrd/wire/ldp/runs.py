"""Runs of plain Label Mappings, read and written in bulk.

A table is mostly one message over and over: one Prefix element, one label, and nothing else. Those
whose prefixes take equally many octets have one layout, so they can be handled by the column.
"""

import re
import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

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
def _pattern(family: int, size: int) -> re.Pattern[bytes]:
    template = _template(family, 8 * size)
    lengths = re.escape(bytes(range(max(0, 8 * size - 7), 8 * size + 1)))
    pattern = b"(?:%b.{4}%b[%b].{%d}%b\0[\0-\x0f]..)++" % (
        *(re.escape(template[:_ID]), re.escape(template[_ID + 4 : _LENGTH])),
        *(lengths, size, _LABEL_HEADER),
    )
    return re.compile(pattern, re.DOTALL)


def read_run(body: bytes, offset: int) -> Run | None:
    """The plain mappings of one family that start here, if any do."""
    if len(body) - offset < _FIXED or (family := body[offset + _FAMILY]) not in FAMILY_OCTETS:
        return None
    fecs: list[Prefix] = []
    labels: list[int] = []
    while offset + _FIXED <= len(body) and body[offset + _LENGTH] <= 8 * FAMILY_OCTETS[family]:
        size = (body[offset + _LENGTH] + 7) // 8
        if (found := _pattern(family, size).match(body, offset)) is None:
            break
        block, offset = found[0], found.end()
        fecs += _read_prefixes(block, family, size)
        labels += _read_columns(block, _FIXED + size, range(_FIXED + size - 3, _FIXED + size))
    return Run(family, fecs, labels, offset) if fecs else None


def _read_prefixes(block: bytes, family: int, size: int) -> Iterable[Any]:
    step = _FIXED + size
    if family == IPV4_FAMILY and block[_LENGTH::step].count(8 * size) == len(block) // step:
        address = [*range(_ADDRESS, _ADDRESS + size), *[None] * (4 - size)]
        return _read_columns(block, step, [*address, _LENGTH])  # No bit needs masking.
    top, tag = 8 * FAMILY_OCTETS[family] + 8, IPV6_PREFIX if family == IPV6_FAMILY else 0
    rows = struct.iter_unpack(f"{_LENGTH}xB{size}s8x", block)
    return [int.from_bytes(octets) >> 8 * size - n << top - n | n | tag for n, octets in rows]


def _read_columns(block: bytes, step: int, columns: Sequence[int | None]) -> tuple[int, ...]:
    """For each message, the number that these octets of it make. None stands for a zero."""
    count = len(block) // step
    numbers = bytearray(8 * count)
    for place, column in enumerate(columns, 8 - len(columns)):
        if column is not None:
            numbers[place::8] = block[column::step]
    return struct.unpack(f"!{count}Q", numbers)


def write_runs(
    fecs: Sequence[Prefix], labels: Sequence[int], first_id: int
) -> Iterator[tuple[bytearray, int]]:
    """Blocks of mappings that have consecutive IDs, and the size of each block's messages."""
    if max(fecs) < IPV6_PREFIX:
        packed = struct.pack(f"!{len(fecs)}Q", *fecs)
        if packed[7::8].count(fecs[0] & 0xFF) == len(fecs):
            yield _write_block(IPV4_FAMILY, packed, 8, labels, first_id)
            return
    shapes: defaultdict[int, list[int]] = defaultdict(list)
    for place, fec in enumerate(fecs):
        shapes[fec & _SHAPE].append(place)
    for shape, places in shapes.items():
        family = IPV6_FAMILY if shape & IPV6_PREFIX else IPV4_FAMILY
        width = FAMILY_OCTETS[family] + 2
        packed = b"".join([fecs[place].to_bytes(width) for place in places])
        yield _write_block(family, packed, width, [labels[place] for place in places], first_id)
        first_id += len(places)


def _write_block(
    family: int, prefixes: bytes, width: int, labels: Sequence[int], first_id: int
) -> tuple[bytearray, int]:
    """`prefixes` are of one length, and take `width` octets each."""
    template, words = _template(family, prefixes[-1]), struct.Struct(f"!{len(labels)}I")
    block, size = bytearray(template * len(labels)), len(template)
    ids, values = words.pack(*range(first_id, first_id + len(labels))), words.pack(*labels)
    for octet in range(4):
        block[_ID + octet :: size] = ids[octet::4]
        block[size - 4 + octet :: size] = values[octet::4]
    start = width - 1 - FAMILY_OCTETS[family]
    for octet in range(size - _FIXED):
        block[_ADDRESS + octet :: size] = prefixes[start + octet :: width]
    return block, size
